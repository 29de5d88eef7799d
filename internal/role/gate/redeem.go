package gate

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

// fate is how a token fares when it is presented. Most are also a problem's code.
type fate string

const (
	live           fate = "live"
	consumed       fate = "consumed"
	used           fate = "used"
	expired        fate = "expired"
	revoked        fate = "revoked"
	invalidToken   fate = "invalid_token"
	invalidCode    fate = "invalid_code"
	stepUpRequired fate = "step_up_required"
)

// reasonUnrecorded marks a good signature on a token that the gate has no
// record of issuing: a stolen key, or a store that lost data.
const reasonUnrecorded = "unrecorded_token"

var rejections = map[fate]reply{
	used:         refusal(http.StatusGone, string(used), "the token has been redeemed"),
	expired:      refusal(http.StatusGone, string(expired), "the token has expired"),
	revoked:      refusal(http.StatusGone, string(revoked), "the token has been revoked"),
	invalidToken: refusal(http.StatusUnprocessableEntity, string(invalidToken), "token is not one that this gate issued"),
	invalidCode:  refusal(http.StatusUnprocessableEntity, string(invalidCode), "code does not belong to the token"),
}

// owing is the refusal of a visitor who has more to show.
func owing(ways []policy.Way) reply {
	advice := map[policy.Way]string{
		policy.ByFactor: "verify a second factor, and redeem again with its proof",
		policy.AskAgain: "ask for a reset again from this device, which the account's limit will not refuse",
		policy.ByAppeal: "ask for a review, with appeal set and this token's jti as continues",
	}
	var sentences []string
	for _, way := range ways {
		sentences = append(sentences, advice[way])
	}
	problem := httpserver.Problemf(http.StatusForbidden, string(stepUpRequired), "%s", strings.Join(sentences, "; or "))
	problem.Next = names(ways)
	return reply{status: problem.Status, body: problem}
}

func names(ways []policy.Way) []string {
	next := make([]string, len(ways))
	for i, way := range ways {
		next[i] = string(way)
	}
	return next
}

// presenter is a visitor with a link, and what the caller knows of the account now.
type presenter struct {
	visitor
	holdings
	Holder     string       `json:"holder"`
	StepUpTier schemas.Tier `json:"step_up_tier"`
}

func (r *presenter) validate() error {
	if r.StepUpTier != "" && !policy.IsTier(r.StepUpTier) {
		return httpserver.BadField("step_up_tier", "is not low, medium, high or critical")
	}
	return cmp.Or(atMost("holder", r.Holder, maxIDBytes), r.holdings.validate())
}

// visit is the presenter as the policy sees them. Without an address in e, the token's binding does not count.
func (g *Gate) visit(r *presenter, e *schemas.Event, record *token.Record) policy.Visit {
	return policy.Visit{
		Strays:  e.IP.IsValid() && record.Binding.Strays(g.issuer.Bind(e.IP, e.DeviceHash, e.UserAgent), g.settings.TokenBinding == bindingStrict),
		Country: e.Geo.Country, Asker: g.askerOf(e), Mark: g.issuer.Digest("fingerprint", r.Fingerprint), Holder: g.issuer.Digest("holder", r.Holder),
		Factors: r.Factors, StepUpTier: r.StepUpTier, HighValue: r.HighValue,
	}
}

type redeemRequest struct {
	presenter
	Token string `json:"token"`
	Code  string `json:"code"`
	Proof *proof `json:"proof"`
}

// spentAnswer is the answer to a token or grant that was spent.
type spentAnswer struct {
	Account  string `json:"account"`
	JTI      string `json:"jti"`
	Verified string `json:"verified_by,omitempty"`
	Recovery bool   `json:"recovery,omitempty"`

	Grant     string `json:"grant,omitempty"`
	ExpiresAt string `json:"expires_at,omitempty"`
}

func (g *Gate) spent(p *presented) reply {
	r := p.reset
	answer := spentAnswer{Account: p.ID, JTI: r.ID, Verified: r.Factor, Recovery: r.Recovered}
	if r.Factor == "" && r.Review != "" {
		answer.Verified = "review"
	}
	if r.Stage == reset.Granted {
		answer.Grant, answer.ExpiresAt = g.issuer.Grant(r.ID, r.Holder), timestamp(r.Expires)
	}
	return reply{status: http.StatusOK, body: answer}
}

