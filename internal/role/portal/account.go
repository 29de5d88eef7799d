package portal

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/portal/factor"
	"github.com/resetguard/resetguard/internal/role/portal/hook"
)

// The gate's names for factors, beside those of the phone.
const (
	byPasskey  = "passkey"
	byIdentity = policy.Identity
)

// account is the platform's answer. It has no ID when nothing matched.
type account struct {
	ID        string
	Email     string
	Phone     string
	Passkeys  []factor.Passkey
	HighValue bool
	Language  languageTag
}

// credentials are hashes of the account's phone number, and then of its passkeys.
func (p *Portal) credentials(a account) []string {
	hashes := []string{p.hasher.Sum("portal credential", a.Phone)}
	for _, key := range a.Passkeys {
		hashes = append(hashes, p.hasher.Sum("portal credential", string(key.ID)+" "+string(key.PublicKey)))
	}
	return hashes
}

// holdings describes an account to the gate.
func (p *Portal) holdings(a account) gateclient.Holdings {
	hashes := p.credentials(a)
	slices.Sort(hashes)
	return gateclient.Holdings{Factors: p.usable(a), HighValue: a.HighValue, Fingerprint: p.hasher.Sum("portal fingerprint", strings.ToLower(a.Email)+" "+strings.Join(hashes, ""))}
}

// asOf returns the account with the address of an earlier reset, and without the factors that it has gained since.
func (p *Portal) asOf(a account, then *memo) account {
	hashes, passkeys := p.credentials(a), a.Passkeys
	if a.Email, a.Passkeys = then.Email, nil; !slices.Contains(then.Credentials, hashes[0]) {
		a.Phone = ""
	}
	for i, key := range passkeys {
		if slices.Contains(then.Credentials, hashes[1+i]) {
			a.Passkeys = append(a.Passkeys, key)
		}
	}
	return a
}

// accountOf looks up a reset's account afresh, so that a factor which the platform removes
// stops working. It has no ID if it is gone, or if the reset was mailed to an address that it no longer has.
func (p *Portal) accountOf(ctx context.Context, m *memo) (account, error) {
	a, err := p.lookUp(ctx, accountQuery{Account: m.Account})
	switch {
	case a.ID == "" || m.Email != "" && a.Email != m.Email && (m.TakesBack == "" || !m.Reviewed):
		return account{}, err
	case m.TakesBack != "":
		return p.asOf(a, m), nil
	}
	return a, nil
}

type accountQuery struct {
	Identifier string `json:"identifier,omitempty"`
	Account    string `json:"account,omitempty"`
}

// find looks up what a visitor typed. It asks for every spelling, even after one
// has matched, so that the time it takes does not depend on the account.
func (p *Portal) find(ctx context.Context, entered string) (found account, err error) {
	for _, spelling := range typed.Spellings(entered) {
		a, err := p.lookUp(ctx, accountQuery{Identifier: spelling})
		if err != nil {
			return account{}, err
		}
		if found.ID == "" {
			found = a
		}
	}
	return found, nil
}

// lookUp asks the platform. An answer that cannot be used counts as no account,
// since an error page would tell the visitor that there is one. A question by
// account comes from no stranger, so there an unreadable one is a failure, to be tried again.
func (p *Portal) lookUp(ctx context.Context, q accountQuery) (account, error) {
	var (
		answer accountAnswer
		a      account
	)
	err := p.platform.Call(ctx, q, &answer)
	bad, answered := errors.AsType[hook.BadAnswer](err)
	if err == nil {
		a, err = answer.read()
		answered = true
	}
	if err != nil && (!answered || bad.Outage() || q.Account != "") {
		return account{}, fmt.Errorf("call portal-accounts-url: %w", err)
	}
	if err == nil {
		err = a.check(q)
	}
	if err != nil {
		p.complain("use the answer of portal-accounts-url", err)
	}
	if err != nil || a.ID == "" {
		return account{}, nil //nolint:nilerr // it has been logged
	}
	return a, nil
}

// accountAnswer leaves each field unread, so that an error can name the one at fault without quoting it.
type accountAnswer struct {
	Account   json.RawMessage `json:"account"`
	Email     json.RawMessage `json:"email"`
	Phone     json.RawMessage `json:"phone"`
	Passkeys  json.RawMessage `json:"passkeys"`
	HighValue json.RawMessage `json:"high_value"`
	Language  json.RawMessage `json:"language"`
}

