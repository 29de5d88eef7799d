//go:build integration

package faults

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const year = 365 * 24 * time.Hour

// fault is one kind. Its strike writes a part while the fault lasts, and ends the fault.
type fault struct {
	name string
	// weight is how often it is chosen.
	weight int
	strike func(*run)
	// overlaps lets the next fault come, at times, before the detector has got over this one.
	overlaps bool
}

var faults = []fault{
	{"kill -9", 4, (*run).kill, true},
	{"wiped disk", 3, (*run).wipe, true},
	{"pause", 2, (*run).pause, true},
	{"scaling", 3, (*run).scale, true},
	{"leader killed", 1, (*run).killLeader, true},
	{"clock ahead", 2, (*run).clockAhead, false},
	{"clock behind", 2, (*run).clockBehind, false},
	{"stray record", 4, (*run).stray, false},
	{"recreated topic", 2, (*run).recreateTopic, false},
}

func pick[T any](r *run, from ...T) T { return from[r.IntN(len(from))] }

// victim favours the processes that have the most to lose. The first one keeps the audit log.
func (r *run) victim() *member {
	if task := pick(r, "route-0", "correlate-0", "profile-1", ""); task != "" {
		return r.owner(task)
	}
	return r.members[0]
}

func (r *run) kill() {
	m := r.victim()
	r.aim()
	r.tell("kill -9 of %s", m.name)
	m.Kill()
	r.feed()
	testkit.Succeed(r.t, m.Start())
}

func (r *run) wipe() {
	m := r.victim()
	r.aim()
	r.tell("kill -9 of %s, which loses the detector's disk", m.name)
	m.Kill()
	testkit.Succeed(r.t, os.RemoveAll(filepath.Join(m.Dir, "detector")))
	r.feed()
	testkit.Succeed(r.t, m.Start())
}

// pause outlasts the session, so the process wakes up believing that it still owns its tasks.
func (r *run) pause() {
	m := r.victim()
	r.aim()
	r.tell("%s is paused", m.name)
	m.Signal(syscall.SIGSTOP)
	r.feed()
	time.Sleep(sessionTimeout + time.Duration(r.IntN(1500))*time.Millisecond)
	m.Signal(syscall.SIGCONT)
}

func (r *run) scale() {
	r.aim()
	if grow := r.IntN(2) == 0; len(r.members) == 2 || grow && len(r.members) < 4 {
		r.tell("%s joins", r.add("detector").name)
	} else {
		i := 1 + r.IntN(len(r.members)-1)
		r.tell("%s leaves", r.members[i].name)
		r.members[i].Stop()
		r.members = slices.Delete(r.members, i, i+1)
	}
	r.feed()
}

// killLeader does not wait for the broker to come back, so the next faults meet a cluster of two.
func (r *run) killLeader() {
	r.awaitBrokers()
	topic := pick(r, schemas.TopicEvents, schemas.TopicCommands, kafka.TopicRouted, kafka.TopicObserved, kafka.TopicProfiles, kafka.TopicRouterState, kafka.TopicCorrelatorState)
	partition := pick(r, r.describe(topic).Partitions.Sorted()...)
	r.aim()
	r.tell("kill -9 of broker %d, the leader of %s/%d", partition.Leader, topic, partition.Partition)
	broker := r.brokers[partition.Leader-1]
	broker.Kill()
	r.restarting.Go(broker.Start)
	r.feed()
}

func (r *run) awaitBrokers() {
	testkit.Succeed(r.t, r.restarting.Wait())
	r.await("every replica is in sync", r.inSync)
}

// Since 4.0, Kafka by default refuses a record dated over an hour ahead. Before, it took any.
const anHour, anyTime = "3600000", "9223372036854775807"

func (r *run) clockAhead() {
	r.allowAhead(pick(r, anHour, anyTime))
	r.wrongClock(r.victim(), year, r.feed)
}

