package responder

import (
	"context"
	"time"
)

// Probe tries one connector or output without enforcing or delivering anything.
type Probe struct {
	Name string
	// SignsOn is unset where only a delivery could test the secret, so that Try just reaches the server.
	SignsOn bool
	// Dry is set for a connector that is not live.
	Dry bool
	Try func(context.Context) error
}

// Probes returns one for each target. It connects to nothing.
func (s Settings) Probes() ([]Probe, error) {
	targets, _, err := s.open(Deps{Now: time.Now})
	var probes []Probe
	for _, t := range targets {
		probes = append(probes, Probe{t.name, t.signOn != nil, t.dry, func(ctx context.Context) error {
			defer t.service.Close()
			if t.signOn != nil {
				return t.signOn(ctx)
			}
			return t.service.Reach(ctx)
		}})
	}
	return probes, err
}
