package command

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/schemas"
)

// Why a well-signed canary proves nothing.
var (
	ErrOtherPepper = errors.New("the detector has another pepper, so its profiles and its commands about devices match nothing here")
	ErrShadow      = errors.New("the detector is in shadow mode, so none of its commands is enforced")
)

// CanaryReason is the reason that a canary gives. It names the pepper without revealing it.
func CanaryReason(ring *keys.Ring) string {
	return "proof of life, under pepper " + pseudonym.New(ring.Pepper()).Fingerprint()
}

// ReadCanary is [Read] for a canary. It fails unless real commands from the same detector would do their work.
func ReadCanary(ring *keys.Ring, record *kgo.Record, enforcing bool) (*schemas.Command, error) {
	c, err := Read(ring, record)
	switch {
	case err != nil:
		return nil, err
	case c.Reason != CanaryReason(ring):
		return nil, ErrOtherPepper
	case c.Shadow && enforcing:
		return nil, ErrShadow
	}
	return c, nil
}
