//go:build integration

package gate_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/role/gate"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func init() {
	stores["redis"] = func(t *testing.T, s *gate.Settings) { s.RedisURL = testpeer.StartRedis(t).URL() }
}

func redisSite(t *testing.T, adjust ...func(*site)) (*site, *testpeer.Redis) {
	t.Parallel()
	redis, s := testpeer.StartRedis(t), newSite(t, adjust...)
	s.settings.RedisURL = redis.URL()
	return s, redis
}

func TestReplicasShareLimitsTokensAndRetries(t *testing.T) {
	s, _ := redisSite(t, func(s *site) { s.settings.GlobalLimit = []string{"600/1m"} })
	g := []*replica{s.start(), s.start(), s.start()}
	testkit.Equal(t, tally(300, func(i int) answer { return g[i%3].ask("ada") }), object{"allow": 1, "deny": 299})
	retry := func(i int) answer {
		return g[i%3].send("POST", "/v1/resets", object{"account": "bob", "ip": "192.0.2.1"}, "Idempotency-Key", "k")
	}
	testkit.Equal(t, tally(30, retry), object{"allow": 30})
	issued := retry(0)
	testkit.Equal(t, tally(100, func(i int) answer { return g[i%3].redeem(issued) }), object{"ok": 1, "410 used": 99})
	testkit.Equal(t, tally(400, func(i int) answer { return g[i%3].ask(fmt.Sprint("u", i)) }), object{"allow": 299, "challenge": 101})

	g[1].stop()
	g[2].stop()
	g[0].ask("last")
	testkit.Equal(t, len(g[0].events(schemas.ResetRequested)), 702)
}

func TestRedisRestarts(t *testing.T) {
	s, redis := redisSite(t)
	g := s.start()
	spent, live, doomed := g.ask("spent"), g.ask("live"), g.ask("doomed")
	g.redeem(spent).is(t, "ok")

	redis.Kill()
	known := g.ask("ada").is(t, "503 unavailable")
	testkit.Equal(t, g.ask("", object{"identifier": "nobody"}).Body, known.Body)
	g.redeem(live).is(t, "503 unavailable")
	testkit.Equal(t, g.gate.Ready() == nil, false)
	s.produce(s.sign(s.command(schemas.RevokeTokens, func(c *schemas.Command) { c.JTIs = []string{doomed.JTI} })))
	testkit.Eventually(t, "the revocation is owed", func() bool { return strings.Contains(fmt.Sprint(g.gate.Ready()), "revocations are waiting") })

	redis.Start()
	g.ready().redeem(doomed).is(t, "410 revoked")
	g.redeem(spent).is(t, "410 used")
	g.redeem(live).is(t, "ok")
	g.ask("ada").is(t, "allow")
	testkit.Equal(t, len(g.events(schemas.TokenIssued)), 4)
}

func TestRedisThatLostEverythingRedeemsNothing(t *testing.T) {
	s, redis := redisSite(t)
	g := s.start()
	spent := g.ask("ada")
	g.redeem(spent).is(t, "ok")
	testkit.Check(redis.Client().FlushAll(t.Context()).Err())
	g.redeem(spent).is(t, "422 invalid_token")
}

func TestRedisHoldsNoSecretAndEveryRecordExpires(t *testing.T) {
	s, redis := redisSite(t)
	g, client := s.start(), redis.Client()
	issued := g.send("POST", "/v1/resets", object{"account": "ada", "identifier": "ada@example.com", "ip": "192.0.2.1", "device": "raw-device"}, "Idempotency-Key", "k")
	records := 0
	for _, key := range testkit.Must(client.Keys(t.Context(), "*").Result()) {
		if strings.HasPrefix(key, "{resetguard.gate}#") {
			continue
		}
		records++
		testkit.Equal(t, testkit.Must(client.TTL(t.Context(), key).Result()) > 0, true)
		for _, secret := range []string{issued.Token, issued.Code, issued.Reference, "ada@", "raw-device", "192.0.2."} {
			testkit.Equal(t, strings.Contains(key+testkit.Must(client.Get(t.Context(), key).Result()), secret), false)
		}
	}
	testkit.Equal(t, records, 7)
}

func TestANewerFormatInRedisIsRefused(t *testing.T) {
	s, redis := redisSite(t)
	g := s.start()
	testkit.Check(redis.Client().HSet(t.Context(), "{resetguard.gate}#ledger", "format", format.Ledger.Version+1).Err())
	g.ask("ada").is(t, "503 unavailable")
	_, err := ledger.OpenRedis(t.Context(), ledger.Redis{URL: redis.URL(), Prefix: "{resetguard.gate}"}, 1, s.log)
	testkit.Equal(t, errors.Is(err, format.ErrNewer), true)
}
