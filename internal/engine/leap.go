package engine

import (
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// The live driver tells both stages of breaks in the stream by these commands. No operator can give one.
const (
	// Leapt says that the stream's time went from From to Time with the host's clock.
	Leapt schemas.CommandType = "stream_leapt"
	// Rewound says that the stream starts again from its oldest event.
	Rewound schemas.CommandType = "stream_rewound"
)

const (
	// MinLeap is the least break in time that is doubted.
	MinLeap = 10 * time.Minute
	// doubtFor is how long a clock must keep to its new time to be believed.
	doubtFor = 7 * 24 * time.Hour
)

// Doubt is a leap in time that may yet be taken back. Its zero value is none.
//
// A clock that is set a year ahead looks just like a year with the power off.
// So detection goes on in the new time, but gives up nothing for good: the
// correlator keeps a copy of its state, and the leap does not age the profiles.
type Doubt struct {
	By time.Duration `json:"by"`
	At time.Time     `json:"at"`
}

// Leap takes in a leap. It reports whether that undoes the one in doubt, and
// whether a new doubt begins. A smaller leap only adds to the one in doubt.
func (d *Doubt) Leap(from, to time.Time) (undone, begun bool) {
	d.Lapse(from)
	by := to.Sub(from)
	if undone = (d.By + by).Abs() < d.By.Abs()/2; undone {
		by, *d = d.By+by, Doubt{}
	}
	if begun = by.Abs() > max(d.By.Abs(), MinLeap); begun {
		*d = Doubt{by, to}
	} else if d.By != 0 {
		*d = Doubt{d.By + by, d.At.Add(by)}
	}
	return undone, begun
}

// Lapse ends a doubt that the stream has outlived, and reports whether none is left.
func (d *Doubt) Lapse(now time.Time) bool {
	if d.By != 0 && now.Sub(d.At) >= doubtFor {
		*d = Doubt{}
	}
	return d.By == 0
}

// leap sets the state aside before a leap, and takes it back when that is undone.
func (c *Correlator) leap(from, to time.Time) {
	doubt := c.doubt
	undone, begun := doubt.Leap(from, to)
	if undone {
		c.become(c.setAside())
	}
	if undone || begun {
		c.doubt, c.aside = Doubt{}, nil
	}
	// After a short leap back, events are late but still count. After a long one they need a state of their own.
	if afresh := doubt.By <= -MaxLateness; begun && (afresh || doubt.By > 0) {
		aside := c.saved()
		if afresh && aside != nil {
			c.become(c.blank())
		}
		c.aside = aside
	}
	// A leap inside a larger one has no copy of its own. Any state is better than one to which every event is too late.
	if aside := c.aside; c.now.Sub(to) >= MaxLateness {
		if c.become(c.setAside()); c.now.Sub(to) >= MaxLateness {
			c.become(c.blank())
		}
		c.aside = aside
	}
	c.doubt = doubt
}

// become takes over another correlator's state, if there is one.
func (c *Correlator) become(other *Correlator) {
	if other != nil {
		other.Scored, other.outputs, other.hours, other.standing = c.Scored, c.outputs, c.hours, c.standing
		*c = *other
	}
}

// setAside returns the state that was set aside, or nil. One that cannot be read is as good as none.
func (c *Correlator) setAside() *Correlator {
	if c.aside == nil {
		return nil
	}
	other := c.blank()
	if other.UnmarshalBinary(c.aside) != nil {
		return nil
	}
	return other
}

func (c *Correlator) saved() []byte {
	data, err := c.AppendBinary(nil)
	if err != nil { // the driver's next snapshot reports it
		return nil
	}
	return data
}
