//go:build integration

package upgrade

import (
	"archive/tar"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service/demo/site"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

var update = flag.Bool("update", false, "replace "+committed+" with the new recording, if it passes")

// TestAFreshRecording is the fixture's generator.
func TestAFreshRecording(t *testing.T) {
	archive := filepath.Join(t.TempDir(), "release-1.tar.gz")
	recordRelease1(t, archive)
	passed := t.Run("check", func(t *testing.T) {
		checkStores(t, archive)
		checkRedisLedger(t, archive)
	})
	if passed && *update {
		testkit.Succeed(t, os.WriteFile(committed, testkit.Must(os.ReadFile(archive)), 0o644))
	}
}

func TestTodayReadsRelease1sRedis(t *testing.T) { checkRedisLedger(t, committed) }

func checkRedisLedger(t *testing.T, archive string) {
	f, k := unpack(t, archive, "redis.json"), emptyTopics(t)
	g, _ := f.gate(k, f.restoreRedis())
	checkLedger(t, g, f.Redis)
	checkOutbox(t, k, f.Redis)
}

// restoreRedis starts a server with the recorded keys, each with the time that it had left, and returns its URL.
func (f *fixture) restoreRedis() string {
	var dump []redisKey
	f.read("redis.json", &dump)
	server := testpeer.StartRedis(f.t)
	client := server.Client()
	for _, key := range dump {
		testkit.Succeed(f.t, client.Restore(f.t.Context(), string(key.Name), key.Left, string(key.Dump)).Err())
	}
	return server.URL()
}

// recording is release 1 at work on a fixture.
type recording struct {
	deployment
	out *fixture
}

func recordRelease1(t *testing.T, archive string) {
	broker := testkit.Must(kafka.StartEmbedded("127.0.0.1:0", ""))
	closeBroker := sync.OnceFunc(broker.Close)
	defer closeBroker()
	r := recording{deployment{openTopics(t, broker.Addr(), schemas.DefaultTopicPrefix), t.TempDir()}, &fixture{t: t, dir: t.TempDir()}}
	s := &r.out.story

	detector := r.learn()
	redis, platform, hook := testpeer.StartRedis(t), startSite(t), startWebhook(t)
	s.OktaCursor = "where-release-1-stopped"
	s.OktaOrigin, _ = startOkta(t, s.OktaCursor)
	office := r.start(release1, "office", "responder,audit,ingest", append(hook.flags(), oktaFlags(s.OktaOrigin)...)...)
	own := r.start(release1, "gate", "gate,portal", portalFlags(platform)...)
	shared := r.start(release1, "redis-gate", "gate", "--redis-url", redis.URL())
	ownGate, sharedGate := gateclient.New(own.URL, apiKey, nil), gateclient.New(shared.URL, apiKey, nil)

	s.Badger, s.Redis = r.useLedger(ownGate, 1), r.useLedger(sharedGate, 11)
	r.command(release1, "keys", "rotate", "--keys-dir", filepath.Join(r.dir, "keys")) // so that a retired key signed the live tokens
	connect(platform, own.URL, time.Now)
	submit(t, platform, "/reset", url.Values{"identifier": {mailed.Email}})
	s.Letter = awaitLetter(t, platform.Mailbox, mailed)
	awaitMetric(t, own, `resetguard_portal_mail_waiting{lane="personal"}`, 0)
	platform.StopMail()
	submit(t, platform, "/reset", url.Values{"identifier": {queued.Email}})
	awaitMetric(t, own, `resetguard_portal_mail_waiting{lane="personal"}`, 1)

	r.attack(detector, ownGate)
	r.settle(office, hook)

	// What the gates decide while Kafka is away stays in their outboxes.
	closeBroker()
	s.Badger.Unpublished, s.Redis.Unpublished = r.exchange(ownGate, person(7)), r.exchange(sharedGate, person(17))
	own.Stop()
	shared.Stop()
	s.Ended = time.Now().UTC()
	r.saveRedis(redis)
	r.out.write("story.json", testkit.Must(json.MarshalIndent(s, "", "\t")))
	r.pack(archive, "keys", "gate/gate", "gate/portal", "office/audit", "office/responder")
}

func portalFlags(s *site.Site) []string {
	p := s.Settings()
	return []string{
		"--portal-url", p.URL, "--portal-accounts-url", p.AccountsURL, "--portal-accounts-secret", p.Secret, "--portal-return-url", p.ReturnURL,
		"--smtp-address", p.Mail.Address, "--smtp-security", "none", "--mail-from", p.Mail.From, "--portal-delay", "10ms",
	}
}

func awaitMetric(t *testing.T, s *testpeer.Server, name string, want float64) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(name, " is ", want), func() bool { return s.Metric(name) == want })
}

