package replay

import "time"

// generation is how many keys a recent map takes before it drops the older half.
const generation = 500_000

// recent is a map whose entries expire in event time, and that is bounded.
// It drops a whole generation at once, so that runs repeat exactly.
type recent[V any] struct {
	young, old map[string]expiring[V]
	// The last of each generation's entries expires then.
	youngUntil, oldUntil int64
	// crowded is set once an entry has been dropped before its time.
	crowded bool
}

type expiring[V any] struct {
	value V
	until int64
}

// get returns the zero V for a key that has no value.
func (r *recent[V]) get(key string, now time.Time) (none V) {
	entry, ok := r.young[key]
	if !ok {
		entry = r.old[key]
	}
	if entry.until <= now.Unix() {
		return none
	}
	return entry.value
}

// set keeps a value for at least keep.
func (r *recent[V]) set(key string, value V, now time.Time, keep time.Duration) {
	if spent := r.oldUntil <= now.Unix(); r.young == nil || len(r.young) >= generation || spent && len(r.young) >= 1024 {
		r.crowded = r.crowded || !spent && r.old != nil
		r.old, r.oldUntil, r.young, r.youngUntil = r.young, r.youngUntil, map[string]expiring[V]{}, 0
	}
	until := now.Add(keep).Unix() + 1
	r.young[key], r.youngUntil = expiring[V]{value, until}, max(r.youngUntil, until)
}
