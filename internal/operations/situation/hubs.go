package situation

import (
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/records/learned"
)

// Hubs is what the detector last said that honest people share, or nil. It is not to be changed.
func (s *Situation) Hubs() *learned.Hubs { return s.hubs.Load() }

func (s *Situation) readLearned(record *kgo.Record) {
	if string(record.Key) != learned.HubsKey {
		s.readHour(record)
	} else if hubs, err := learned.DecodeHubs(record.Value); err == nil {
		s.hubs.Store(hubs)
	}
}