func awaitState(t *testing.T, g *gateclient.Client, token, want string) {
	t.Helper()
	testkit.Eventually(t, "a token is "+want, func() bool {
		standing, err := g.Inspect(t.Context(), gateclient.Question{Token: token})
		return err == nil && standing.State == want
	})
}

// learn gives a detector its history, and returns it running.
func (r recording) learn() *testpeer.Server {
	detector := r.start(release1, "detector", "detector", "--session-timeout", "3s")
	r.publish(history(400, time.Now().Add(-2*time.Hour))...)
	r.drain()
	testkit.Eventually(r.t, "the carrier is a hub", func() bool {
		hubs, err := learned.DecodeHubs(r.latest(kafka.TopicLearned, learned.HubsKey))
		return err == nil && hubs.Networks[carrier] > 0
	})
	detector.Stop()
	r.save("before-wave", nil, kafka.TopicRouterState, kafka.TopicCorrelatorState)

	// The events are dropped as retention would, or the audit log would be mostly history.
	admin := kadm.NewClient(testkit.Must(r.Client()))
	defer admin.Close()
	ends := testkit.Must(admin.ListEndOffsets(r.t.Context(), r.Name(schemas.TopicEvents)))
	testkit.Succeed(r.t, testkit.Must(admin.DeleteRecords(r.t.Context(), ends.Offsets())).Error())
	r.restart(detector)
	return detector
}

func (r recording) restart(s *testpeer.Server) {
	s.Stop()
	testkit.Succeed(r.t, errors.Join(s.Start(), s.AwaitReady()))
}

func (r recording) exchange(g *gateclient.Client, request gateclient.Request) exchange {
	answer := ask(r.t, g, request, request.Account)
	if answer.Token == "" {
		r.t.Fatalf("%s got no token: %+v", request.Account, answer)
	}
	return exchange{request, *answer}
}

// useLedger takes three people, from an odd number on.
func (r recording) useLedger(g *gateclient.Client, first int) ledgerStory {
	s := ledgerStory{Live: r.exchange(g, person(first)), Used: r.exchange(g, person(first+2)), Revoked: r.exchange(g, person(first+4))}
	testkit.Must(g.Redeem(r.t.Context(), s.Used.redemption(), ""))
	testkit.Succeed(r.t, g.SendEvents(r.t.Context(), []event{eventOf(schemas.AccountPasswordChanged, s.Revoked.Request, time.Now().Add(time.Millisecond))}))
	s.Held.Request = s.Live.Request
	s.Held.Request.Appeal = true
	s.Held.Answer = *ask(r.t, g, s.Held.Request, "")
	testkit.Equal(r.t, s.Held.Answer.Decision, schemas.DecisionReview)
	return s
}

// attack leaves one botnet in the snapshot and another in the journal, and saves the changelogs.
func (r recording) attack(detector *testpeer.Server, g *gateclient.Client) {
	wave := func(botnet, first int) (last exchange) {
		for n := first; n < first+30; n++ {
			last = r.exchange(g, withCaptcha(bot(botnet, n)))
		}
		return last
	}
	last := wave(1, 100).Answer
	r.out.Revoked, r.out.Campaign = last.JTI, r.awaitRevocation(last.JTI)
	awaitState(r.t, g, last.Token, "revoked")
	r.drain()
	r.restart(detector)
	r.awaitRevocation(wave(2, 200).Answer.JTI)
	r.drain()
	detector.Kill()
	r.save("topics", nil, kafka.TopicRouterState, kafka.TopicProfiles, kafka.TopicCorrelatorState)
	var state struct {
		Stage struct{ Journal map[string]any }
	}
	testkit.Check(json.Unmarshal(r.latest(kafka.TopicCorrelatorState, "checkpoint"), &state))
	if j := state.Stage.Journal; j["pieces"].(float64) == 0 || j["snapshot_pieces"].(float64) == 0 {
		r.t.Fatalf("the correlator lacks a snapshot or a journal: %v", j)
	}

	// Frames written from here on are news to the saved changelogs.
	seen := map[string][]*kgo.Record{kafka.TopicRouted: r.records(kafka.TopicRouted), kafka.TopicObserved: r.records(kafka.TopicObserved)}
	r.restart(detector)
	r.out.InFlight = r.exchange(g, withCaptcha(bot(1, 130))).Answer.JTI
	r.awaitRevocation(r.out.InFlight)
	detector.Stop()
	for topic, old := range seen {
		r.save("in-flight", old, topic)
	}
}

