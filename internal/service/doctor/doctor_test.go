package doctor_test

import (
	"context"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/service/doctor"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const password = "hunter2-hunter2-hunter2-hunter2"

// site is a broker with ACLs, its topics, and keys. Its settings start as the administrator's.
type site struct {
	*testing.T
	settings service.Settings
	options  doctor.Options
	broker   *kfake.Cluster
	cluster  *kafka.Cluster
	ring     *keys.Ring
}

func newSite(t *testing.T, options ...kfake.Opt) *site {
	t.Parallel()
	s := &site{T: t, settings: service.DefaultSettings(), options: doctor.Options{Limit: time.Minute, Patience: time.Minute}}
	s.broker = testkit.Must(kfake.NewCluster(append(options, kfake.NumBrokers(1), kfake.EnableSASL(), kfake.EnableACLs(), kfake.Superuser("PLAIN", "admin", password))...))
	t.Cleanup(s.broker.Close)
	s.settings.DataDir, s.settings.HTTP.Listen = t.TempDir(), "127.0.0.1:0"
	s.settings.Kafka.Brokers, s.settings.Kafka.Partitions = s.broker.ListenAddrs(), 1
	s.settings.Kafka.Security = kafka.Security{SASL: "plain", User: "admin", Password: password}
	s.cluster = testkit.Must(kafka.NewCluster(s.settings.Kafka, testkit.Quiet))
	testkit.Must(s.cluster.CreateTopics(t.Context()))
	s.ring = testkit.Must(keys.Open(t.Context(), s.settings.Keys, s.settings.DataDir, testkit.Quiet))
	t.Cleanup(func() { testkit.Succeed(t, s.ring.Close()) })
	return s
}

type report []doctor.Result

func (r report) String() (text string) {
	for _, result := range r {
		text += result.String() + "\n"
	}
	return text
}

func (r report) faults() report {
	return slices.DeleteFunc(slices.Clone(r), func(r doctor.Result) bool { return r.Status != doctor.Fault })
}

func (s *site) examine() report {
	s.Helper()
	r := report(testkit.Must(doctor.Examine(s.Context(), s.settings, s.options)))
	for _, result := range r {
		if bad := result.Status == doctor.Fault || result.Status == doctor.Warning; bad && result.Mend == "" || strings.Contains(result.String(), password) {
			s.Errorf("this has no mend, or shows the password: %s", result)
		}
	}
	return r
}

// expect takes a pattern for each fault in turn, which is matched against it and its mend as one line.
func (s *site) expect(patterns ...string) report {
	s.Helper()
	r := s.examine()
	if !slices.EqualFunc(r.faults(), patterns, func(r doctor.Result, pattern string) bool {
		return regexp.MustCompile(pattern).MatchString(r.Check + ": " + r.Found + " => " + r.Mend)
	}) {
		s.Fatalf("want the faults %q, got\n%s", patterns, r)
	}
	return r
}

// begin writes records in a transaction that it leaves open.
func (s *site) begin(id string, records ...*kgo.Record) *kgo.Client {
	client := testkit.Must(s.cluster.Client(kgo.TransactionalID(id), kgo.TransactionTimeout(10*time.Minute)))
	s.Cleanup(client.Close)
	testkit.Succeed(s, client.BeginTransaction())
	testkit.Succeed(s, kafka.Produce(s.Context(), client, records...))
	return client
}

// answer publishes a canary as would a detector whose clock is off by some time.
func (s *site) answer(off time.Duration) {
	now := time.Now().Add(off)
	record := testkit.Must(command.Record(s.Context(), s.cluster, s.ring, &schemas.Command{
		ID: "canary-1", Type: schemas.Canary, Time: now, ExpiresAt: now.Add(time.Minute), Finding: "canary", Reason: command.CanaryReason(s.ring),
	}))
	record.Headers = append(record.Headers, kgo.RecordHeader{Key: schemas.CanaryMark})
	testkit.Succeed(s, s.begin("stand-in", record).EndTransaction(s.Context(), kgo.TryCommit))
}

func TestAnOpenTransactionIsNamedAsWhatStallsTheDetector(t *testing.T) {
	s := newSite(t)
	s.settings.Roles, s.settings.CanaryEvery = []string{"gate", "detector"}, 100*time.Millisecond
	other := s.begin("billing-export", &kgo.Record{Topic: s.cluster.Name(schemas.TopicEvents)})
	producer, _, err := other.ProducerID(t.Context())
	testkit.Succeed(t, err)

	running := testkit.Must(service.Open(t.Context(), s.settings, testkit.Quiet))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- running.Run(ctx) }()
	defer func() { stop(); testkit.Succeed(t, <-ended) }()
	testkit.EventuallySucceeds(t, running.Ready)

	s.options.Patience = 300 * time.Millisecond
	s.expect(
		fmt.Sprintf(`transactions: resetguard.events.v1 partition 0 is held at offset 0 .* producer %d \(transactional id "billing-export"\).* => .*--start-offset 0`, producer),
		"canary: there is none .* => mend the failure under transactions")

	testkit.Succeed(t, other.EndTransaction(t.Context(), kgo.TryAbort))
	s.options.Patience = time.Minute
	testkit.Eventually(t, "all is well", func() bool { return len(s.examine().faults()) == 0 })
	if r := s.expect().String(); !strings.Contains(r, "ok       canary") || !strings.Contains(r, "ok       clocks") {
		t.Error(r)
	}
}

