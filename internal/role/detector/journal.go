package detector

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/records/wire"
)

const (
	pieceBytes    = 512 << 10
	journalPrefix = "journal/"
)

// journal describes the correlator's stored state: a snapshot of the engine,
// and the entries applied since. The engine is deterministic, so applying them
// again gives exactly the state that was lost, at the cost of one append a commit.
type journal struct {
	// The pieces of each are numbered on from their first.
	SnapshotFirst  int       `json:"snapshot_first"`
	SnapshotPieces int       `json:"snapshot_pieces"`
	SnapshotBytes  int       `json:"snapshot_bytes"`
	First          int       `json:"first"`
	Pieces         int       `json:"pieces"`
	Bytes          int       `json:"bytes"`
	Since          time.Time `json:"since,omitzero"`
	// Drafted is how many pieces after the snapshot's belong to unfinished ones.
	Drafted int `json:"drafted"`
	// Policy identifies the settings and release under which the entries were applied.
	Policy uint64 `json:"policy"`

	pending []byte
	// grown is how many bytes the step has added.
	grown int
	// due asks for a snapshot, and forgot for one soon. The latest was begun at begun.
	due, forgot bool
	begun       time.Time
	draft       *draft
	unpublished []engine.Output
}

func snapshotKey(piece int) string { return fmt.Sprintf("snapshot/%05d", piece) }
func journalKey(piece int) string  { return fmt.Sprintf("%s%05d", journalPrefix, piece) }

func (j *journal) add(kind uint64, body string, tx *txn) {
	if j.pending, j.grown = append(appendTag(j.pending, kind, 0), body...), j.grown+1+len(body); len(j.pending) >= pieceBytes {
		j.cut(tx)
	}
}

func (j *journal) cut(tx *txn) {
	if j.Pieces == 0 {
		j.Since = time.Now()
	}
	tx.put(journalKey(j.First+j.Pieces), slices.Clone(j.pending))
	j.Pieces, j.Bytes, j.pending = j.Pieces+1, j.Bytes+len(j.pending), j.pending[:0]
}

func (c *correlator) restoreSnapshot(state *state) error {
	j := &c.Journal
	data := make([]byte, 0, j.SnapshotBytes)
	for piece := range j.SnapshotPieces {
		part, err := state.need(snapshotKey(j.SnapshotFirst + piece))
		if err != nil {
			return err
		}
		data = append(data, part...)
	}
	if len(data) == 0 {
		return nil
	}
	err := c.engine.UnmarshalBinary(data)
	if err != nil && !errors.Is(err, format.ErrNewer) {
		return fmt.Errorf("%w: %w", errIncomplete, err)
	}
	return err
}

func (c *correlator) restore(state *state) error {
	j := &c.Journal
	err := c.restoreSnapshot(state)
	if c.salvaging && errors.Is(err, errIncomplete) {
		err = c.newEngine()
	}
	if err != nil {
		return err
	}
	// Under the same policy the entries yield what was published the first time.
	// Under another they may yield more, so it is all published: a command that
	// is obeyed twice does no harm, and one that is never given does.
	policy := c.policy()
	changed := policy != j.Policy && j.Pieces > 0
	for piece := range j.Pieces {
		entries, err := state.need(journalKey(j.First + piece))
		if err != nil && (!c.salvaging || !errors.Is(err, errIncomplete)) {
			return err
		}
		for r := wire.NewReader(string(entries)); r.More(); {
			if kind, _ := readTag(r); kind != entryFlush {
				if err := c.apply(kind, r); err != nil {
					return err
				}
			} else if outputs := c.engine.Flush(); changed {
				j.unpublished = append(j.unpublished, outputs...)
			}
		}
	}
	j.Policy, j.due = policy, changed || c.salvaging || j.Drafted > 0
	return nil
}

func (c *correlator) policy() uint64 {
	settings, _ := json.Marshal([]any{engine.Revision, c.task.settings.Engine}) // plain values always encode
	return xxhash.Sum64(settings)
}
