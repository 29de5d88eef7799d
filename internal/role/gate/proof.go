package gate

import (
	"cmp"
	"net/http"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
)

const (
	proofLifetime = 5 * time.Minute
	// proofSkew is how far the platform's clock may be ahead of the gate's.
	proofSkew = time.Minute
)

// proof is the platform's word that it has just verified a CAPTCHA or a factor.
// A nil proof proves nothing.
type proof struct {
	Type string `json:"type"`
	// ID is unique to one verification.
	ID string `json:"id"`
	// Subject is the account or identifier of a request, or the jti of a token.
	Subject string `json:"subject"`
	Time    string `json:"time"`

	verified time.Time
}

func (p *proof) kind() string {
	if p == nil {
		return ""
	}
	return p.Type
}

func badProof(field, detail string) error {
	problem := httpserver.Problemf(http.StatusUnprocessableEntity, "invalid_proof", "%s %s", field, detail)
	problem.Field = field
	return problem
}

// check refuses a proof that is malformed, or made for anything but subject.
func (p *proof) check(subject string) (err error) {
	if p == nil {
		return nil
	}
	if err := cmp.Or(required("proof.type", p.Type, maxIDBytes), required("proof.id", p.ID, maxOpaqueBytes), required("proof.subject", p.Subject, maxAddressBytes)); err != nil {
		return err
	}
	if p.verified, err = time.Parse(time.RFC3339, p.Time); err != nil {
		return httpserver.BadField("proof.time", "is not an RFC 3339 time")
	}
	switch {
	case p.Type != policy.Captcha && !policy.IsFactor(p.Type):
		return badProof("proof.type", "is neither captcha nor a second factor, which e-mail never is")
	case p.Subject != subject:
		return badProof("proof.subject", "is not this request's account or identifier, or this token's jti")
	}
	return nil
}

// spendProof refuses a proof that is stale or used, and uses it up.
func (g *Gate) spendProof(tx *ledger.Txn, p *proof, now time.Time) error {
	if p == nil {
		return nil
	}
	if age := now.Sub(p.verified); age >= proofLifetime || age < -proofSkew {
		return badProof("proof.time", "is not within the last five minutes")
	}
	key := proofPrefix + g.deps.Hasher.Sum("proof", p.ID)
	if tx.Get(key) != nil {
		return badProof("proof.id", "has been used before")
	}
	tx.Set(key, present, 2*(proofLifetime+proofSkew))
	return nil
}
