//go:build integration

package detector

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/backtest/simulate"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

// fleet is real detector processes on real Apache Kafka.
type fleet struct {
	*site
	binary, dir string
	broker      *testpeer.Kafka
	args        []string
	servers     []*testpeer.Server
}

func newFleet(t *testing.T, partitions int, args ...string) *fleet {
	f := &fleet{dir: t.TempDir()}
	f.binary = os.Getenv("RESETGUARD_TEST_BINARY")
	if f.binary == "" {
		f.binary = testkit.Must(testpeer.Build(f.dir))
	}
	f.broker = testkit.Must(testpeer.StartKafka(f.dir, testpeer.KafkaOptions{}))
	t.Cleanup(f.broker.Kill)
	f.site = newSite(t, f.broker.Addr, "resetguard.", partitions)
	f.args = append([]string{"--roles", "detector", "--brokers", f.broker.Addr, "--keys-dir", filepath.Join(f.dir, "keys"), "--session-timeout", "2s"}, args...)
	return f
}

func (f *fleet) add(dir string, args ...string) *testpeer.Server {
	if dir == "" {
		dir = filepath.Join(f.dir, fmt.Sprint("detector", len(f.servers)))
	}
	s := testpeer.NewServer(f.binary, dir, slices.Concat(f.args, args)...)
	f.servers = append(f.servers, s)
	f.t.Cleanup(func() {
		if s.Kill(); f.t.Failed() {
			log := s.Log()
			f.t.Logf("%s:\n%s", dir, log[max(len(log)-3000, 0):])
		}
	})
	testkit.Check(s.Start())
	return s
}

// writeAtOnce makes the lines visible on all partitions together, so that they have one right order.
func (s *site) writeAtOnce(lines []string) {
	client := testkit.Must(s.Client(kgo.TransactionalID("test-producer"), kgo.RecordPartitioner(kgo.RoundRobinPartitioner())))
	defer client.Close()
	testkit.Check(client.BeginTransaction())
	records := make([]*kgo.Record, len(lines))
	for i, line := range lines {
		records[i] = &kgo.Record{Topic: s.Name(schemas.TopicEvents), Value: []byte(line)}
	}
	testkit.Check(client.ProduceSync(s.t.Context(), records...).FirstErr())
	testkit.Check(client.EndTransaction(s.t.Context(), kgo.TryCommit))
}

func TestFailoverAndRestore(t *testing.T) {
	f := newFleet(t, 6, "--session-timeout", "6s")
	f.writeAtOnce(traffic(simulate.Options{Seed: 4, Rate: 200, Start: time.Now().Add(-28 * 24 * time.Hour), Warmup: 28*24*time.Hour - time.Hour}))
	first := f.add("")
	f.drain()
	revoked := func(s *testpeer.Server, name string, since time.Time) time.Duration {
		f.write(wave(name, time.Now()), 0, 1, 2, 3, 4, 5)
		testkit.Eventually(t, "the wave is contained", func() bool { return s.Metric(`resetguard_detector_commands_total{type="revoke_tokens"}`) > 0 })
		return time.Since(since).Round(100 * time.Millisecond)
	}
	first.Stop()
	started := time.Now()
	testkit.Check(first.Start())
	t.Logf("restart with its disk: first command after %s", revoked(first, "a", started))

	first.Stop()
	started, second := time.Now(), f.add("")
	t.Logf("start with an empty disk: first command after %s", revoked(second, "bb", started))

	testkit.Check(first.Start())
	testkit.Check(first.AwaitReady())
	testkit.Eventually(t, "the tasks are shared", func() bool { return first.Metric("resetguard_detector_task_running") == 4 })
	owner, other := first, second
	if second.Metric(`resetguard_detector_task_running{task="correlate-0"}`) == 1 {
		owner, other = second, first
	}
	before := other.Metric(`resetguard_detector_commands_total{type="revoke_tokens"}`)
	owner.Kill()
	started = time.Now()
	f.write(wave("ccc", time.Now()), 0, 1, 2, 3, 4, 5)
	testkit.Eventually(t, "the survivor contains a wave", func() bool {
		return other.Metric(`resetguard_detector_commands_total{type="revoke_tokens"}`) > before
	})
	t.Logf("kill -9 of the correlator's owner: first command after %s", time.Since(started).Round(100*time.Millisecond))
}
