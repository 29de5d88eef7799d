package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

// A campaign is waveSize requests from one device on as many networks, wavePace apart. That is what is revoked at once.
const (
	waveSize = 10
	wavePace = 5 * time.Millisecond
	// leastContained is the fewest accounts that are ever contained: a wave may be taken for more of the last one.
	leastContained = 2
)

// site is a gate and a detector, each in its own process.
type site struct {
	cluster *kafka.Cluster
	gate    *gateclient.Client
	waves   int
}

func (b bench) latency(ctx context.Context, fullLoad float64) error {
	ctx, stop := context.WithTimeout(ctx, 15*time.Minute)
	defer stop()
	cluster, err := testpeer.Cluster(ctx, b.broker, "latency.", partitions)
	if err != nil {
		return err
	}
	var server *testpeer.Server
	for _, role := range []string{"detector", "gate"} {
		server = testpeer.NewServer(b.binary, filepath.Join(b.dir, role), "--roles", role, "--brokers", b.broker,
			"--topic-prefix", "latency.", "--keys-dir", filepath.Join(b.dir, "keys"))
		if err := server.Start(); err != nil {
			return err
		}
		defer server.Kill()
		if err := server.AwaitReady(); err != nil {
			return err
		}
	}
	key, err := os.ReadFile(filepath.Join(server.Dir, "api-key"))
	if err != nil {
		return err
	}
	s := &site{cluster: cluster, gate: gateclient.New(server.URL, strings.TrimSpace(string(key)), nil)}
	for _, load := range []float64{0, fullLoad / 2} {
		if err := s.measureAt(ctx, load); err != nil {
			return err
		}
	}
	return nil
}

func (s *site) measureAt(ctx context.Context, load float64) error {
	loading, stop := context.WithCancel(ctx)
	achieved := make(chan float64, 1)
	go func() { achieved <- background(loading, s.cluster, load) }()
	contained, err1 := percentiles(func() (time.Duration, error) { return s.wave(ctx) })
	trip, err2 := s.roundTrips(ctx)
	stop()
	fmt.Printf("%6.0f events a second: tipping request to refusal %s; the broker's transactional round trip %s\n", <-achieved, contained, trip)
	return errors.Join(err1, err2)
}

// percentiles leaves out a few samples first, while connections open.
func percentiles(sample func() (time.Duration, error)) (string, error) {
	const warmUp = 3
	took := make([]time.Duration, warmUp+*campaigns)
	for i := range took {
		var err error
		if took[i], err = sample(); err != nil {
			return "", err
		}
	}
	took = slices.Sorted(slices.Values(took[warmUp:]))
	at := func(percent int) int64 { return took[(len(took)*percent+99)/100-1].Milliseconds() }
	return fmt.Sprintf("p50 %d ms, p99 %d ms", at(50), at(99)), nil
}

// wave plays one campaign. The clock starts at the earliest request that could tip it.
func (s *site) wave(ctx context.Context) (time.Duration, error) {
	s.waves++
	victim := func(n int) string { return fmt.Sprintf("victim-%d-%d", s.waves, n) }
	var logins []map[string]any
	for n := range waveSize {
		logins = append(logins, map[string]any{
			"id": victim(n), "type": schemas.LoginSucceeded, "time": time.Now(), "account": victim(n), "device": victim(n), "ip": fmt.Sprintf("10.%d.%d.1", s.waves%256, n),
		})
	}
	if err := s.gate.SendEvents(ctx, logins); err != nil {
		return 0, err
	}
	var token string
	var tipping time.Time
	for n := range waveSize {
		sleep.For(ctx, wavePace)
		if n == leastContained-1 {
			tipping = time.Now()
		}
		answer, err := s.gate.Request(ctx, gateclient.Request{
			Account: victim(n), Holdings: gateclient.Holdings{Factors: []string{"totp"}}, Proof: &gateclient.Proof{Type: "captcha", ID: victim(n), Subject: victim(n), Time: time.Now()},
			Visitor: gateclient.Visitor{IP: fmt.Sprintf("%d.%d.0.9", 20+s.waves%80, s.waves/80*waveSize+n), Device: fmt.Sprint("bot-", s.waves)},
		}, "")
		if err != nil {
			return 0, err
		} else if n == 0 {
			token = answer.Token
		}
	}
	for time.Since(tipping) < time.Minute && sleep.For(ctx, 2*time.Millisecond) {
		if standing, err := s.gate.Inspect(ctx, gateclient.Question{Token: token}); err != nil || standing.State == "revoked" {
			return time.Since(tipping), err
		}
	}
	return 0, errors.New("a campaign was not contained")
}

// roundTrips times a transaction of one record, from its start until a reader of committed records has it.
func (s *site) roundTrips(ctx context.Context) (string, error) {
	topic := s.cluster.Name(schemas.TopicAlerts)
	client, err := s.cluster.Client(kgo.TransactionalID("round-trip"), kgo.ConsumeTopics(topic), kgo.FetchIsolationLevel(kgo.ReadCommitted()), kgo.ProducerLinger(0))
	if err != nil {
		return "", err
	}
	defer client.Close()
	return percentiles(func() (time.Duration, error) {
		sleep.For(ctx, 30*time.Millisecond)
		started := time.Now()
		value := started.String()
		err := errors.Join(client.BeginTransaction(),
			client.ProduceSync(ctx, &kgo.Record{Topic: topic, Value: []byte(value)}).FirstErr(), client.EndTransaction(ctx, kgo.TryCommit))
		for seen := false; err == nil && !seen; {
			fetched := client.PollFetches(ctx)
			seen, err = slices.ContainsFunc(fetched.Records(), func(r *kgo.Record) bool { return string(r.Value) == value }), fetched.Err()
		}
		return time.Since(started), err
	})
}

// background sends ordinary traffic until ctx ends, and returns the rate it reached.
func background(ctx context.Context, cluster *kafka.Cluster, perSecond float64) float64 {
	const people = 200_000
	client, err := cluster.Client(kgo.ProducerLinger(10 * time.Millisecond))
	if err != nil {
		return 0
	}
	defer client.Close()
	started, sent, topic := time.Now(), 0, cluster.Name(schemas.TopicEvents)
	for sleep.For(ctx, 5*time.Millisecond) {
		now := time.Now().UTC().Format(time.RFC3339Nano)
		for due := int(perSecond * time.Since(started).Seconds()); sent < due && ctx.Err() == nil; sent++ {
			// Everyone logs in from home first; from then on one event in ten is a reset request.
			kind, n := schemas.LoginSucceeded, sent%people
			if sent >= people && (sent+sent/people)%10 == 0 {
				kind = schemas.ResetRequested
			}
			value := fmt.Appendf(nil, `{"id":"e%d","type":%q,"time":%q,"account":"u%d","device":"d%[4]d","ip":"%d.%d.%d.1"}`, sent, kind, now, n, 130+n%30, n/30%256, n/7680)
			client.Produce(context.WithoutCancel(ctx), &kgo.Record{Topic: topic, Value: value}, nil)
		}
	}
	return float64(sent) / time.Since(started).Seconds()
}
