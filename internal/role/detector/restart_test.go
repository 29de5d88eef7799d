//go:build integration

package detector

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

var kills = flag.Int("kills", 3, "how many times to kill the service on its embedded broker")

func TestKilledUnderTrafficOnTheEmbeddedBrokerItIsSoonReadyAgain(t *testing.T) {
	dir, binary, broker := t.TempDir(), os.Getenv("RESETGUARD_TEST_BINARY"), testpeer.FreeAddr()
	if binary == "" {
		binary = testkit.Must(testpeer.Build(dir))
	}
	server := testpeer.NewServer(binary, filepath.Join(dir, "data"), "--embedded-listen", broker)
	server.Launch(t)
	s := newSite(t, broker, schemas.DefaultTopicPrefix, 6)

	ctx, stop := context.WithCancel(t.Context())
	var writing sync.WaitGroup
	defer writing.Wait()
	defer stop()
	writer := testkit.Must(s.Client())
	defer writer.Close()
	writing.Go(func() {
		for i := 0; sleep.For(ctx, 5*time.Millisecond); i++ {
			writer.TryProduce(ctx, &kgo.Record{Topic: s.Name(schemas.TopicEvents), Value: fmt.Appendf(nil,
				`{"id":"%d","type":%q,"time":%q,"account":"u%d","ip":"198.18.%d.1","device":"d%[4]d"}`,
				i, []string{"login.succeeded", "reset.requested"}[i%2], time.Now().Format(time.RFC3339Nano), i/2, i%200)}, nil)
		}
	})

	var slowest time.Duration
	for i := range *kills {
		testkit.Eventually(t, "events reach the correlator", func() bool {
			return server.Metric(`resetguard_detector_commit_seconds_count{stage="correlate"}`) > 2
		})
		time.Sleep(rand.N(200 * time.Millisecond))
		server.Kill()
		started := time.Now()
		testkit.Check(server.Start())
		testkit.Succeed(t, server.AwaitReady())
		if slowest = max(slowest, time.Since(started)); slowest > 10*time.Second {
			t.Fatalf("restart %d took %s:\n%s", i+1, slowest, server.Log())
		}
	}
	stop()
	writing.Wait()
	writer.Close()
	s.drain()
	got := s.ledger()
	for id, n := range got.observed {
		if n != 1 {
			t.Fatalf("%s was counted %d times", id, n)
		}
	}
	written := map[string]bool{}
	for _, record := range s.read(schemas.TopicEvents) {
		if string(record.Key) != schemas.CanaryMark {
			written[string(record.Value)] = true
		}
	}
	if len(got.routed) != len(written) {
		t.Errorf("%d of %d events were routed", len(got.routed), len(written))
	}
	t.Logf("%d kills, %d events; the slowest restart took %s", *kills, len(got.routed), slowest.Round(10*time.Millisecond))
}
