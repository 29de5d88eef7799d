//go:build integration

package gate_test

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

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
