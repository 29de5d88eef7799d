package portal

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/portal/factor"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
	"github.com/resetguard/resetguard/schemas"
)

// Every record expires, and only a decision of the gate or a signed command
// creates one, so the gate's limits bound them.
const (
	// These are notes, which the gate keeps.
	resetPrefix   = "reset/"
	holdPrefix    = "hold/"
	sessionPrefix = "session/"
	countPrefix   = "count/"
	claimPrefix   = "claim/"

	// These are in the portal's own vault.
	historyPrefix = "history/"
	obeyedPrefix  = "obeyed/"
	positionKey   = "commands"
	nameKey       = "name"

	// memory is how long a reset can be reported.
	memory = token.ReportLifetime
)

// memo is what the portal needs to write about a token or a hold, whose jti or reference ends its key.
type memo struct {
	Account string `json:"account"`
	// Email is where all mail about the reset goes.
	Email string `json:"email"`
	// Report is the gate's reference for "this wasn't me".
	Report string `json:"report,omitempty"`
	// Credentials are hashes of the phone number and passkeys that the account had.
	Credentials []string `json:"credentials,omitempty"`
	// TakesBack is the jti of the reported reset that this one is to undo. Reviewed is set once that was held.
	TakesBack string `json:"takes_back,omitempty"`
	Reviewed  bool   `json:"reviewed,omitempty"`
	// Own is the account's language and Asked that of the browser which asked. Each is one on offer, or "".
	Own   string `json:"own,omitempty"`
	Asked string `json:"asked,omitempty"`

	// Only release 1 wrote these. The gate now knows them.
	Tier     schemas.Tier `json:"tier,omitempty"`
	Verified string       `json:"verified,omitempty"`
}

func (m *memo) language() string { return cmp.Or(m.Own, m.Asked) }

// session is a visitor who has shown the link and code, and owes a second
// factor. A token has one at a time, whose key ends in its jti.
type session struct {
	JTI     string    `json:"jti"`
	Account string    `json:"account"`
	Token   string    `json:"token"`
	Code    string    `json:"code"`
	Secret  string    `json:"secret"`
	Expires time.Time `json:"expires"`

	Challenge *factor.Challenge `json:"challenge,omitempty"`
	Phone     *phoneCode        `json:"phone,omitempty"`
	Check     *identityCheck    `json:"check,omitempty"`
	// Guesses counts wrong phone codes, over all that were sent. Wrong is a hash of the last.
	Guesses int    `json:"guesses,omitempty"`
	Wrong   string `json:"wrong,omitempty"`
	// Passed is the factor that this browser has verified.
	Passed string `json:"passed,omitempty"`
}

type phoneCode struct {
	Channel string    `json:"channel"`
	Hash    string    `json:"hash"`
	Expires time.Time `json:"expires"`
}

type identityCheck struct {
	ID     string `json:"id"`
	URL    string `json:"url"`
	Result string `json:"result,omitempty"`
}

// history is what was lately ordered for an account. Its key ends in the account's hash.
type history struct {
	// SignedOut and Revoked are the times of commands, for notices.
	SignedOut time.Time `json:"signed_out,omitzero"`
	Revoked   time.Time `json:"revoked,omitzero"`
	// Granted is the jti of the one grant from release 1 that is good.
	Granted string `json:"granted,omitempty"`
}

// name returns the portal's own, which it makes when it first starts.
func (p *Portal) name() (string, error) {
	stored, err := vault.Get[string](p.vault, nameKey)
	if stored != nil || err != nil {
		return *cmp.Or(stored, new(string)), err
	}
	name := rand.Text()
	return name, p.vault.Write(vault.Record{Key: nameKey, Value: name})
}

func (p *Portal) historyKey(account string) string {
	return historyPrefix + p.hasher.Sum("portal account", account)
}

func (p *Portal) history(account string) (*history, error) {
	h, err := vault.Get[history](p.vault, p.historyKey(account))
	if h == nil {
		h = &history{}
	}
	return h, err
}

func same(a, b string) bool { return hmac.Equal([]byte(a), []byte(b)) }

func (p *Portal) hashCode(jti, code string) string { return p.hasher.Sum("portal code", jti+" "+code) }

// link returns the address of a page with a secret in the fragment, which
// browsers send to no server. Nothing of a request goes into it.
func (p *Portal) link(page, secret string) string { return p.url("/reset/"+page) + "#" + secret }

func (p *Portal) url(path string) string { return p.site.Origin.String() + path }

const tagLength = 2 * pseudonym.HashBytes

// seal makes a secret, good for one purpose, of an id that events and analysts also see.
func (p *Portal) seal(purpose, id string) string { return id + p.hasher.Sum("portal "+purpose, id) }

// unseal returns the id in a sealed secret, or "".
func (p *Portal) unseal(purpose, secret string) string {
	if id := secret[:max(len(secret)-tagLength, 0)]; same(secret, p.seal(purpose, id)) {
		return id
	}
	return ""
}

// unsealPasted is unseal for a link as someone pasted it, whose id has a known length.
func (p *Portal) unsealPasted(purpose, pasted string, idLength int) string {
	return p.unseal(purpose, typed.Secret(pasted, idLength+tagLength))
}
