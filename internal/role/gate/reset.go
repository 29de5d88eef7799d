package gate

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

type resetRequest struct {
	visitor
	holdings
	Account    string            `json:"account"`
	Identifier string            `json:"identifier"`
	Email      string            `json:"email"`
	Initiator  schemas.Initiator `json:"initiator"`
	Verifies   []string          `json:"verifies"`
	Proof      *proof            `json:"proof"`
	Appeal     bool              `json:"appeal"`
	Review     string            `json:"review_reference"`
	Continues  string            `json:"continues"`
	Report     string            `json:"report_reference"`
}

type resetAnswer struct {
	Decision       schemas.Decision `json:"decision"`
	ShadowDecision schemas.Decision `json:"shadow_decision,omitempty"`
	Tier           schemas.Tier     `json:"tier"`
	Reasons        []string         `json:"reasons"`
	RetryAfter     int              `json:"retry_after,omitempty"`
	SourceLimited  bool             `json:"source_limited,omitempty"`
	Review         string           `json:"review_reference,omitempty"`
	Hold           *schemas.Hold    `json:"hold,omitempty"`

	Token     string `json:"token,omitempty"`
	Reference string `json:"token_reference,omitempty"`
	Code      string `json:"code,omitempty"`
	JTI       string `json:"jti,omitempty"`
	ExpiresAt string `json:"expires_at,omitempty"`
	Report    string `json:"report_reference,omitempty"`
}

// asking is one request for a reset, from its arrival to its decision.
type asking struct {
	*Gate
	resetRequest
	call    *call
	event   schemas.Event
	profile scoring.Profile
	request policy.Request
	report  token.Report
	minted  *token.Minted

	answer resetAnswer
}

// errNeedsToken undoes a transaction that came to issue a token and had none.
var errNeedsToken = errors.New("a token must be signed first")

// requestReset signs before its transaction, because a signer may be slow and
// transactions wait for one another. The token counts only if it is then recorded.
func (g *Gate) requestReset(c *call) (reply, error) {
	r := &asking{Gate: g, call: c, event: c.newEvent(schemas.ResetRequested)}
	if err := r.read(); err != nil {
		return reply{}, err
	}
	expected := g.policy.Expects(&r.request, func(key string) bool { return g.refused.likely(key, c.now) })
	for sign := expected || g.signing.failing.Load() || g.activeKeyID() == ""; ; sign = true {
		keys := make([]string, 0, 8)
		r.request.Keys(func(key string, _ time.Duration) { keys = append(keys, key) })
		if sign {
			var err error
			if r.minted, err = g.mint(c, &r.event, r.request.Mark); err != nil {
				return reply{}, err
			}
		}
		answer, err := g.transact(c, keys, r.settle)
		if errors.Is(err, errNeedsToken) {
			continue
		}
		if err == nil && !answer.replayed {
			g.metrics.decisions[r.answer.Decision].Inc()
			r.request.Keys(func(key string, wait time.Duration) { g.refused.note(key, c.now, wait) })
		}
		if !sign {
			g.signing.imitate(c.Context())
		}
		return answer, err
	}
}