// settle lets the responder and the audit role finish, and saves what they leave.
func (r recording) settle(office *testpeer.Server, hook *webhook) {
	s, dir, keysDir := &r.out.story, filepath.Join(r.dir, "office"), filepath.Join(r.dir, "keys")
	commands := len(r.records(schemas.TopicCommands))
	awaitMetric(r.t, office, `resetguard_responder_deliveries_total{outcome="done"`, float64(commands))
	awaitMetric(r.t, office, `resetguard_audit_entries_total{kind="command"}`, float64(commands))
	awaitMetric(r.t, office, `resetguard_audit_entries_total{kind="finding"}`, float64(len(r.records(schemas.TopicFindings))))
	testkit.Eventually(r.t, "the alert is raised and the revocation logged", func() bool {
		return r.alertsOf(s.Campaign) != nil && slices.Contains(logged(dir, s.Revoked), string(schemas.TokenRevoked))
	})
	office.Stop()
	s.Delivered, s.FindingsTopic = slices.Sorted(maps.Keys(hook.heard())), r.idOf(schemas.TopicFindings)
	r.save("topics", nil, schemas.TopicFindings, schemas.TopicCommands, schemas.TopicAlerts, kafka.TopicActivity, kafka.TopicCheckpoints)
	r.out.write(cursorFile, testkit.Must(os.ReadFile(filepath.Join(r.dir, cursorFile))))
	r.out.write("auditor/keys.json", r.command(release1, "keys", "jwks", "--keys-dir", keysDir, "audit"))
	r.command(release1, "audit", "bundle", "--data-dir", dir, "--keys-dir", keysDir, "--operator", "analyst", "--jti", s.Revoked, "--out", r.out.path("auditor/bundle"))
	s.AuditSize = uint64(len(verifyLog(r.t, dir, r.out.auditorsKeys())))
}

// save writes each topic to a file in the folder, without the old records. A compacted one is saved as compaction leaves it.
func (r recording) save(folder string, old []*kgo.Record, names ...string) {
	for _, name := range names {
		compacted := slices.ContainsFunc(r.Topics(), func(t kafka.Topic) bool { return t.Name == r.Name(name) && t.Compacted })
		identity := func(of *kgo.Record) string {
			if compacted {
				return fmt.Sprint(of.Partition, "/", string(of.Key))
			}
			return fmt.Sprint(of.Partition, "/", of.Offset)
		}
		skip := map[string]bool{}
		for _, o := range old {
			skip[identity(o)] = true
		}
		var kept []record
		for _, k := range slices.Backward(r.records(name)) {
			if !skip[identity(k)] {
				skip[identity(k)], kept = true, append(kept, record{k.Partition, k.Timestamp.UTC(), k.Key, k.Value, k.Headers})
			}
		}
		slices.Reverse(kept)
		r.out.write(folder+"/"+name+".json", testkit.Must(json.Marshal(kept)))
	}
}

func (r recording) saveRedis(server *testpeer.Redis) {
	var dump []redisKey
	client, ctx := server.Client(), r.t.Context()
	for _, name := range client.Keys(ctx, "*").Val() {
		left := client.PTTL(ctx, name).Val()
		if left >= 0 {
			left += time.Millisecond // RESTORE takes 0 for no end
		}
		if data, err := client.Dump(ctx, name).Bytes(); err == nil { // the outbox's lease may just have ended
			dump = append(dump, redisKey{[]byte(name), data, []byte(client.Get(ctx, name).Val()), max(left, 0)})
		}
	}
	r.out.write("redis.json", testkit.Must(json.Marshal(dump)))
}

// pack archives what has been saved, and those of the processes' directories.
func (r recording) pack(archive string, dirs ...string) {
	for _, dir := range dirs {
		testkit.Succeed(r.t, os.CopyFS(r.out.path(dir), os.DirFS(filepath.Join(r.dir, dir))))
	}
	file := testkit.Must(os.Create(archive))
	compressed := testkit.Must(gzip.NewWriterLevel(file, gzip.BestCompression))
	files := tar.NewWriter(compressed)
	testkit.Succeed(r.t, errors.Join(files.AddFS(os.DirFS(r.out.dir)), files.Close(), compressed.Close(), file.Close()))
}
