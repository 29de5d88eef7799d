package detector

import (
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Detectors write only in transactions, but a mirror or a restored backup
// repeats their records without one. So a record is judged by what it holds,
// and more closely if it came in no transaction.

const (
	// Any first byte reads as a version. One that is up to formatsAhead past ours is taken for a
	// newer release's. A release further off is still refused, by its checkpoint.
	formatsAhead = 5
	maxKeyBytes  = 16 << 10
)

// ownFrame reports whether a detector, of this release or a newer one, wrote a record of this stage's input.
func ownFrame(r *kgo.Record, stage string) bool {
	if len(r.Key) > 0 || len(r.Value) == 0 || r.Value[0] == 0 || int(r.Value[0]) > format.Detector.Version+formatsAhead {
		return false
	}
	f, err := openFrame(r)
	switch {
	case err != nil:
		return errors.Is(err, format.ErrNewer)
	case int(r.Partition) >= len(f.last) || f.last[r.Partition] != f.round:
		return false
	case r.Attrs.IsTransactional():
		return true
	}
	for o := (engine.Observation{Event: &schemas.Event{}}); f.More(); {
		switch kind, _ := readTag(f.Reader); {
		case kind == entryCommand:
			if _, err := parseCommand(f.Text()); err != nil {
				return false
			}
		case kind == entryTick:
			f.Uint()
		case kind != entryEvent:
			return false
		case stage == stageProfile:
			f.Event(o.Event)
		default:
			o.Read(f.Reader)
		}
	}
	return f.Err() == nil
}

// ownChange is ownFrame for a changelog. Once a detector has written there, nothing more is a copy.
func (s *state) ownChange(r *kgo.Record) bool {
	trusted := r.Attrs.IsTransactional() || !s.at.Claimed
	switch key := string(r.Key); {
	case key == "" || len(key) > maxKeyBytes:
		return false
	case key == keyCheckpoint:
		var saved struct{ Format int }
		return json.Unmarshal(r.Value, &saved) == nil && (trusted && saved.Format > 0 || saved.Format > format.Detector.Version)
	case strings.HasPrefix(key, learned.ProfilePrefix) && r.Value != nil:
		err := new(scoring.Profile).UnmarshalBinary(r.Value)
		return err == nil || errors.Is(err, format.ErrNewer) && int(r.Value[0]) <= format.Profile.Version+formatsAhead
	case key == keyClaim:
		s.at.Claimed = s.at.Claimed || r.Attrs.IsTransactional()
	}
	return trusted
}

// skipStray counts a record that is not ours. Its content may be anything, so it is not logged.
func (t *task) skipStray(r *kgo.Record) {
	t.metrics.dropped.WithLabelValues("stray").Inc()
	if due(&t.strayLogged) {
		t.log.Warn("skipping a record that no detector wrote; only detectors may write to this topic", "topic", r.Topic, "partition", r.Partition, "offset", r.Offset)
	}
}

// due reports whether it is time to log something again, and if so notes that.
func due(logged *time.Time) bool {
	if time.Since(*logged) < remindEvery {
		return false
	}
	*logged = time.Now()
	return true
}
