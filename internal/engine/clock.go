package engine

import "time"

const (
	// tolerance is the clock skew and disorder that passes without question.
	tolerance = time.Minute
	// Lookahead is how many following events [Clock.Correct] wants to see.
	Lookahead = 8
)

// Clock is the time of one stream. Its zero value is ready, and it can be stored as JSON.
//
// Windows follow the latest event time. An event dated next year would expire
// them all and make every later event late, so the clock gives it a plausible
// time instead. It still counts.
type Clock struct {
	// Stream is the latest event time accepted, and Wall when that was.
	Stream time.Time `json:"stream,omitzero"`
	Wall   time.Time `json:"wall,omitzero"`
}

// Correct returns the time to use for an event dated t, and whether t was in
// the future. following returns the time of the i-th event after it from the
// same source, while there is one at hand. The wall clock now may be zero, for
// a source that is not live.
func (c *Clock) Correct(t, now time.Time, following func(i int) (time.Time, bool)) (corrected time.Time, future bool) {
	if t.Sub(c.Stream) > tolerance {
		if earlier, outvoted := c.outvoted(t, following); outvoted {
			t, future = earlier, true
		}
	}
	switch {
	case now.IsZero() || !t.After(now):
	case c.Ahead(now):
		// The host's clock has gone back, and can only say how much time has passed.
		if reach := c.Stream.Add(max(now.Sub(c.Wall), 0)); t.Sub(reach) > MinLeap {
			t, future = reach, true
		}
	case t.Sub(now) <= tolerance:
		t = now
	default:
		// The stream may be a backlog, so go by how far it can have got.
		if t, future = now, true; !c.Stream.IsZero() && c.Stream.Add(now.Sub(c.Wall)).Before(now) {
			t = c.Stream.Add(now.Sub(c.Wall))
		}
	}
	return t, future
}

// Ahead reports whether the stream has been well past the wall clock's time, which must then have gone back.
func (c *Clock) Ahead(now time.Time) bool { return c.Stream.Sub(now) > MinLeap }

// Advance moves the clock to a corrected time that is being acted on.
func (c *Clock) Advance(t, now time.Time) {
	if t.After(c.Stream) {
		c.Stream, c.Wall = t, now
	}
}

// outvoted reports whether most of the following events are well before t, and
// returns the earliest of those. Events that are themselves late have no vote.
func (c *Clock) outvoted(t time.Time, following func(int) (time.Time, bool)) (earliest time.Time, outvoted bool) {
	earliest, votes := t, 0
	for i := range Lookahead {
		next, ok := following(i)
		switch {
		case !ok:
			return earliest, votes > 0
		case c.Stream.Sub(next) > tolerance:
		case t.Sub(next) <= tolerance:
			votes--
		default:
			if votes++; next.Before(earliest) {
				earliest = next
			}
		}
	}
	return earliest, votes > 0
}
