package situation

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/spike"
)

// Follow keeps the situation up to date until ctx ends. Held resets are looked
// for in the events of the last holdsFor, and not at all if that is 0.
func (s *Situation) Follow(ctx context.Context, cluster *kafka.Cluster, ring *keys.Ring, holdsFor time.Duration) error {
	readers := map[string]func(*kgo.Record){
		schemas.TopicFindings: s.readFinding,
		schemas.TopicCommands: func(r *kgo.Record) { s.readCommand(ring, r) },
		kafka.TopicLearned:    s.readLearned,
	}
	if holdsFor > 0 {
		trace, err := s.tracer(time.Now().Add(-holdsFor))
		if err != nil {
			return err
		}
		readers[schemas.TopicEvents] = func(r *kgo.Record) { s.readEvent(r); trace(r) }
	}
	s.mu.Lock()
	s.room.lifetime = holdsFor
	for topic := range readers {
		s.waiting[topic] = true
	}
	s.mu.Unlock()
	group, ctx := errgroup.WithContext(ctx)
	for topic, read := range readers {
		group.Go(func() error {
			var from kafka.Position
			for ; topic == schemas.TopicEvents && ctx.Err() == nil; sleep.For(ctx, time.Second) {
				var err error
				if from, err = cluster.PositionAt(ctx, cluster.Name(topic), time.Now().Add(-holdsFor)); err == nil {
					break
				}
			}
			return cluster.Follow(ctx, cluster.Name(topic), from, func(b kafka.Batch) error {
				for _, record := range b.Records {
					read(record)
				}
				if n := len(b.Canaries); n > 0 && topic == schemas.TopicCommands {
					if c, err := command.ReadCanary(ring, b.Canaries[n-1], s.Mode.Enforces()); err == nil {
						s.canary.Store(&c.Time)
					}
				}
				if b.CaughtUp {
					s.mu.Lock()
					defer s.mu.Unlock()
					delete(s.waiting, topic)
				}
				return nil
			})
		})
	}
	for sleep.For(ctx, time.Minute) {
		s.sweep(time.Now(), func(id string) bool { key, err := ring.Key(keys.Command, id); return err == nil && key.Revoked })
	}
	return group.Wait()
}

func (s *Situation) sweep(now time.Time, revoked func(keyID string) bool) {
	s.shadowOrders.Sweep(now, revoked)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range s.orders.Sweep(now, revoked) {
		delete(s.rulings, o.ID)
	}
}

// Canary is when the detector last answered a gate's canary, or nil.
func (s *Situation) Canary() *time.Time { return s.canary.Load() }

// Ready fails until every topic has been read to its end.
func (s *Situation) Ready() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.waiting) > 0 {
		return fmt.Errorf("still reading %s", strings.Join(slices.Sorted(maps.Keys(s.waiting)), ", "))
	}
	return nil
}

func (s *Situation) readCommand(ring *keys.Ring, record *kgo.Record) {
	c, keyID, err := command.ReadSigned(ring, record)
	if err != nil {
		return // gates refuse it too, and report it
	}
	s.outcomes.Order(c)
	s.take(time.Now(), &containment.Order{Command: *c, SignedBy: keyID})
}

func (s *Situation) take(now time.Time, o *containment.Order) {
	c, set := &o.Command, s.orders
	if c.Shadow {
		set = s.shadowOrders
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// What the set refuses, a gate would not hold either.
	kept := c.Type != schemas.UpdateCase && len(c.JTIs) == 0 && len(c.Counts) == 0 && now.Before(set.Lapses(c)) && set.Add(o) == nil
	if kept && !c.Shadow && c.Operator != "" && (c.Review != "" || c.Type == schemas.Lift) {
		s.rulings[c.ID] = o
	}
	s.file(c)
	if c.Operator != "" {
		s.operatorCommands = append(s.operatorCommands[max(len(s.operatorCommands)-100, 0):], c.ID)
	}
}

func (s *Situation) readHour(record *kgo.Record) {
	var hour spike.Hour
	if bytes.HasPrefix(record.Key, []byte(learned.HourPrefix)) && json.Unmarshal(record.Value, &hour) == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.hours[learned.HourKey(hour.Start)] = hour
	}
}
