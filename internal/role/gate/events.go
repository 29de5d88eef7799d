package gate

import (
	"errors"
	"net/http"
	"slices"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/schemas"
)

const (
	maxEvents   = 5000
	maxChanges  = 1000
	maxWarnings = 10
)

type eventsAnswer struct {
	Accepted int `json:"accepted"`
	// Warnings name optional fields that were left out.
	Warnings []string `json:"warnings,omitempty"`
}

func (g *Gate) decodeEvents(record []byte) ([]schemas.Event, []ingest.Note) {
	decoder, ok := g.decoders.Get().(*ingest.Decoder)
	if !ok {
		options := ingest.Options{Format: ingest.FormatCanonical, Pepper: g.deps.Keys.Pepper(), Proxies: g.deps.Proxies, NAT64: g.deps.NAT64}
		decoder, _ = ingest.NewDecoder(options) // fails only for other options
	}
	defer g.decoders.Put(decoder)
	return decoder.Decode(record, nil)
}

// acceptEvents takes all of a call's events or none. The tokens that they void
// are revoked in the same commit.
func (g *Gate) acceptEvents(c *call) (reply, error) {
	events, notes := g.decodeEvents(c.body)
	answer := eventsAnswer{Accepted: len(events)}
	for _, note := range notes {
		if note.Kind == ingest.Rejected {
			return reply{}, httpserver.BadField("body", "holds an event that cannot be read, so none was taken: %s", note.Reason)
		}
		if note.Reason == address.ErrUnlistedProxy.Error() {
			g.proxyWarning.Log(g.deps.Log, c.now, "route", c.Pattern)
		}
		if len(answer.Warnings) < maxWarnings && !slices.Contains(answer.Warnings, note.Reason) {
			answer.Warnings = append(answer.Warnings, note.Reason)
		}
	}
	changed := g.accountKeysOf(events)
	if len(events) > maxEvents || len(changed) > maxChanges {
		return reply{}, httpserver.Problemf(http.StatusRequestEntityTooLarge, "too_many_events",
			"one call takes %d events, of which %d may change an account", maxEvents, maxChanges)
	}
	taken, err := g.transact(c, changed, func(tx *ledger.Txn) (reply, error) {
		for i := range events {
			if err := emit(tx, &events[i]); err != nil {
				return reply{}, err
			}
		}
		return reply{status: http.StatusAccepted, body: answer}, errors.Join(g.voidChanged(tx, events, c.now), g.noteFailures(tx, events, c.now))
	})
	if errors.Is(err, ledger.ErrTooLarge) {
		err = httpserver.Problemf(http.StatusRequestEntityTooLarge, "too_many_events", "these events void more tokens than one call can; send fewer at a time")
	}
	return taken, err
}
