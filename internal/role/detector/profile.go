package detector

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/records/wire"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

const (
	// The ring of seen ids is stored in pieces of seenPiece hashes.
	seenPiece = 256
	// A step takes no further frame once it has loaded stepProfiles.
	stepProfiles = 4000
	// Expired profiles are swept once a day of event time, sweepBatch keys a step.
	// In a backlog days fly by, so a sweep also waits for sweepRest, or until more
	// profiles are new than the last one kept.
	sweepBatch = 2000
	sweepRest  = 10 * time.Second
)

// profiler is the first stage, for one shard of the accounts.
type profiler struct {
	// SeenCount is how many events the shard has counted, duplicates apart.
	SeenCount uint64    `json:"seen"`
	Now       time.Time `json:"now,omitzero"`
	Swept     time.Time `json:"swept,omitzero"`
	// SweepFrom is the key at which the sweep under way goes on.
	SweepFrom string `json:"sweep_from,omitempty"`
	// Doubt is a leap in time that does not count as idleness.
	Doubt engine.Doubt `json:"doubt,omitzero"`

	task   *task
	state  *state
	engine engine.Profiler
	seen   engine.Seen

	// These belong to one step. places finds an account in loaded.
	view   view
	loaded []loaded
	places map[string]int

	rested time.Time
	// kept counts the profiles that the last sweep left, and created those made since.
	kept, created int
}

// loaded is a profile that the step has used, and what the changelog holds of it.
type loaded struct {
	key             string
	profile, stored scoring.Profile
}

func (p *profiler) reads() []string { return []string{kafka.TopicRouted} }

func seenKey(piece uint64) string { return fmt.Sprintf("seen/%04d", piece) }

func (p *profiler) load(_ context.Context, state *state, _ *input) error {
	p.state, p.places, p.seen.Count, p.rested = state, map[string]int{}, p.SeenCount, time.Now()
	p.engine.Reference = p.task.Reference
	p.reach(p.Now)
	for piece := uint64(0); piece*seenPiece < min(p.SeenCount, engine.SeenCapacity); piece++ {
		hashes, err := state.need(seenKey(piece))
		if err != nil {
			return err
		}
		for ; len(hashes) >= 8; hashes = hashes[8:] {
			p.seen.Ring = append(p.seen.Ring, binary.LittleEndian.Uint64(hashes))
		}
	}
	return nil
}

func (p *profiler) step(_ context.Context, in *input, tx *txn) (more bool, err error) {
	if len(in.lanes) == 0 { // the profiles topic has more partitions than there are shards
		return false, nil
	}
	// The sweep goes first, so that a profile which the step renews is written after its deletion.
	if err := p.sweep(tx); err != nil {
		return false, err
	}
	p.view = p.state.view()
	defer p.view.close()
	l := in.lanes[0]
	for read := 0; read < txnBytes && len(p.loaded) < stepProfiles && len(l.records) > 0; {
		read += len(l.records[0].Value)
		f, err := openFrame(in.take(l))
		if err == nil {
			err = p.observe(f, tx)
		}
		if err != nil {
			return false, err
		}
	}
	p.saveProfiles(tx)
	p.saveSeen(tx)
	return len(l.records) > 0 || p.SweepFrom != "", nil
}

// observe passes on a frame for each frame, even an empty one: the correlator waits for it.
func (p *profiler) observe(f *frame, tx *txn) error {
	out := f.append(make([]byte, 0, len(f.record.Value)+64))
	var e schemas.Event
	duplicates := 0
	for f.More() {
		kind, place := readTag(f.Reader)
		if kind == entryCommand {
			text := f.Text()
			if pass, err := p.obey(text); err != nil {
				return err
			} else if pass {
				out = wire.AppendString(appendTag(out, kind, place), text)
			}
			continue
		}
		if kind == entryTick {
			out = binary.AppendUvarint(appendTag(out, kind, place), f.Uint())
			continue
		}
		if f.Event(&e); p.seen.Duplicate(&e) {
			duplicates++
			continue
		}
		profile, err := p.profileOf(e.Account)
		if err != nil {
			return err
		}
		if o, pass := p.engine.Observe(&e, profile); pass {
			out = o.Append(appendTag(out, kind, place))
		}
	}
	if f.time.UnixMilli() > 0 {
		p.reach(f.time)
	}
	tx.count(p.task.metrics.dropped.WithLabelValues("duplicate"), duplicates)
	tx.send(kafka.TopicObserved, p.task.id.shard, nil, out)
	return f.fault()
}

