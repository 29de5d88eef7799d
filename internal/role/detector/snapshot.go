package detector

import (
	"fmt"
	"time"
)

const (
	// A snapshot is begun once the journal is twice the size of the last one,
	// so that snapshots cost a constant share; but see the limits on either side.
	minJournalBytes  = 32 << 20
	maxJournalPieces = 10_000
	maxJournalAge    = time.Hour
	// forgetRest is the least time between a snapshot and one that is only to forget accounts.
	forgetRest = time.Minute
	// sliceBytes is the most of a snapshot that a live finding can find ahead of it.
	sliceBytes = 64 << 10
)

// draft is a snapshot on its way to the changelog, a slice at a time. Until the
// last is there, the old snapshot and the whole journal stay the truth.
type draft struct {
	rest          []byte
	bytes, pieces int
	// covers and coversBytes are how much of the journal it replaces.
	covers, coversBytes int
}

func (j *journal) snapshotDue() bool {
	return j.due || j.forgot && time.Since(j.begun) >= forgetRest || j.Bytes > max(2*j.SnapshotBytes, minJournalBytes) ||
		j.Pieces > maxJournalPieces || j.Pieces > 0 && time.Since(j.Since) > maxJournalAge
}

// save ends the step's entries with the flush that followed them, and goes on
// with the snapshot if one is due. It reports whether it could go on at once.
//
// A step with something to publish takes only as much of the snapshot as it
// adds to the journal. That is nothing while live, and keeps pace in a backlog.
func (c *correlator) save(tx *txn, publishing bool) (more bool, err error) {
	j := &c.Journal
	if j.grown > 0 {
		j.pending = appendTag(j.pending, entryFlush, 0)
		j.cut(tx)
	}
	slices := j.grown / sliceBytes
	if j.grown = 0; !publishing && !c.task.quota.spent() {
		slices++
	}
	if slices == 0 || j.draft == nil && !j.snapshotDue() {
		return false, nil
	}
	err = c.snapshot(tx, slices)
	return j.draft != nil, err
}

// part leaves an empty journal, so that a new release or new settings start from
// exactly this state. Under a quota it gives up: the next owner needs that for findings.
func (c *correlator) part(tx *txn, round int) error {
	if j := &c.Journal; j.Pieces == 0 || len(j.unpublished) > 0 || c.task.quota.spent() {
		return nil
	}
	return c.snapshot(tx, 1<<min(round, 6))
}

// snapshot writes the draft's next slices, and with the last puts it in place of what it covers.
func (c *correlator) snapshot(tx *txn, slices int) error {
	j := &c.Journal
	if j.draft == nil {
		data, err := c.engine.AppendBinary(make([]byte, 0, j.SnapshotBytes+j.SnapshotBytes/4))
		if err != nil {
			return fmt.Errorf("%w: %w", errFatal, err)
		}
		j.draft = &draft{rest: data, bytes: len(data), covers: j.Pieces, coversBytes: j.Bytes}
		j.due, j.forgot, j.begun = false, false, time.Now()
	}
	d, first := j.draft, j.SnapshotFirst+j.SnapshotPieces
	for ; slices > 0 && len(d.rest) > 0; slices-- {
		n := min(len(d.rest), sliceBytes)
		tx.put(snapshotKey(first+d.pieces), d.rest[:n])
		d.rest, d.pieces = d.rest[n:], d.pieces+1
	}
	if j.Drafted = max(j.Drafted, d.pieces); len(d.rest) > 0 {
		return nil
	}
	erase := func(key func(int) string, from, to int) {
		for piece := from; piece < to; piece++ {
			tx.put(key(piece), nil)
		}
	}
	erase(snapshotKey, j.SnapshotFirst, first)
	erase(snapshotKey, first+d.pieces, first+j.Drafted)
	erase(journalKey, j.First, j.First+d.covers)
	j.SnapshotFirst, j.SnapshotPieces, j.SnapshotBytes, j.Drafted, j.draft = first, d.pieces, d.bytes, 0, nil
	j.First, j.Pieces, j.Bytes, j.Since = j.First+d.covers, j.Pieces-d.covers, j.Bytes-d.coversBytes, j.begun
	return nil
}
