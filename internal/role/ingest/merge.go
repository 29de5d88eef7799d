package ingest

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine"
)

const (
	// A partition that is ahead of the others is not fetched once it holds laneSize records and events.
	laneSize = 2000
	// maxSilence is how long the others wait for a partition that holds more and delivers nothing.
	maxSilence = 15 * time.Second
)

// never is later than any event.
var never = time.Unix(1<<40, 0)

type partition struct {
	topic  string
	number int32
}

// held is a record that has been read and not yet stored.
type held struct {
	haul
	// place is the record without its contents.
	place *kgo.Record
}

// lane is one source partition.
type lane struct {
	held []held
	// more is set while Kafka is known to hold records that have not been fetched.
	more bool
	// reached is the time of the last records fetched.
	reached time.Time
	// silence is how long it has been waited for.
	silence time.Duration
	paused  bool
}

// merger puts the source partitions' records in order of event time. A fetch
// brings minutes of a busy partition and weeks of a quiet one, and the detector
// would take the busy one's history for late.
type merger struct {
	log *slog.Logger

	mu     sync.Mutex
	lanes  map[partition]*lane
	polled time.Time
}

// add takes in what a poll brought.
func (m *merger) add(fetches kgo.Fetches, decoder *ingest.Decoder) {
	m.mu.Lock()
	defer m.mu.Unlock()
	// Time spent on storing is no partition's silence.
	waited := min(time.Since(m.polled), time.Second)
	m.polled = time.Now()
	for _, l := range m.lanes {
		if l.more && !l.paused {
			l.silence += waited
		}
	}
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if len(p.Records) == 0 {
			return
		}
		l := m.lanes[partition{p.Topic, p.Partition}]
		if l == nil {
			l = &lane{}
			m.lanes[partition{p.Topic, p.Partition}] = l
		}
		for _, r := range p.Records {
			h := held{haul{decoder: decoder}, &kgo.Record{Topic: r.Topic, Partition: r.Partition, Offset: r.Offset, LeaderEpoch: r.LeaderEpoch}}
			if !r.Attrs.IsControl() {
				h.add(r)
			}
			l.held = append(l.held, h)
		}
		l.more, l.silence = p.Records[len(p.Records)-1].Offset+1 < p.LastStableOffset, 0
		backward := slices.Clone(l.held)
		if slices.Reverse(backward); earliest(backward) != never {
			l.reached = earliest(backward)
		}
	})
}

// earliest is the earliest time among the first few events, so that one that is dated next year misleads nobody.
func earliest(records []held) time.Time {
	at, seen := never, 0
	for i := 0; i < len(records) && seen < engine.Lookahead; i++ {
		if events := records[i].events; len(events) > 0 {
			if seen++; events[0].Time.Before(at) {
				at = events[0].Time
			}
		}
	}
	return at
}

// release returns what no partition can still precede, and the last record of it in each.
func (m *merger) release(client *kgo.Client) (all *haul, last []*kgo.Record) {
	m.mu.Lock()
	defer m.mu.Unlock()
	until := never
	for p, l := range m.lanes {
		if l.more && l.silence >= maxSilence {
			l.more = false
			m.log.Warn("going on without a source partition that does not answer; its events count when they come", "topic", p.topic, "partition", p.number)
		} else if l.more && l.reached.Before(until) {
			until = l.reached
		}
	}
	all = &haul{}
	for p, l := range m.lanes {
		// A partition that goes back in time must not be left waiting for itself.
		n, stuck := 0, l.full() && !l.reached.After(until)
		for ; n < len(l.held) && (stuck || len(l.held[n].events) == 0 || !earliest(l.held[n:]).After(until)); n++ {
			h := &l.held[n]
			all.events, all.letters, all.skipped = append(all.events, h.events...), append(all.letters, h.letters...), all.skipped+h.skipped
		}
		if n > 0 {
			last, l.held = append(last, l.held[n-1].place), slices.Clone(l.held[n:])
		}
		l.pause(client, p, l.full())
	}
	return all, last
}

func (l *lane) full() bool {
	size := len(l.held)
	for i := range l.held {
		size += len(l.held[i].events)
	}
	return size >= laneSize
}

func (l *lane) pause(client *kgo.Client, p partition, paused bool) {
	if paused == l.paused {
		return
	}
	if l.paused = paused; paused {
		client.PauseFetchPartitions(map[string][]int32{p.topic: {p.number}})
	} else {
		client.ResumeFetchPartitions(map[string][]int32{p.topic: {p.number}})
	}
}

// drop forgets partitions that have gone to another process, which reads what was held again.
func (m *merger) drop(_ context.Context, client *kgo.Client, lost map[string][]int32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	client.ResumeFetchPartitions(lost)
	for topic, numbers := range lost {
		for _, number := range numbers {
			delete(m.lanes, partition{topic, number})
		}
	}
}
