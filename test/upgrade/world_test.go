package upgrade

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// The fixture was recorded from this world, so a change here needs "make fixtures".
const (
	partitions    = 2
	resetsPerHour = 12
	apiKey        = "the-platform-key-for-tests"
	hookSecret    = "the-webhook-secret-for-tests"
)

var (
	quiet = slog.New(slog.DiscardHandler)
	// carrier is the NAT behind which everyone with an even number lives.
	carrier = netip.MustParsePrefix("100.64.7.7/32")
)

// person is the nth account holder, on their usual device and network.
func person(n int) gateclient.Request {
	r := gateclient.Request{Account: fmt.Sprint("u", n), Email: fmt.Sprintf("u%d@example.com", n), Holdings: gateclient.Holdings{Factors: []string{"totp"}}}
	r.IP, r.Device = fmt.Sprintf("%d.%d.1.9", 20+n%50, n/50), fmt.Sprint("device-of-", n)
	r.UserAgent = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) Chrome/126.0"
	if n%2 == 0 {
		r.IP = carrier.Addr().String()
	}
	return r
}

// bot asks for the nth account from one of a botnet's three devices, and a network used for nothing else.
func bot(botnet, n int) gateclient.Request {
	r := person(n)
	r.IP, r.Device = fmt.Sprintf("%d.%d.2.9", 130+n%30, n/30), fmt.Sprintf("bot-%d-%d", botnet, n%3)
	return r
}

// event is a canonical event as a platform writes it.
type event struct {
	gateclient.Visitor
	ID      string            `json:"id"`
	Type    schemas.EventType `json:"type"`
	Time    time.Time         `json:"time"`
	Account string            `json:"account"`
	Email   string            `json:"email"`
	JTI     string            `json:"jti,omitempty"`
}

func eventOf(kind schemas.EventType, r gateclient.Request, at time.Time) event {
	return event{Visitor: r.Visitor, ID: fmt.Sprint(kind, "-", r.Account, "-", at.UnixMilli()), Type: kind, Time: at, Account: r.Account, Email: r.Email}
}

// reset is a request, and the token that a platform issued for it.
func reset(r gateclient.Request, jti string, at time.Time) []event {
	issued := eventOf(schemas.TokenIssued, r, at)
	issued.JTI = jti
	return []event{eventOf(schemas.ResetRequested, r, at), issued}
}

// topics reads and writes one deployment's topics, which are named without their prefix.
type topics struct {
	*kafka.Cluster
	t              *testing.T
	broker, prefix string
}

func openTopics(t *testing.T, broker, prefix string) topics {
	s := kafka.DefaultSettings()
	s.Brokers, s.Prefix, s.Partitions = []string{broker}, prefix, partitions
	return topics{testkit.Must(kafka.NewCluster(s, quiet)), t, broker, prefix}
}

// emptyTopics starts an embedded broker until the test ends.
func emptyTopics(t *testing.T) topics {
	broker := testkit.Must(kafka.StartEmbedded("127.0.0.1:0", ""))
	t.Cleanup(broker.Close)
	k := openTopics(t, broker.Addr(), schemas.DefaultTopicPrefix)
	testkit.Succeed(t, k.EnsureTopics(t.Context()))
	return k
}

func (k topics) publish(events ...event) {
	var records []*kgo.Record
	for _, e := range events {
		records = append(records, &kgo.Record{Topic: k.Name(schemas.TopicEvents), Key: []byte(e.Account), Value: testkit.Must(json.Marshal(e))})
	}
	k.produce(records...)
}

func (k topics) produce(records ...*kgo.Record) {
	client := testkit.Must(k.Client())
	defer client.Close()
	testkit.Succeed(k.t, client.ProduceSync(k.t.Context(), records...).FirstErr())
}

func (k topics) idOf(topic string) string {
	admin := kadm.NewClient(testkit.Must(k.Client()))
	defer admin.Close()
	return testkit.Must(admin.ListTopics(k.t.Context(), k.Name(topic)))[k.Name(topic)].ID.String()
}

func (k topics) records(topic string) (all []*kgo.Record) {
	testkit.Succeed(k.t, k.ReadAll(k.t.Context(), k.Name(topic), func(r *kgo.Record) error {
		all = append(all, r)
		return nil
	}))
	return all
}

// latest returns the value that a key has in a compacted topic, or nil.
func (k topics) latest(topic, key string) (value []byte) {
	for _, r := range k.records(topic) {
		if string(r.Key) == key {
			value = r.Value
		}
	}
	return value
}

func decoded[T any](k topics, topic string) (all []T) {
	for _, r := range k.records(topic) {
		var v T
		testkit.Succeed(k.t, json.Unmarshal(r.Value, &v))
		all = append(all, v)
	}
	return all
}

// awaitRevocation waits for a command that revokes the token, and returns the finding behind it.
func (k topics) awaitRevocation(jti string) (finding string) {
	k.t.Helper()
	testkit.Eventually(k.t, "a command revokes "+jti, func() bool {
		return slices.ContainsFunc(decoded[schemas.Command](k, schemas.TopicCommands), func(c schemas.Command) bool {
			finding = c.Finding
			return c.Type == schemas.RevokeTokens && slices.Contains(c.JTIs, jti)
		})
	})
	return finding
}

// ocsfAlert is what the tests need of an alert.
type ocsfAlert struct {
	Activity string `json:"activity_name"`
	Finding  struct {
		UID string `json:"uid"`
	} `json:"finding_info"`
}

// alertsOf returns what each of a finding's alerts did: Create, Update or Close.
func (k topics) alertsOf(finding string) (activities []string) {
	for _, a := range decoded[ocsfAlert](k, schemas.TopicAlerts) {
		if a.Finding.UID == finding {
			activities = append(activities, a.Activity)
		}
	}
	return activities
}
