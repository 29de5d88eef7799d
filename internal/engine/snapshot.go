package engine

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/keywatch"
)

type snapshot struct {
	Now                    time.Time
	Graph, Spikes, Planner []byte
	Keys                   *keywatch.Watch
	Risks                  *risks
}

// MarshalBinary returns the whole state of a correlator that has just been flushed.
func (c *Correlator) MarshalBinary() ([]byte, error) {
	graph, err1 := c.graph.MarshalBinary()
	spikes, err2 := c.spikes.MarshalBinary()
	planner, err3 := c.planner.MarshalBinary()
	var out bytes.Buffer
	out.Grow(len(graph) + len(spikes))
	err4 := gob.NewEncoder(&out).Encode(snapshot{c.now, graph, spikes, planner, c.keys, &c.risks})
	return out.Bytes(), errors.Join(err1, err2, err3, err4)
}

// UnmarshalBinary restores a correlator that [NewCorrelator] has just made.
func (c *Correlator) UnmarshalBinary(data []byte) error {
	s := snapshot{Keys: c.keys, Risks: &c.risks}
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(&s); err != nil {
		return fmt.Errorf("read the saved correlator: %w", err)
	}
	c.now = s.Now
	return errors.Join(c.graph.UnmarshalBinary(s.Graph), c.spikes.UnmarshalBinary(s.Spikes), c.planner.UnmarshalBinary(s.Planner))
}