// read checks the request and prepares all that does not need the ledger.
func (r *asking) read() (err error) {
	e, hasher := &r.event, r.deps.Hasher
	if err := r.call.decode(&r.resetRequest); err != nil {
		return err
	}
	if err := r.validate(); err != nil {
		return err
	}
	if e.Initiator = r.Initiator; r.IP != "" || r.Initiator == "" {
		if err := r.describe(&r.visitor, e); err != nil {
			return err
		}
	}
	r.Identifier, r.Email = typed.Identifier(r.Identifier), cmp.Or(typed.Identifier(r.Email), r.Email)
	q := policy.Request{
		Event: e, Key: r.keyOfAccount(r.Account), Asker: r.askerOf(e), Proof: r.Proof.kind(),
		Factors: r.Factors, Verifies: r.Verifies, HighValue: r.HighValue, Appeal: r.Appeal, Review: r.Review, Continues: r.Continues,
	}
	e.Account, e.EmailDomain = r.Account, address.MailDomain(cmp.Or(r.Email, r.Identifier))
	if r.Email != "" {
		if e.EmailDomain == "" {
			return httpserver.BadField("email", "is not an e-mail address")
		}
		// Unlike the event's hash this keeps dots and tags, since another mailbox may differ in no more.
		e.EmailHash, q.Mailbox = hasher.Identifier(r.Email), r.issuer.Digest("mailbox", strings.ToLower(r.Email))
	}
	if r.Identifier != "" && r.Identifier == r.Email {
		q.Typed, q.TypedDomain = e.EmailHash, e.EmailDomain
	} else if r.Identifier != "" {
		q.Typed, q.TypedDomain = hasher.Identifier(r.Identifier), address.MailDomain(r.Identifier)
	}
	if r.Account == "" {
		e.Identifier, q.Key = q.Typed, policy.HashKey(accountPrefix, q.Typed)
	}
	q.Mark = cmp.Or(r.issuer.Digest("fingerprint", r.Fingerprint), q.Mailbox)
	if r.request = q; r.Report != "" {
		if err := r.readTakeBack(); err != nil {
			return err
		}
	}
	// An unknown account is looked up too, under no name, to take the same time.
	if err := r.mirror.Profile(e.Account, &r.profile); err != nil {
		return err
	}
	r.policy.Assess(&r.request, policy.Knowledge{
		Profile: &r.profile, Hubs: r.mirror.Hubs(), Model: r.deps.Reference.Model, Signals: r.deps.Reference.Signals(e), KeyID: r.activeKeyID(),
	})
	return nil
}

func (r *asking) readTakeBack() error {
	var problem *httpserver.Problem
	if r.report, problem = r.readReport(r.Report, r.event.Time); problem != nil {
		return problem
	}
	what := reported(r.report)
	what.Changed, r.request.TakeBack = r.Fingerprint == "" || r.request.Mark != what.Mark, &what
	switch {
	case r.report.Account != r.Account:
		return httpserver.BadField("report_reference", "is that of another account's reset")
	case what.Changed && r.deps.Observe:
		// A token would go to an address that is no longer the account's, with nobody to check.
		return httpserver.Problemf(http.StatusConflict, "needs_review", "this take-back needs a review, and an observing gate holds nothing")
	}
	return nil
}

func (r *resetRequest) validate() error {
	switch {
	case r.Account == "" && strings.TrimSpace(typed.Identifier(r.Identifier)) == "":
		return httpserver.BadField("account", "or identifier is required")
	case strings.ContainsFunc(r.Account, func(c rune) bool { return c < ' ' || c == utf8.RuneError }):
		// The detector would refuse the events of such an account.
		return httpserver.BadField("account", "holds a control character or is not UTF-8")
	case r.Review != "" && len(r.Review) != token.ReviewLength:
		return httpserver.BadField("review_reference", "is not one that the gate gave out")
	case r.Initiator != "" && r.Initiator != schemas.InitiatorOperator:
		return httpserver.BadField("initiator", "is not operator; leave it out for a visitor")
	case len(r.Verifies) > maxFactors:
		return httpserver.BadField("verifies", "has more than %d entries", maxFactors)
	}
	return cmp.Or(
		atMost("account", r.Account, maxIDBytes), atMost("identifier", r.Identifier, maxAddressBytes), atMost("email", r.Email, maxAddressBytes),
		atMost("continues", r.Continues, maxIDBytes), atMost("report_reference", r.Report, maxOpaqueBytes),
		r.holdings.validate(), r.Proof.check(cmp.Or(r.Account, r.Identifier)),
	)
}