// wholeNumber keeps an id's digits as text, since a float would round a long one to another account's.
var wholeNumber = regexp.MustCompile(`^(-?\d+)(?:\.0+)?$`)

func (r accountAnswer) read() (a account, err error) {
	if number := wholeNumber.FindSubmatch(r.Account); number != nil {
		a.ID, r.Account = string(number[1]), nil
	}
	for _, field := range []struct {
		raw   json.RawMessage
		into  any
		fault string
	}{
		{r.Account, &a.ID, "account is neither a string nor a whole number"},
		{r.Email, &a.Email, "email is not a string"},
		{r.Phone, &a.Phone, "phone is not a string"},
		{r.Passkeys, &a.Passkeys, "passkeys is not a list of credentials, with their bytes in base64url"},
		{r.HighValue, &a.HighValue, "high_value is neither true nor false"},
		{r.Language, &a.Language, "language is not a language tag"},
	} {
		if field.raw != nil && json.Unmarshal(field.raw, field.into) != nil {
			return account{}, errors.New(field.fault)
		}
	}
	return a, nil
}

func (a account) check(q accountQuery) error {
	switch {
	case a.ID == "" && a.Email == "":
		return nil
	case a.ID == "":
		return errors.New("account is missing")
	case !readable(a.Email, maxIdentifierBytes) || !isMailbox(a.Email):
		return errors.New("email is not one bare e-mail address")
	case !readable(a.ID, 256):
		return errors.New("account is longer than 256 bytes, or holds a control character")
	case q.Account != "" && a.ID != q.Account:
		return errors.New("account is not the one asked for")
	}
	return nil
}

// mailbox is RFC 5321's, with the UTF-8 of RFC 6531: dotted atoms or a quoted string, and then a domain.
var mailbox = regexp.MustCompile(`^(?:[^ "(),.:;<>@\[\\\]]+(?:\.[^ "(),.:;<>@\[\\\]]+)*|"(?:[^"\\]|\\.)+")@(?:\[(?i:IPv6:)?([^\]%]+)\]|[^\s.@]+(?:\.[^\s.@]+)*)$`)

// isMailbox reports whether text with no control character is one address, without a name or comment.
func isMailbox(text string) bool {
	match := mailbox.FindStringSubmatch(text)
	if match == nil {
		return false
	}
	_, notLiteral := netip.ParseAddr(match[1])
	return notLiteral == nil || address.MailDomain(text) != ""
}

func readable(s string, most int) bool {
	return s != "" && len(s) <= most && !strings.ContainsFunc(s, func(r rune) bool { return unicode.IsControl(r) || r == utf8.RuneError })
}

// usable lists the factors that the portal can verify for an account. A phone
// number is too easily taken over to stand for a high-value one.
func (p *Portal) usable(a account) []string {
	if a.HighValue && p.factors.Identity != nil {
		return []string{byIdentity}
	}
	factors := []string{} // to the gate, an empty list is not a missing one
	if len(a.Passkeys) > 0 && p.factors.Passkeys != nil {
		factors = append(factors, byPasskey)
	}
	if a.Phone != "" && !a.HighValue && p.factors.Phone != nil {
		factors = append(factors, factor.SMS, factor.Voice)
	}
	return factors
}

// maskEmail keeps the first letter of each half and the domain's ending. It is "" for what is no address.
func maskEmail(email string) string {
	domain := address.MailDomain(email)
	if domain == "" {
		return ""
	}
	if native, err := idna.Lookup.ToUnicode(domain); err == nil && native != "" {
		domain = native
	}
	first, _ := utf8.DecodeRuneInString(strings.TrimPrefix(email, `"`))
	ending := ""
	if dot := strings.LastIndex(domain, "."); dot > 0 {
		ending = domain[dot:]
	}
	return fmt.Sprintf("%c•••@%c•••%s", first, []rune(domain)[0], ending)
}

func maskPhone(number string) string {
	digits := []rune(number)
	return "••• " + string(digits[max(len(digits)-2, 0):])
}
