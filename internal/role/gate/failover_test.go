//go:build integration

package gate_test

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"
	"github.com/redis/go-redis/v9"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

// onEachServer runs a test on a site whose gates wait for one replica of a primary.
// The servers differ in what WAIT waits for.
func onEachServer(t *testing.T, test func(t *testing.T, s *site, primary *testpeer.Redis)) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB, ...string) *testpeer.Redis{"redis": testpeer.StartRedis, "valkey": testpeer.StartValkey} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, primary := newSite(t), start(t)
			s.settings.RedisURL, s.settings.RedisReplicas = primary.URL(), 1
			test(t, s, primary)
		})
	}
}

const unknownOutcome = "503 unavailable"

// singleUse specifies one token. Its state is the Idempotency-Key that spent it.
var singleUse = porcupine.Model{
	Init: func() any { return "" },
	Step: func(spentBy, key, output any) (bool, any) {
		if spentBy == "" || spentBy == key {
			return output == "ok" || output == unknownOutcome, key
		}
		return output == "410 used" || output == unknownOutcome, spentBy
	},
}

// redemptions records attempts on some tokens.
type redemptions struct {
	tokens  []answer
	clock   atomic.Int64
	mu      sync.Mutex
	history map[int][]porcupine.Operation
}

// try redeems the first n tokens at every gate at once, under each key, and counts the outcomes.
func (r *redemptions) try(n int, gates []*replica, keys ...string) map[string]int {
	return tally(n*len(gates)*len(keys), func(i int) answer {
		token, g, key := i%n, gates[i/n%len(gates)], keys[i/n/len(gates)]
		op := porcupine.Operation{Input: key, Call: r.clock.Add(1)}
		body := object{"token": r.tokens[token].Token, "code": r.tokens[token].Code, "ip": "192.0.2.1"}
		got := g.send("POST", "/v1/resets/redeem", body, "Idempotency-Key", fmt.Sprint(key, token))
		if op.Output, op.Return = got.outcome(), r.clock.Add(1); op.Output == unknownOutcome {
			op.Return = math.MaxInt64 // it may take effect at any time, or never
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.history[token] = append(r.history[token], op)
		return got
	})
}

func TestRedemptionsAreLinearizableAcrossACutReplicaAndAFailover(t *testing.T) {
	onEachServer(t, func(t *testing.T, s *site, primary *testpeer.Redis) {
		standby := primary.StartReplica()
		testkit.Eventually(t, "the standby confirms", func() bool { return primary.Client().Wait(t.Context(), 1, 0).Val() == 1 })
		gates := []*replica{s.start(), s.start(), s.start()}
		r := &redemptions{history: map[int][]porcupine.Operation{}}
		for i := range 8 {
			r.tokens = append(r.tokens, gates[0].ask(fmt.Sprint("u", i)).is(t, "allow"))
		}
		before := r.try(4, gates, "owner", "thief")

		// The retries write nothing: they find the first attempt's answer, which only the primary has.
		standby.Freeze()
		cut := r.try(8, gates[:1], "owner")
		retried := r.try(8, gates[1:], "owner")

		primary.Kill()
		for _, g := range gates {
			g.stop()
		}
		standby.Kill()
		standby.Start()
		testkit.Check(standby.Client().Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
		standby.StartReplica()
		testkit.Eventually(t, "a new standby confirms", func() bool { return standby.Client().Wait(t.Context(), 1, 0).Val() == 1 })
		s.settings.RedisURL = standby.URL()
		gates = []*replica{s.start(), s.start()}
		after := r.try(8, gates, "thief")

		for token, history := range r.history {
			if !porcupine.CheckOperations(singleUse, history) {
				t.Fatalf("token %d is not linearizable: %+v", token, history)
			}
		}
		testkit.Equal(t, []any{before, cut, retried}, []any{object{"ok": 12, "410 used": 12}, object{unknownOutcome: 8}, object{unknownOutcome: 16}})
		testkit.Equal(t, after["ok"] >= 8 && after[unknownOutcome] == 0, true)
	})
}

// With two replicas and one to wait for, the one that is left confirms for the one that is promoted.
func TestAGateThatKnowsItsReplicaIsGoneSpendsNothing(t *testing.T) {
	t.Parallel()
	s, primary := newSite(t), testpeer.StartRedis(t)
	s.settings.RedisURL, s.settings.RedisReplicas = primary.URL(), 1
	standby := primary.StartReplica()
	testkit.Eventually(t, "the standby confirms", func() bool { return primary.Client().Wait(t.Context(), 1, 0).Val() == 1 })
	g := s.start()
	issued := g.ask("ada").is(t, "allow")
	standby.Kill()
	testkit.Eventually(t, "the gate notices", func() bool { return g.gate.Ready() != nil })
	g.ask("bo").is(t, unknownOutcome)
	g.redeem(issued).is(t, unknownOutcome)
	primary.StartReplica()
	g.ready().ask("bo").is(t, "allow")
	g.redeem(issued).is(t, "ok")
}

func TestGatesGoOnAfterSentinelPromotesTheReplicaThatConfirmed(t *testing.T) {
	onEachServer(t, func(t *testing.T, s *site, primary *testpeer.Redis) {
		current, behind := primary.StartReplica(), primary.StartReplica()
		testkit.Eventually(t, "both replicas confirm", func() bool { return primary.Client().Wait(t.Context(), 2, 0).Val() == 2 })
		sentinel := primary.StartSentinel("resets")
		testkit.Check(sentinel.Client().Do(t.Context(), "SENTINEL", "DEBUG", "info-period", 200).Err())
		s.settings.RedisURL = sentinel.URL() + "?master_name=resets"
		g := s.start()
		spent, live := g.ask("spent").is(t, "allow"), g.ask("live").is(t, "allow")

		// A password that the primary does not know keeps this replica from connecting again.
		testkit.Check(behind.Client().ConfigSet(t.Context(), "masterauth", "wrong").Err())
		testkit.Check(behind.Client().ClientKillByFilter(t.Context(), "TYPE", "master").Err())
		g.redeem(spent).is(t, "ok")

		// In service, down-after-milliseconds gives Sentinel this time to see who is ahead.
		watch := redis.NewSentinelClient(&redis.Options{Addr: sentinel.Addr})
		defer watch.Close()
		spentAt := replicationOffset(t, current)
		testkit.Eventually(t, "Sentinel has heard from the replicas", func() bool {
			known := watch.Replicas(t.Context(), "resets").Val()
			return len(known) == 2 && slices.ContainsFunc(known, func(r map[string]string) bool {
				return testkit.Must(strconv.Atoi(r["slave-repl-offset"])) >= spentAt
			})
		})
		primary.Kill()
		g.redeem(spent).is(t, unknownOutcome)
		testkit.Check(behind.Client().ConfigSet(t.Context(), "masterauth", "").Err())
		testkit.Check(watch.Set(t.Context(), "resets", "down-after-milliseconds", "1000").Err())

		testkit.Eventually(t, "the gate answers again", func() bool { return g.redeem(spent).outcome() != unknownOutcome })
		testkit.Equal(t, strings.Join(watch.GetMasterAddrByName(t.Context(), "resets").Val(), ":"), current.Addr)
		g.redeem(spent).is(t, "410 used")
		g.redeem(live).is(t, "ok")
	})
}

func replicationOffset(t *testing.T, replica *testpeer.Redis) int {
	return testkit.Must(strconv.Atoi(replica.Client().InfoMap(t.Context(), "replication").Item("Replication", "slave_repl_offset")))
}