func (g *Gate) redeem(c *call) (reply, error) {
	var r redeemRequest
	visit := c.newEvent(schemas.TokenRejected)
	if err := c.decode(&r); err != nil {
		return reply{}, err
	}
	if err := cmp.Or(required("token", r.Token, maxBodyBytes), required("code", r.Code, maxIDBytes), r.validate(), g.describe(&r.visitor, &visit)); err != nil {
		return reply{}, err
	}
	handed, unreadable := g.issuer.ReadPasted(r.Token, c.now)
	if unreadable == nil {
		if err := r.Proof.check(handed.JTI); err != nil {
			return reply{}, err
		}
	}
	var result fate
	answer, err := g.transact(c, tokenKeys(handed.JTI), func(tx *ledger.Txn) (answer reply, err error) {
		e := visit
		if result = invalidToken; unreadable == nil {
			if result, answer, err = g.spend(tx, &r, handed, &e); err != nil || answer.replayed {
				return answer, err
			}
		}
		if result == consumed {
			e.Type = schemas.TokenConsumed
		} else {
			e.Reasons = append([]string{string(result)}, e.Reasons...)
		}
		return cmp.Or(answer, rejections[result]), emit(tx, &e)
	})
	if err == nil && !answer.replayed {
		g.metrics.redemptions.WithLabelValues(string(result)).Inc()
	}
	return answer, err
}

// spend uses the token up if it may be, and names it in e. It leaves the reply to a plain rejection empty.
func (g *Gate) spend(tx *ledger.Txn, r *redeemRequest, handed token.Presented, e *schemas.Event) (fate, reply, error) {
	p, state, err := g.lookUp(tx, handed, e.Time)
	if p == nil {
		if handed.KeyID != "" {
			if e.JTI, e.KeyID = handed.JTI, handed.KeyID; state == invalidToken {
				e.Reasons = []string{reasonUnrecorded}
			}
		}
		return state, reply{}, err
	}
	e.Account, e.JTI, e.KeyID = p.ID, handed.JTI, cmp.Or(p.record.KeyID, handed.KeyID)
	v, right := g.visit(&r.presenter, e, p.record), g.issuer.CodeMatches(handed.JTI, p.record, r.Code)
	switch {
	case right && p.heldBy(v.Holder):
		again := g.spent(p)
		again.replayed = true
		return consumed, again, nil
	case state != live:
		return state, reply{}, nil
	case !right:
		return invalidCode, reply{}, g.countGuess(tx, p, r)
	case r.Proof.kind() == policy.Identity && p.reset.FailedIdentity:
		return "", reply{}, badProof("proof.type", "is a check that has failed for this token already")
	case policy.IsFactor(r.Proof.kind()):
		if err := g.spendProof(tx, r.Proof, e.Time); err != nil {
			return "", reply{}, err
		}
		v.Factor = r.Proof.Type
	}
	if ways := g.policy.Redeem(p.Scene, p.reset, v); ways != nil {
		return stepUpRequired, owing(ways), g.saveAccount(tx, p.account, e.Time)
	}
	p.record.State = token.Used
	saveToken(tx, handed.JTI, p.record, e.Time)
	return consumed, g.spent(p), g.saveAccount(tx, p.account, e.Time)
}

// heldBy reports whether the reset's grant is good, and this browser's.
func (p *presented) heldBy(holder uint64) bool {
	return p.stage == reset.Granted && p.reset.Holder == holder
}

// countGuess takes a holder's repeat of one wrong code for the same guess.
func (g *Gate) countGuess(tx *ledger.Txn, p *presented, r *redeemRequest) error {
	if r.Holder != "" {
		guess := g.issuer.Digest("guess", r.Holder+" "+typed.Code(r.Code))
		if guess == p.reset.Guess {
			return nil
		}
		p.reset.Guess = guess
	}
	p.record.Guesses++
	if saveToken(tx, p.reset.ID, p.record, p.Now); int(p.record.Guesses) >= g.settings.CodeGuesses {
		p.Apply(p.reset, reset.Revoke, causeGuessed)
	}
	return g.saveAccount(tx, p.account, p.Now)
}
