package responder

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/role/responder/delivery"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// undoFor is how long the end of a measure is retried.
	undoFor = 7 * 24 * time.Hour
	// liftedFact and a command's id make the journal's note of a lift.
	liftedFact = "lifted"
	// sweepEvery is how often standing orders are checked for their end.
	sweepEvery = time.Second
)

// order is a command with a good signature.
type order struct {
	schemas.Command
	value     []byte
	signedBy  string
	published time.Time
	// void is set if the signing key was already revoked when the order was read.
	void bool
}

// readOrder verifies a record. A command that was expired when it was published is none.
func readOrder(ring *keys.Ring, record *kgo.Record) (*order, error) {
	c, keyID, err := command.ReadSigned(ring, record)
	o := &order{value: record.Value, signedBy: keyID, published: record.Timestamp, void: errors.Is(err, keys.ErrRevoked)}
	if o.void { // what it did must still be undone
		c = new(schemas.Command)
		err = errors.Join(json.Unmarshal(record.Value, c), c.Validate())
	}
	if err != nil {
		return nil, err
	}
	if o.Command = *c; !o.published.Before(o.ExpiresAt) {
		return nil, errLate
	}
	return o, nil
}

var errLate = errors.New("the command had expired when it was published")

// carrier turns orders into one kind of connector's jobs.
type carrier interface {
	carry(*order) error
	// sweep ends what has run its course.
	sweep(now time.Time) error
}

// orders is a connector's view of the commands topic.
type orders struct {
	carrier
	lane *delivery.Lane
	deps Deps
	live bool
	// reports is unset for a target that is only told of commands.
	reports bool
	swept   time.Time
}

func (s *orders) Read(record *kgo.Record) error {
	o, err := readOrder(s.deps.Keys, record)
	if err != nil {
		if !errors.Is(err, schemas.ErrUnknownCommand) && !errors.Is(err, errLate) {
			s.deps.Log.Warn("rejected a command", "target", s.lane.Target, "offset", record.Offset, "error", err)
		}
		return nil
	}
	if o.Type == schemas.Lift && !o.Shadow && !o.void {
		if err := s.lane.Journal.Note(liftedFact, o.Command.Command); err != nil {
			return err
		}
		s.swept = time.Time{}
	}
	return s.carry(o)
}

func (s *orders) Tick(now time.Time) error {
	if now.Sub(s.swept).Abs() < sweepEvery {
		return nil
	}
	s.swept = now
	return s.sweep(now)
}

// withdrawn says why an order no longer stands, expiry aside, or returns "".
func (s *orders) withdrawn(o *order) string {
	if key, err := s.deps.Keys.Key(keys.Command, o.signedBy); o.void || err == nil && key.Revoked {
		return "the command's signing key was revoked"
	}
	if lifted, err := s.lane.Journal.Noted(liftedFact, o.ID); err != nil {
		s.deps.Log.Error("cannot tell whether a command was lifted", "id", o.ID, "error", err)
	} else if lifted {
		return "the command was lifted"
	}
	return ""
}

// dryRun is the verdict on an order that must not be enforced, or nil.
func (s *orders) dryRun(o *order) *delivery.Verdict {
	var reason string
	switch {
	case o.Shadow:
		reason = "the command is a shadow command"
	case s.deps.Shadow:
		reason = "the responder runs in shadow"
	case !s.live:
		reason = "the connector is not live"
	default:
		return nil
	}
	return &delivery.Verdict{Outcome: delivery.DryRun, Reason: reason}
}

func jobID(target string, o *order, action string, part ...string) string {
	return delivery.ID(append([]string{target, o.ID, action}, part...)...)
}

// job starts the job of carrying out part of an order.
func (s *orders) job(o *order, action string, part ...string) *delivery.Job {
	return &delivery.Job{
		ID:    jobID(s.lane.Target, o, action, part...),
		Arose: o.published, Deadline: o.ExpiresAt, Action: action, Command: o.ID, Finding: o.Finding,
		Waive: func() *delivery.Verdict {
			if dry := s.dryRun(o); dry != nil {
				return dry
			} else if reason := s.withdrawn(o); reason != "" {
				return &delivery.Verdict{Outcome: delivery.Skipped, Reason: reason}
			}
			return nil
		},
	}
}

// piece names what a job does of an order, for the report. An empty account stands for all.
func (s *orders) piece(o *order, account, part string, parts int) *outcome.Result {
	if o.Shadow || !s.reports {
		return nil
	}
	return &outcome.Result{Command: o.ID, Account: account, Part: part, Parts: parts}
}
