package gate_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/backtest/replay"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const regulars = 150

// mixedRequests invents bodies for the gate: owners, travellers, repeats, typos, an office and a help desk, and in their midst a botnet.
func mixedRequests(rng *rand.Rand, n int) (bodies []object, gaps []time.Duration) {
	for i := range n {
		account := fmt.Sprint("user-", rng.IntN(regulars))
		body := object{"account": account, "identifier": account + "@example.com", "device": "phone", "ip": fmt.Sprintf("10.%d.%d.1", rng.IntN(200), rng.IntN(200))}
		gap := time.Duration(rng.IntN(40_000)) * time.Millisecond
		switch kind := rng.IntN(20); {
		case i > n/2 && i < 3*n/4 && kind < 14:
			victim := fmt.Sprint("victim-", i)
			body = object{"account": victim, "identifier": victim + "@example.com", "device": fmt.Sprint("bot-", rng.IntN(3)), "ip": fmt.Sprintf("172.%d.0.9", 40+rng.IntN(4))}
			gap /= 20
		case kind < 3:
			body["device"], body["geo"] = fmt.Sprint("laptop-", i), object{"country": "AU", "lat": -33.9, "lon": 151.2}
			if kind == 0 {
				body["identifier"] = account + "@mailinator.com"
			}
		case kind < 5:
			body = object{"identifier": fmt.Sprint("nobody-", rng.IntN(10), "@example.com"), "ip": body["ip"]}
		case kind < 9:
			body["ip"], body["device"] = fmt.Sprint("198.51.100.", rng.IntN(9)), fmt.Sprint("desk-", account)
		case kind == 9:
			body = object{"account": account, "initiator": "operator"}
		case kind == 10 && i > 0:
			body = maps.Clone(bodies[i-1])
		}
		if body["account"] != nil && body["identifier"] != nil {
			body["email"] = body["identifier"]
		}
		bodies, gaps = append(bodies, body), append(gaps, gap)
	}
	return bodies, gaps
}

// The gate is the real one, asked over HTTP. It hears through Kafka of the profiles, and of each command where the replay gave it.
func TestAReplayDecidesAsALiveGateDoes(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(s *site) { s.settings.OperatorLimit = []string{"5/1h"} })
	var (
		log      strings.Builder
		profiles []*kgo.Record
	)
	write := json.NewEncoder(&log).Encode
	for i := range regulars {
		account := fmt.Sprint("user-", i)
		profiles = append(profiles, s.profile(account))
		testkit.Check(write(object{
			"id": account, "type": schemas.LoginSucceeded, "time": s.now(), "account": account,
			"ip": "192.0.2.1", "device": "phone", "geo": object{"country": "PT", "lat": 38.7, "lon": -9.1},
		}))
	}
	bodies, gaps := mixedRequests(rand.New(rand.NewPCG(1, 2)), 500)
	at := s.now()
	for i, body := range bodies {
		at = at.Add(gaps[i])
		event := merged(object{"id": fmt.Sprint(i), "type": schemas.ResetRequested, "time": at}, []object{body})
		if event["account"] != nil {
			delete(event, "identifier")
		}
		testkit.Check(write(event))
	}
	s.produce(profiles...)
	g := s.start()

	// Only a profile can say that an account belongs to this cohort.
	orders := containment.New(s.settings.StepDown)
	testkit.Check(orders.Add(&containment.Order{Command: *g.obey(schemas.SetProtectionLevel, func(c *schemas.Command) {
		c.Level, c.Cohort, c.ExpiresAt = schemas.LevelHigh, "country:PT", c.Time.Add(10*time.Minute)
	})}))

	var commands []*kgo.Record
	asked, met := 0, map[string]bool{}
	testkit.Must(replay.Run(t.Context(), func(ctx context.Context, visit eventfile.Visit) error {
		return eventfile.Read(ctx, []string{"-"}, eventfile.Options{
			Decoder: ingest.Options{Pepper: s.ring.Pepper()}, Stdin: strings.NewReader(log.String()),
			Note: func(_ string, line int, note ingest.Note) { t.Errorf("line %d: %s", line, note.Reason) },
		}, visit)
	}, replay.Options{
		Engine: engine.DefaultSettings(), Reference: testkit.Must(reference.Open(s.reference)), MaxProfiles: 1000,
		Policy: testkit.Must(s.settings.Policy(policy.Enforce, orders)),
		Output: func(o engine.Output) error {
			if o.Command != nil {
				commands = append(commands, s.sign(o.Command))
			}
			return nil
		},
		Decided: func(d replay.Decision) error {
			if s.clock.Store(d.Time.UnixNano()); len(commands) > 0 {
				g.deliver(commands...)
				commands = nil
			}
			live := g.send("POST", "/v1/resets", bodies[asked])
			if asked++; live.Decision != string(d.Decision) || !slices.Equal(live.Reasons, d.Reasons) {
				t.Errorf("request %s: the gate answers %s %v, and the replay %s %v", d.Event, live.outcome(), live.Reasons, d.Decision, d.Reasons)
			}
			met[string(d.Decision)+" "+policy.Chief(d.Decision, d.Reasons)] = true
			return nil
		},
	}))
	testkit.Equal(t, asked, len(bodies))
	for _, kind := range []string{
		"allow risk_score", "step_up risk_score", "step_up level_high", "review risk_score", "deny account_limit", "deny operator_limit",
		"challenge network_limit", "challenge device_limit", "challenge restricted_source", "challenge level_elevated",
	} {
		if !met[kind] {
			t.Errorf("no request met %q, of %v", kind, slices.Sorted(maps.Keys(met)))
		}
	}
}