func TestATransactionThatEndsWhileItIsWatchedIsNoFault(t *testing.T) {
	s := newSite(t)
	s.answer(0)
	other := s.begin("busy", &kgo.Record{Topic: s.cluster.Name(schemas.TopicEvents)})
	seen := s.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.ListOffsets}, Topic: s.cluster.Name(schemas.TopicEvents), Observe: true, Count: -1})
	s.options.Patience = 20 * time.Second
	go func() {
		testkit.Await(func() bool { return seen.Hits() >= 2 })
		testkit.Check(other.EndTransaction(context.Background(), kgo.TryCommit))
	}()
	s.expect()
}

// printedACLs returns what "topics acls" grants a role, but for the rights given as "Operation name".
func printedACLs(role string, but ...string) kfake.Opt {
	var printed strings.Builder
	service.WriteACLs(&printed, schemas.DefaultTopicPrefix)
	var acls []kfake.ACL
	for line := range strings.Lines(printed.String()) {
		if !strings.Contains(line, "User:resetguard-"+role+" ") {
			continue
		}
		acl := kfake.ACL{Allow: true, Pattern: kmsg.ACLResourcePatternTypeLiteral}
		if strings.Contains(line, "prefixed") {
			acl.Pattern = kmsg.ACLResourcePatternTypePrefixed
		}
		for _, operation := range regexp.MustCompile(`--operation (\S+)`).FindAllStringSubmatch(line, -1) {
			for _, resource := range regexp.MustCompile(`--(topic|group|transactional-id) (\S+)`).FindAllStringSubmatch(line, -1) {
				acl.Operation, acl.Resource, acl.Name = testkit.Must(kmsg.ParseACLOperation(operation[1])), testkit.Must(kmsg.ParseACLResourceType(resource[1])), resource[2]
				if !slices.Contains(but, operation[1]+" "+acl.Name) {
					acls = append(acls, acl)
				}
			}
		}
	}
	return kfake.User("PLAIN", role, password, acls...)
}

func TestThePrintedACLsPassAndEachOneLackingIsNamed(t *testing.T) {
	for _, c := range []struct {
		role, lacks string
		want        []string
	}{
		{role: "gate"}, {role: "detector"}, {role: "ingest"}, {role: "responder"}, {role: "audit"}, {role: "console"},
		{"gate", "Read resetguard.commands.v1", []string{
			"acls: gate may not read resetguard.commands.v1 => .*--operation Read --topic resetguard.commands.v1", "canary: this principal may not read resetguard.commands.v1",
		}},
		{"gate", "Write resetguard.events.v1", []string{"acls: gate may not write resetguard.events.v1 => .*--operation Write"}},
		{"detector", "Read resetguard.detector", []string{"acls: detector may not use the group resetguard.detector => .*--operation Read .*--group resetguard.detector"}},
		{"responder", "Write resetguard.responder", []string{"acls: responder may not use the transactional id resetguard.responder"}},
		{"console", "Describe resetguard.detector", []string{"acls: console may not use the group resetguard.detector => .*--operation Describe"}},
	} {
		t.Run(c.role+" "+c.lacks, func(t *testing.T) {
			s := newSite(t, printedACLs(c.role, c.lacks))
			s.answer(0)
			s.settings.Roles, s.settings.Kafka.Security.User = []string{c.role}, c.role
			if r := s.expect(c.want...).String(); strings.Contains(r, "warning") {
				t.Error(r)
			}
		})
	}
}

func TestWhereABrokerListsNoRightsAReadIsTriedAndAWriteLeftOpen(t *testing.T) {
	versions := kversion.Stable()
	versions.SetMaxKeyVersion(kmsg.Metadata.Int16(), 7) // the last without authorized operations
	s := newSite(t, printedACLs("gate", "Read resetguard.internal.learned.v1"), kfake.MaxVersions(versions))
	s.settings.Roles, s.settings.Kafka.Security.User, s.settings.CanaryEvery = []string{"gate"}, "gate", 0
	r := s.expect("acls: gate may not read resetguard.internal.learned.v1 =>").String()
	if !strings.Contains(r, "do not say whether gate may write") || strings.Contains(r, "whether gate may read") {
		t.Error(r)
	}
}

