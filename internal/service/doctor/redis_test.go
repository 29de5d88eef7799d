//go:build integration

package doctor_test

import (
	"net"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

func TestRedisIsJudgedByItsSettingsAndReplicas(t *testing.T) {
	s := newSite(t)
	s.answer(0)
	primary := testpeer.StartRedis(t)
	s.settings.Gate.RedisURL = primary.URL()
	if r := s.expect().String(); !strings.Contains(r, "ok       redis") {
		t.Error(r)
	}
	testkit.Succeed(t, primary.Client().ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	s.expect("redis: it refuses a script .* => .*min-replicas-to-write")
	testkit.Succeed(t, primary.Client().ConfigSet(t.Context(), "min-replicas-to-write", "0").Err())
	s.settings.Gate.RedisReplicas = 1
	s.expect("redis: 0 of the 1 required replicas .* => bring a replica back")

	host, port, _ := net.SplitHostPort(primary.Addr)
	replica := testpeer.StartRedis(t, "--replicaof", host, port)
	testkit.Eventually(t, "the replica follows", func() bool { return len(s.examine().faults()) == 0 })
	testkit.Succeed(t, primary.Client().ConfigSet(t.Context(), "maxmemory-policy", "allkeys-lru").Err())
	s.expect("redis: with maxmemory-policy allkeys-lru .* => set maxmemory-policy noeviction")
	testkit.Equal(t, primary.Client().DBSize(t.Context()).Val(), 0)

	s.settings.Gate.RedisURL = replica.URL()
	s.expect("redis: it is a replica")
}
