package engine

import (
	"bytes"
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/engine/health"
	"github.com/resetguard/resetguard/internal/engine/keywatch"
	"github.com/resetguard/resetguard/internal/infra/format"
)

// snapshot is followed by the graph, which is most of the state.
type snapshot struct {
	Format          int
	Now             time.Time
	Spikes, Planner []byte
	Keys            *keywatch.Watch
	Health          *health.Watch
	Risks           *risks
	Backfill        backfill
	Doubt           Doubt
	Aside           []byte
	Had             time.Time
	Standing        standing
}

// AppendBinary appends the whole state of a correlator that has just been flushed.
func (c *Correlator) AppendBinary(b []byte) ([]byte, error) {
	spikes, err1 := c.spikes.MarshalBinary()
	planner, err2 := c.planner.MarshalBinary()
	out := bytes.NewBuffer(b)
	err3 := gob.NewEncoder(out).Encode(snapshot{format.Detector.Version, c.now, spikes, planner, c.keys, c.health, &c.risks, c.backfill, c.doubt, c.aside, c.had, c.standing})
	b, err4 := c.graph.AppendBinary(out.Bytes())
	return b, errors.Join(err1, err2, err3, err4)
}

// UnmarshalBinary restores a correlator that [NewCorrelator] has just made.
func (c *Correlator) UnmarshalBinary(data []byte) error {
	s, rest := snapshot{Keys: c.keys, Health: c.health, Risks: &c.risks}, bytes.NewBuffer(data)
	if err := cmp.Or(format.Detector.CheckGob(data), gob.NewDecoder(rest).Decode(&s)); err != nil {
		return fmt.Errorf("read the saved correlator: %w", err)
	}
	c.now, c.backfill, c.doubt, c.aside, c.had, c.standing = s.Now, s.Backfill, s.Doubt, s.Aside, s.Had, s.Standing
	return errors.Join(c.graph.UnmarshalBinary(rest.Bytes()), c.spikes.UnmarshalBinary(s.Spikes), c.planner.UnmarshalBinary(s.Planner))
}