func TestItOnlyReads(t *testing.T) {
	s := newSite(t)
	s.answer(0)
	files := func() (list []string) {
		testkit.Succeed(t, filepath.WalkDir(s.settings.DataDir, func(path string, entry fs.DirEntry, err error) error {
			list = append(list, fmt.Sprint(path, testkit.Must(entry.Info()).ModTime()))
			return err
		}))
		return list
	}
	before := files()
	harmless := []kmsg.Key{
		kmsg.ApiVersions, kmsg.SASLHandshake, kmsg.SASLAuthenticate, kmsg.Metadata, kmsg.Fetch, kmsg.ListOffsets, kmsg.OffsetForLeaderEpoch,
		kmsg.DescribeConfigs, kmsg.DescribeGroups, kmsg.DescribeTransactions,
	}
	s.broker.Control(func(r kmsg.Request) (kmsg.Response, error, bool) {
		if m, ok := r.(*kmsg.MetadataRequest); !slices.Contains(harmless, kmsg.Key(r.Key())) || ok && m.AllowAutoTopicCreation {
			t.Errorf("it sent %s", kmsg.NameForKey(r.Key()))
		}
		return nil, nil, false
	})
	s.expect()
	s.settings.DataDir, s.settings.Kafka.Prefix = filepath.Join(s.settings.DataDir, "new"), "new."
	if r := s.examine().faults().String(); !strings.Contains(r, "missing: new.events.v1, ") || !strings.Contains(r, "there are no keys") {
		t.Error(r)
	}
	s.settings.DataDir = filepath.Dir(s.settings.DataDir)
	testkit.Equal(t, files(), before)
}

func TestTheCanaryShowsItsAgeAndTheClocks(t *testing.T) {
	s := newSite(t)
	s.expect("canary: there is none .* => see that a gate and a detector run")
	s.answer(-2 * time.Minute)
	s.expect(`canary: the latest came back 2m\d+s ago`, `clocks: the detector's clock is 2m\d+s behind the broker's`)
	s.answer(time.Hour)
	s.expect("canary: the latest is dated .* from now", "clocks: the detector's clock is .* ahead of the broker's")

	s.answer(0)
	flood := make([]*kgo.Record, 1000)
	for i := range flood {
		flood[i] = &kgo.Record{Topic: s.cluster.Name(schemas.TopicCommands), Value: []byte(`{"type":"canary"}`)}
	}
	testkit.Succeed(t, s.begin("flood", flood...).EndTransaction(t.Context(), kgo.TryCommit))
	s.expect()

	s.settings.Keys.Dir = t.TempDir()
	testkit.Succeed(t, testkit.Must(keys.Open(t.Context(), s.settings.Keys, "", testkit.Quiet)).Close())
	s.expect("canary: the latest does not verify .* => .*the same --keys-dir")
	s.settings.CanaryEvery = 0
	s.expect()
}

func TestOnlyTheKeysThatTheRolesSignWithAreNeeded(t *testing.T) {
	s := newSite(t)
	s.answer(0)
	file := func(p keys.Purpose) string {
		return filepath.Join(s.settings.DataDir, "keys", testkit.Must(s.ring.Signer(p)).KeyID()+".pem")
	}
	testkit.Succeed(t, os.Rename(file(keys.Audit), file(keys.Token)))
	s.expect("keys: the token key cannot sign: the private half .* is not the one", "keys: the audit key cannot sign: .*no such file")
	s.settings.Roles = []string{"detector"}
	s.expect()
}

func TestSettingsAndTopicsAreJudged(t *testing.T) {
	s := newSite(t)
	s.answer(0)
	admin := kadm.NewClient(testkit.Must(s.cluster.Client()))
	defer admin.Close()
	testkit.Must(admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: "retention.bytes", Value: new("1")}}, s.cluster.Name(schemas.TopicEvents)))
	s.settings.Audit.Retention, s.options.Misses = time.Hour, []config.Miss{{Name: "RESETGUARD_SHADOWW", Meant: "RESETGUARD_SHADOW"}}
	s.expect("settings: audit-retention", "settings: the variable RESETGUARD_SHADOWW .* => use RESETGUARD_SHADOW,", "topics: resetguard.events.v1 has retention.bytes=1.* => set retention.bytes=-1")

	s.settings.Audit, s.settings.Roles, s.options.Misses = service.DefaultSettings().Audit, []string{"responder"}, nil
	s.expect() // it does not use that topic
}

func TestServersThatNeverAnswerAreFaultsAndHideNoOtherCheck(t *testing.T) {
	s := newSite(t)
	silent := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	address := silent.Addr().String()
	s.settings.Kafka.Brokers, s.settings.Gate.RedisURL, s.settings.Responder.SlackURL = []string{address}, "redis://:"+password+"@"+address, "http://"+address+"/"+password
	s.withPortal(address)
	s.options.Limit = 500 * time.Millisecond
	if r := s.expect("^brokers", "^redis", "^connectors", "^mail").String(); !strings.Contains(r, "skipped  acls") || !strings.Contains(r, "ok       keys") {
		t.Error(r)
	}
}
