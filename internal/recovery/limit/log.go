package limit

import (
	"encoding/binary"
	"slices"
	"time"
)

const (
	entryBytes = 8
	tagBytes   = 4
	maxEntries = 64
)

// Log is what one key has been granted, in the form in which it is stored:
// entries of a Unix second and a count, oldest first.
//
// Four bytes after the last entry, if there are any, are a tag for the latest grant.
//
// It is exact to the second up to 64 entries. Past that, neighbours merge into
// the later one, so a full log can refuse a little early but never admits too many.
type Log []byte

func (l Log) entries() int    { return len(l) / entryBytes }
func (l Log) at(i int) int64  { return int64(binary.BigEndian.Uint32(l[i*entryBytes:])) }
func (l Log) count(i int) int { return int(binary.BigEndian.Uint32(l[i*entryBytes+4:])) }

func (l Log) raise(i, by int) {
	binary.BigEndian.PutUint32(l[i*entryBytes+4:], uint32(l.count(i)+by))
}

// Wait returns how long until the rules allow one more, or 0 if they do now.
func (l Log) Wait(rules Rules, scale Scale, now time.Time) time.Duration {
	var wait int64
	for _, r := range rules {
		room, start := scale.apply(r), now.Unix()-int64(r.Window/time.Second)
		for i := l.entries() - 1; i >= 0 && l.at(i) > start; i-- {
			if room -= l.count(i); room <= 0 {
				wait = max(wait, l.at(i)-start)
				break
			}
		}
	}
	return time.Duration(wait) * time.Second
}

// Add returns a copy of the log with one more grant, and without those that
// have left every window. Count only what was granted: a refusal that counted
// would lengthen its own block.
func (l Log) Add(rules Rules, now time.Time) Log {
	if len(rules) == 0 {
		return nil
	}
	first, start := 0, now.Add(-rules.Horizon()).Unix()
	for first < l.entries() && l.at(first) <= start {
		first++
	}
	kept := l[first*entryBytes : l.entries()*entryBytes]
	next := append(make(Log, 0, len(kept)+entryBytes+tagBytes), kept...)
	// Another replica's clock may be ahead, which must not disorder the log.
	if last := next.entries() - 1; last >= 0 && next.at(last) >= now.Unix() {
		next.raise(last, 1)
		return next
	}
	next = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(next, uint32(now.Unix())), 1)
	if next.entries() > maxEntries {
		return next.mergeClosest()
	}
	return next
}

// Tagged marks the latest grant in a log that [Log.Add] has just returned.
func (l Log) Tagged(tag uint32) Log { return binary.BigEndian.AppendUint32(l, tag) }

// EndsWith reports whether the latest grant has the tag, and came after since.
func (l Log) EndsWith(tag uint32, since time.Time) bool {
	last := l.entries() - 1
	return last >= 0 && len(l)%entryBytes == tagBytes && binary.BigEndian.Uint32(l[len(l)-tagBytes:]) == tag && l.at(last) > since.Unix()
}

// mergeClosest folds one entry into its successor, where the two span the least time.
func (l Log) mergeClosest() Log {
	best := 1
	for i := 2; i < l.entries()-1; i++ {
		if l.at(i+1)-l.at(i-1) < l.at(best+1)-l.at(best-1) {
			best = i
		}
	}
	l.raise(best+1, l.count(best))
	return slices.Delete(l, best*entryBytes, (best+1)*entryBytes)
}