func (r *run) clockBehind() {
	r.wrongClock(r.victim(), -time.Duration(2+r.IntN(10))*time.Hour, r.feed)
}

func (r *run) allowAhead(ms string) {
	r.tell("brokers take records dated up to %s ms ahead", ms)
	r.retry(func(ctx context.Context) error {
		altered, err := r.admin.AlterBrokerConfigs(ctx, []kadm.AlterConfig{{Name: "log.message.timestamp.after.max.ms", Value: &ms}})
		for _, broker := range altered {
			err = errors.Join(err, broker.Err)
		}
		return err
	})
}

func (r *run) wrongClock(m *member, ahead time.Duration, meanwhile func()) {
	r.tell("the clock of %s is off by %s", m.name, ahead)
	m.setClock(ahead)
	meanwhile()
	time.Sleep(time.Duration(1000+r.IntN(500)) * time.Millisecond)
	m.setClock(0)
}

// stray writes what somebody might who mistook the topic. Changelogs are read only at a restart, which later faults bring.
func (r *run) stray() {
	topic := pick(r, kafka.TopicRouted, kafka.TopicRouted, kafka.TopicObserved, kafka.TopicObserved, kafka.TopicProfiles,
		kafka.TopicRouterState, kafka.TopicCorrelatorState, kafka.TopicLearned, kafka.TopicActivity)
	noise := make([]byte, 1+r.IntN(200))
	for i := range noise {
		noise[i] = byte(r.Uint32())
	}
	record := &kgo.Record{
		Topic: r.Name(topic), Partition: pick(r, r.describe(topic).Partitions.Sorted()...).Partition, Key: []byte("test"),
		Value: pick(r, nil, []byte{}, []byte("hello"), []byte(`{"id":"1","type":"reset.requested"}`), []byte{1}, []byte{2, 0}, noise),
	}
	if keyless := r.IntN(2) == 0; keyless && (topic == kafka.TopicRouted || topic == kafka.TopicObserved) { // a compacted topic would refuse it
		record.Key = nil
	}
	r.aim()
	r.tell("a stray record on %s/%d: key %q, value %.40q", topic, record.Partition, record.Key, record.Value)
	r.produce(record)
	r.strays[place{topic, record.Partition, record.Offset}] = true
	r.feed()
}

func (r *run) recreateTopic() {
	topic := schemas.TopicEvents
	if len(r.deleted[topic]) > 0 {
		topic = pick(r, topic, topic, kafka.TopicRouted, kafka.TopicObserved, schemas.TopicFindings, schemas.TopicCommands)
	}
	r.finish(r.traffic.fullStop())
	r.tell("%s is deleted and made again", topic)
	r.recreate(topic)
	r.feed()
}

// liveClocks has wrong clocks meet live events, whose times the detector judges by its own.
func (r *run) liveClocks() {
	visit := func(id string, kind schemas.EventType, at time.Time) event {
		return event{ID: id, Type: kind, Time: at, Account: "regular", IP: "203.0.113.7", Device: "regular"}
	}
	first := visit("first-request", schemas.ResetRequested, time.Now())
	r.write([]event{visit("login", schemas.LoginSucceeded, first.Time), first})
	r.allowAhead(anyTime)
	r.reach(first.Time)
	r.wrongClock(r.owner("route-0"), -3*time.Hour, func() { r.write(wave(1)) })
	r.wrongClock(r.owner("route-0"), year, func() {
		// A gate on the same host would date its events by the same clock.
		r.write([]event{{ID: "misdated", Type: schemas.ResetRequested, Time: time.Now().Add(year), Account: "early"}})
		time.Sleep(2 * time.Second)
	})
	r.write([]event{visit(regularsReturn, schemas.ResetRequested, time.Now())})
	r.tell("the last wave")
	r.write(wave(2))
	if !testkit.Await(func() bool { time.Sleep(300 * time.Millisecond); return r.revoked(wave(2)) }) {
		r.t.Error("the last wave was not contained")
	}
}
