package replay

import (
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

// Coverage counts the requests that came with each thing that detection goes by.
type Coverage struct {
	Account int
}

func (c *Coverage) add(e *schemas.Event, _ scoring.Familiarity) {
	if e.Type == schemas.ResetRequested && e.Account != "" {
		c.Account++
	}
}
