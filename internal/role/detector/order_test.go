package detector

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func (r *rig) forget(account string, at time.Time) {
	c := command.ByOperator(schemas.ForgetAccounts, "test", "asked", at, kafka.CommandRetention)
	c.Accounts = []string{account}
	testkit.Check(command.Publish(r.t.Context(), r.Cluster, r.ring, c))
}

func TestAForgetTakesItsPlaceInABacklog(t *testing.T) {
	r, now := newRig(t, 2), time.Now()
	login := func(account string, age time.Duration) string {
		return eventAt("login.succeeded", account, "d", now.Add(-age))
	}
	r.write([]string{login("erased", 5*time.Hour), login("returned", 5*time.Hour), login("returned", time.Hour), login("erased", 0), login("kept", 0)}, 0, 1)
	r.forget("returned", now.Add(-3*time.Hour))
	r.forget("erased", now)
	r.start(t.TempDir())
	testkit.Eventually(t, "both commands have passed every shard", func() bool { return r.commandsObserved(schemas.ForgetAccounts) == 4 })
	testkit.Eventually(t, "the last event is learned", func() bool { return r.profiles()["kept"] })
	testkit.Equal(t, r.profiles(), map[string]bool{"kept": true, "returned": true})
}

// commandsObserved counts the frames in which a shard has passed on a command of the type.
func (r *rig) commandsObserved(kind schemas.CommandType) (n int) {
	for _, record := range r.read(kafka.TopicObserved) {
		if f := testkit.Must(openFrame(record)); f.More() {
			if entry, _ := readTag(f.Reader); entry == entryCommand && testkit.Must(parseCommand(f.Text())).Type == kind {
				n++
			}
		}
	}
	return n
}

func TestTheManualsReshardingBringsNothingBack(t *testing.T) {
	r, dir, now := newRig(t, 2), t.TempDir(), time.Now()
	m := r.start(dir)
	people := []string{eventAt("login.succeeded", "erased", "d", now), eventAt("login.succeeded", "kept", "d", now), eventAt("reset.reported", "kept", "d", now)}
	r.write(slices.Concat(ordinaryHours(6, now), people, wave("a", now)), 0)
	revoked := r.ordered("a29")
	lift := command.ByOperator(schemas.Lift, "test", "a class", time.Now(), time.Hour)
	lift.Command, lift.Finding = revoked.ID, revoked.Finding
	testkit.Check(command.Publish(t.Context(), r.Cluster, r.ring, lift))
	r.forget("erased", time.Now())
	testkit.Eventually(t, "it is forgotten", func() bool { return r.commandsObserved(schemas.ForgetAccounts) == 2 })
	r.drain()
	testkit.Check(m.stop())
	before := r.ledger()

	step := regexp.MustCompile(`--delete --topic 'resetguard\.(.*)'`).FindSubmatch(testkit.Must(os.ReadFile("../../../docs/operations.md")))
	doomed := regexp.MustCompile("^" + r.Name(string(step[1])) + "$")
	if doomed.MatchString(r.Name(kafka.TopicActivity)) {
		t.Error("the manual deletes the activity topic")
	}
	for _, topic := range r.Topics() {
		if doomed.MatchString(topic.Name) {
			testkit.Check(r.broker.DeleteTopic(topic.Name))
		}
	}
	r.site = newSite(t, r.broker.ListenAddrs()[0], "t.", 3)
	m = r.start(dir)
	testkit.Eventually(t, "three shards have forgotten it again", func() bool { return r.commandsObserved(schemas.ForgetAccounts) == 3 })
	if profiles := r.profiles(); profiles["erased"] || !profiles["kept"] {
		t.Errorf("erased: %t, kept: %t", profiles["erased"], profiles["kept"])
	}
	// The lifted campaign's sources stay trusted, and a new campaign is found.
	r.write(append([]string{straggler("trusted", time.Now())}, wave("bb", time.Now())...), 0)
	r.ordered("bb29")
	reports := slices.DeleteFunc(r.read(schemas.TopicFindings), func(f *kgo.Record) bool { return !strings.Contains(string(f.Value), "reported_by_owner") })
	if len(reports) != 1 {
		t.Errorf("the owner's report was passed on %d times", len(reports))
	}
	after := r.ledger()
	for _, counts := range []map[string]int{before.orders, after.orders, after.members} {
		maps.DeleteFunc(counts, func(key string, _ int) bool { return !strings.HasPrefix(key, revoked.Finding) })
	}
	after.expect(t, ledger{members: before.members, orders: before.orders})
	testkit.Eventually(t, "the baseline is as it was, and no request is counted twice", func() bool {
		return m.metric("hour_resets", "baseline") == 20 && m.metric("graph_attempts", "") == 6*20+30+1+30
	})
}

func TestAPartitionThatFailsHoldsUpNoBacklogOrCommand(t *testing.T) {
	t.Parallel()
	for says, refused := range map[string][]kmsg.Key{"held back": {kmsg.Metadata, kmsg.ListOffsets}, "delivers nothing": {kmsg.Fetch}} {
		t.Run(says, func(t *testing.T) {
			r, log := newRig(t, 2), &diary{}
			refuse := func(keys ...kmsg.Key) *kfake.FaultHandle {
				return r.broker.Fault(kfake.Fault{Keys: keys, Topic: r.Name(schemas.TopicEvents), Partitions: []int32{1}, Err: kerr.LeaderNotAvailable, Count: -1})
			}
			fetches := refuse(kmsg.Fetch)
			r.write(wave("bb", time.Now()), 1)
			m := r.start(t.TempDir(), log.keep)
			testkit.Eventually(t, "its events are known of", func() bool { return m.metric("lag_records", "events") == 30 })
			others := refuse(refused...)

			r.write(append([]string{eventAt("login.succeeded", "erased", "d", time.Now().Add(-time.Hour))}, wave("a", time.Now().Add(-5*time.Minute))...), 0)
			r.forget("erased", time.Now())
			r.awaitRevoked(30)
			testkit.Eventually(t, "the command is obeyed", func() bool { return r.commandsObserved(schemas.ForgetAccounts) >= 2 && log.has(says) })
			if r.profiles()["erased"] {
				t.Error("the profile was left")
			}
			fetches.Remove()
			others.Remove()
			r.awaitRevoked(60)
		})
	}
}