// settle is the transaction: it decides, and records what follows.
func (r *asking) settle(tx *ledger.Txn) (reply, error) {
	now := r.event.Time
	err := r.spendProof(tx, r.Proof, now)
	if err == nil && r.Report != "" {
		err = r.takeReport(tx, r.call, r.report)
	}
	if err != nil {
		return reply{}, err
	}
	account := r.recall(tx)
	rebased := account.rebaseMails(now)
	o := r.policy.Decide(counts{tx, now}, account.Account, &r.request)
	r.answer = resetAnswer{
		Decision: o.Decision, ShadowDecision: o.Would, Tier: r.event.Tier, Reasons: o.Reasons,
		RetryAfter: int(o.RetryAfter / time.Second), SourceLimited: o.SourceLimited, Hold: o.Hold,
	}
	switch {
	case o.Reset == nil:
	case o.Reset.IsHold:
		o.Reset.ID = cmp.Or(o.Reset.ID, newReference())
		r.answer.Review = o.Reset.ID
	default:
		err = r.handOut(tx, o.Reset)
	}
	if err == nil && (rebased || len(account.Moves) > 0) {
		err = r.saveAccount(tx, account, now)
	}
	if err != nil {
		return reply{}, err
	}
	return reply{status: http.StatusOK, body: &r.answer}, r.publish(tx)
}

// recall loads the account. Its tokens' own records are read only for a request that may turn on one.
func (r *asking) recall(tx *ledger.Txn) *account {
	a := loadAccount(tx, r.request.Key, r.event.Time)
	if r.Review != "" {
		a.adoptHold(tx, r.Review, r.event.Time)
	}
	if slices.ContainsFunc(a.Resets, func(h *reset.Reset) bool { return h.IsHold && h.Opened.IsZero() }) {
		r.request.Slot = r.firstSlot(a.key, &r.event)
	}
	if r.Review != "" || r.Continues != "" || r.Report != "" || r.Verifies != nil || a.Freed ||
		slices.ContainsFunc(a.Resets, func(t *reset.Reset) bool { return t.StrayedTo != 0 || t.Review != "" }) {
		a.reconcile(tx)
	}
	return a
}

// handOut gives a reset its token. Without an account the token is neither recorded nor shown.
func (r *asking) handOut(tx *ledger.Txn, issued *reset.Reset) error {
	a, m := &r.answer, r.minted
	if m == nil {
		return errNeedsToken
	}
	if issued.ID, a.Review = m.JTI, issued.Review; r.Account == "" {
		return nil
	}
	// A gate of release 1 that shares the store goes by this.
	record := m.Record
	if a.Decision == schemas.DecisionStepUp {
		record.Assurance = token.Doubtful
	} else if issued.Factor != "" || issued.Review != "" {
		record.Assurance = token.Verified
	}
	saveToken(tx, m.JTI, &record, r.event.Time)
	a.Token, a.Reference, a.Code, a.JTI, a.Report, a.ExpiresAt = m.JWS, m.Reference, m.Code, m.JTI, m.Report, timestamp(record.Expires)
	if issued.Mark != r.request.Mark {
		a.Report = r.issuer.SealReport(m.JTI, r.Account, issued.Mark, r.event.Time)
	}
	return nil
}

func timestamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (r *asking) publish(tx *ledger.Txn) error {
	e := r.event
	e.Decision, e.Reasons, e.Review, e.Hold = r.answer.Decision, r.answer.Reasons, r.answer.Review, r.answer.Hold
	if would := r.answer.ShadowDecision; would != "" && would != e.Decision {
		e.Reasons = append(slices.Clip(e.Reasons), "shadow_decision:"+string(would))
	}
	if err := emit(tx, &e); err != nil || r.answer.JTI == "" {
		return err
	}
	e.ID, e.Type, e.JTI, e.KeyID = e.ID+"-token", schemas.TokenIssued, r.answer.JTI, r.minted.Record.KeyID
	return emit(tx, &e)
}
