package gate

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
)

const (
	// toleratedSkew is how far a command's time may be from the gate's before that is logged.
	toleratedSkew = time.Minute
	// aheadAfter is how far past now a stored time must be to have come from a wrong clock.
	aheadAfter = 5 * time.Minute
)

// noteSkew takes the time of a command that has just been published.
func (g *Gate) noteSkew(given time.Time) {
	skew := g.deps.Now().Sub(given)
	was := time.Duration(g.skew.Swap(int64(skew)))
	if off := skew.Abs() > toleratedSkew; off && was.Abs() <= toleratedSkew {
		g.deps.Log.Warn("a command's time is far from this gate's, so it may not be in force; compare the clocks, and see whether the detector is behind",
			"gate_ahead_by", skew.Round(time.Second))
	} else if !off && was.Abs() > toleratedSkew {
		g.deps.Log.Info("commands' times agree with this gate's again")
	}
}

// timeCanary keeps the skew fresh while no commands are given. A canary that is read again is old.
func (g *Gate) timeCanary(record *kgo.Record) {
	if !strings.HasPrefix(string(record.Key), g.canary.prefix) || g.commands.Ready() != nil {
		return
	}
	if c, err := command.Read(g.deps.Keys, record); err == nil && c.ID == string(record.Key) {
		g.noteSkew(c.Time)
	}
}

func ahead(t, now time.Time) bool { return t.Sub(now) > aheadAfter }

// rebase moves a log's grants to now, if a clock that was ahead wrote them. They would
// otherwise count until their time had come, and every later grant with them.
func rebase(l limit.Log, now time.Time) (rebased limit.Log, changed bool) {
	const entryBytes = 8 // a Unix second, then a count
	second := func(i int) int64 { return int64(binary.BigEndian.Uint32(l[i:])) }
	last := len(l) - len(l)%entryBytes - entryBytes
	if last < 0 || !ahead(time.Unix(second(last), 0), now) {
		return l, false
	}
	rebased = slices.Clone(l)
	for i := 0; i <= last; i += entryBytes {
		binary.BigEndian.PutUint32(rebased[i:], uint32(min(second(i), now.Unix())))
	}
	return rebased, true
}

// counts are the limits' logs. One that is rebased is stored even if the request is refused, so that it ages.
type counts struct {
	*ledger.Txn
	now time.Time
}

func (c counts) Get(key string) []byte {
	log, changed := rebase(c.Txn.Get(key), c.now)
	if changed {
		c.Set(key, log, longestSetting)
	}
	return log
}

// rebaseMails reports whether the account must be stored. What protects an account is never
// moved likewise: a clock that is behind could then end it.
func (a *account) rebaseMails(now time.Time) (changed bool) {
	for lane, log := range a.Mails {
		if log, moved := rebase(log, now); moved {
			a.Mails[lane], changed = log, true
		}
	}
	return changed
}