// reach moves the shard's time, forward or back.
func (p *profiler) reach(now time.Time) {
	if p.Now = now; p.Swept.After(now) {
		p.Swept = now
	}
	p.Doubt.Lapse(now)
	p.engine.Retention = p.task.settings.Engine.ProfileRetention + max(p.Doubt.By, 0)
}

// obey acts on a command, and reports whether this shard passes it on.
func (p *profiler) obey(text string) (pass bool, err error) {
	c, err := parseCommand(text)
	if err != nil {
		return false, err
	}
	switch c.Type {
	case engine.Leapt:
		p.Doubt.Leap(c.From, c.Time)
		p.reach(c.Time)
	case schemas.ForgetAccounts:
		for _, account := range c.Accounts {
			profile, err := p.profileOf(account)
			if err != nil {
				return false, err
			} else if profile != nil {
				*profile = scoring.Profile{}
			}
		}
	default:
	}
	// The correlator must hear of a break in the stream once.
	return p.task.id.shard == 0 || c.Type != engine.Leapt && c.Type != engine.Rewound, nil
}

// profileOf returns the account's profile, which is saved at the end of the step
// if it changes. The pointer is valid until the next call.
func (p *profiler) profileOf(account string) (*scoring.Profile, error) {
	if account == "" {
		return nil, nil
	}
	at, ok := p.places[account]
	if !ok {
		l := loaded{key: learned.ProfilePrefix + account}
		data, err := p.view.get(l.key)
		if err != nil {
			return nil, err
		} else if data != nil {
			if err := l.stored.UnmarshalBinary(data); err != nil {
				return nil, fmt.Errorf("%w: %w", errFatal, err)
			}
		}
		l.profile, at = l.stored, len(p.loaded)
		p.places[l.key[len(learned.ProfilePrefix):]], p.loaded = at, append(p.loaded, l)
	}
	return &p.loaded[at].profile, nil
}

func (p *profiler) saveProfiles(tx *txn) {
	for i := range p.loaded {
		l := &p.loaded[i]
		if l.profile == l.stored {
			continue
		} else if l.stored == (scoring.Profile{}) {
			p.created++
		}
		var data []byte
		if l.profile != (scoring.Profile{}) {
			data, _ = l.profile.AppendBinary(make([]byte, 0, 96)) // never fails
		}
		tx.put(l.key, data)
	}
	clear(p.places)
	p.loaded = p.loaded[:0]
}

func (p *profiler) saveSeen(tx *txn) {
	for ; p.SeenCount < p.seen.Count; p.SeenCount = min((p.SeenCount/seenPiece+1)*seenPiece, p.seen.Count) {
		piece := p.SeenCount % engine.SeenCapacity / seenPiece
		data := make([]byte, 0, 8*seenPiece)
		for _, hash := range p.seen.Ring[piece*seenPiece : min((piece+1)*seenPiece, uint64(len(p.seen.Ring)))] {
			data = binary.LittleEndian.AppendUint64(data, hash)
		}
		tx.put(seenKey(piece), data)
	}
}

// sweep deletes some of the profiles that have been idle past their retention.
func (p *profiler) sweep(tx *txn) (err error) {
	if p.SweepFrom == "" {
		if p.Now.IsZero() || p.Now.Sub(p.Swept) < 24*time.Hour || time.Since(p.rested) < sweepRest && p.created <= p.kept {
			return nil
		}
		p.Swept, p.SweepFrom, p.kept, p.created = p.Now, learned.ProfilePrefix, 0, 0
	}
	p.SweepFrom, err = p.state.scan(learned.ProfilePrefix, p.SweepFrom, sweepBatch, func(key string, value []byte) {
		var profile scoring.Profile
		if profile.UnmarshalBinary(value) == nil && p.engine.Expired(&profile, p.Now) {
			tx.put(key, nil)
		} else {
			p.kept++
		}
	})
	p.rested = time.Now()
	return err
}
