package kafka

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/testkit"
)

// transcript is text that one goroutine writes while another reads.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *transcript) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *transcript) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *transcript) await(t *testing.T, want string) {
	t.Helper()
	if !testkit.Await(func() bool { return strings.Contains(l.String(), want) }) {
		t.Fatalf("no %q in:\n%s", want, l)
	}
}

// site is a broker with the topic t, of one partition.
type site struct {
	*testing.T
	*Cluster
	broker       *kfake.Cluster
	logged, read transcript
}

func newSite(t *testing.T, brokers int) *site {
	t.Parallel()
	s := &site{T: t, broker: testkit.Must(kfake.NewCluster(kfake.NumBrokers(brokers), kfake.SeedTopics(1, "t")))}
	t.Cleanup(s.broker.Close)
	settings := DefaultSettings()
	settings.Brokers = s.broker.ListenAddrs()
	s.Cluster = testkit.Must(NewCluster(settings, slog.New(slog.NewTextHandler(&s.logged, nil))))
	return s
}

// send writes each value as a batch of its own.
func (s *site) send(values ...string) {
	client := testkit.Must(s.Client())
	defer client.Close()
	for _, value := range values {
		testkit.Succeed(s.T, Produce(s.Context(), client, &kgo.Record{Topic: "t", Value: []byte(value)}))
	}
}

// follow writes to s.read what a follower is given, until the test ends.
func (s *site) follow(topic string, from Position) {
	var following sync.WaitGroup
	s.Cleanup(following.Wait)
	following.Go(func() {
		caughtUp := false
		err := s.Follow(s.Context(), topic, from, func(b Batch) error {
			for _, gap := range b.Gaps {
				fmt.Fprintf(&s.read, "(%s) ", gap.Describe(topic))
			}
			for _, record := range b.Records {
				fmt.Fprintf(&s.read, "%s ", record.Value)
			}
			if b.CaughtUp && !caughtUp {
				caughtUp = true
				fmt.Fprint(&s.read, "| ")
			}
			return nil
		})
		if err != nil {
			s.Error(err)
		}
	})
}

// withhold fails every fetch until the function that it returns is called.
func (s *site) withhold() func() {
	return s.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.OffsetNotAvailable, Count: -1}).Remove
}

func TestRetentionUnderARunningReaderIsAGapEvenIfNothingFollows(t *testing.T) {
	s := newSite(t, 1)
	s.send("a")
	s.follow("t", Position{})
	s.read.await(t, "a | ")
	release := s.withhold()
	s.send("b", "c")
	testkit.Succeed(t, s.broker.DeleteRecords("t", 0, 3))
	release()
	const gap = "Kafka dropped offsets 1 to 2 of t/0 before they were read"
	s.read.await(t, gap)
	s.logged.await(t, gap)
	s.send("d")
	s.read.await(t, "a | ("+gap+") d ")
}

func TestAReaderCatchesUpThoughItsGoalWasDropped(t *testing.T) {
	s := newSite(t, 1)
	s.send("a", "b")
	var gaps []Gap
	release := s.withhold()
	testkit.Succeed(t, s.Follow(t.Context(), "t", Position{}, func(b Batch) error {
		if gaps = append(gaps, b.Gaps...); b.CaughtUp {
			return ErrStop
		}
		defer release()
		return s.broker.DeleteRecords("t", 0, 2)
	}))
	testkit.Equal(t, gaps, []Gap{{Dropped, 0, 0, 2}})
}

func TestAStoredPositionIsComparedWithTheLog(t *testing.T) {
	for want, change := range map[string]func(*Position){
		"b c | ": func(p *Position) { *p = Position{} },
		"c | ":   func(p *Position) { p.Next[0] = 2 },
		"(Kafka dropped offsets 0 to 0 of t/0 before they were read) b c | ":                                   func(p *Position) { p.Next[0] = 0 },
		"(Kafka lost offsets 3 to 8 of t/0 after they were read, and perhaps later ones that were not) b c | ": func(p *Position) { p.Next[0] = 9 },
		"(the topic t was replaced; what had not been read of the old one is lost) b c | ":                     func(p *Position) { p.TopicID = "earlier" },
	} {
		t.Run("", func(t *testing.T) {
			s := newSite(t, 1)
			s.send("a", "b", "c")
			from := testkit.Must(s.PositionAt(t.Context(), "t", time.Now()))
			testkit.Succeed(t, s.broker.DeleteRecords("t", 0, 1))
			change(&from)
			s.follow("t", from)
			s.read.await(t, "|")
			testkit.Equal(t, s.read.String(), want)
		})
	}
}

func TestANewLeaderWithAShorterLogIsAGap(t *testing.T) {
	s := newSite(t, 2)
	s.send("a", "b", "c")
	s.follow("t", Position{})
	s.read.await(t, "a b c | ")
	s.broker.ControlKey(kmsg.OffsetForLeaderEpoch.Int16(), func(r kmsg.Request) (kmsg.Response, error, bool) {
		answer := r.(*kmsg.OffsetForLeaderEpochRequest).ResponseKind().(*kmsg.OffsetForLeaderEpochResponse)
		answer.Topics = []kmsg.OffsetForLeaderEpochResponseTopic{{Topic: "t", Partitions: []kmsg.OffsetForLeaderEpochResponseTopicPartition{{EndOffset: 1}}}}
		return answer, nil, true
	})
	testkit.Succeed(t, s.broker.MoveTopicPartition("t", 0, 1-s.broker.LeaderFor("t", 0)))
	s.read.await(t, "a b c | (Kafka lost offsets 1 to 2 of t/0 after they were read, and perhaps later ones that were not) b c ")
}

func TestABatchTooLargeToDecompressIsSkippedAsAGap(t *testing.T) {
	s := newSite(t, 1)
	s.send("a", strings.Repeat("x", 500_000), "c")
	s.options = append(s.options, kgo.MaxDecompressBatchBytes(100_000))
	s.follow("t", Position{})
	s.read.await(t, "|")
	// The gap comes in the batch of a, or after it.
	before, after, told := strings.Cut(s.read.String(), "(offsets 1 to 1 of t/0 were skipped, since their batch is too large to decompress) ")
	testkit.Equal(t, fmt.Sprint(before+after, told), "a c | true")
}

func TestAReaderSaysThatItWaitsForItsTopic(t *testing.T) {
	s := newSite(t, 1)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- s.ReadAll(ctx, "missing", nil) }()
	const want = "the brokers to serve the topic (UNKNOWN_TOPIC_OR_PARTITION"
	s.logged.await(t, `topic=missing for="`+want)
	cancel()
	if err := <-ended; err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v", err)
	}
}

func TestAReaderSaysWhichOffsetsItWaitsFor(t *testing.T) {
	s := newSite(t, 1)
	s.patience = 200 * time.Millisecond
	s.send("a", "b")
	release := s.withhold()
	s.follow("t", Position{})
	s.logged.await(t, "offsets 0 to 1 of partition 0")
	release()
	s.read.await(t, "a b | ")
}

func TestAReaderSaysThatATransactionHoldsItBack(t *testing.T) {
	s := newSite(t, 1)
	s.patience = 50 * time.Millisecond
	other := testkit.Must(s.Client(kgo.TransactionalID("other")))
	defer other.Close()
	testkit.Succeed(t, other.BeginTransaction())
	testkit.Succeed(t, Produce(t.Context(), other, &kgo.Record{Topic: "t"}))
	s.follow("t", Position{})
	s.logged.await(t, "a transaction that is open at offset 0 of partition 0")
}
