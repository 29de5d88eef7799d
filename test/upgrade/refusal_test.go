//go:build integration

package upgrade

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/testkit"
)

// refusal is a copy of the fixture, on which a build with every format raised works before release 1 returns.
type refusal struct {
	deployment
	*fixture
	t *testing.T
}

func TestRelease1RefusesWhatALaterFormatWrote(t *testing.T) {
	release1.path(t)
	nextAll.path(t)
	today.path(t)
	for name, run := range map[string]func(refusal){
		"Badger ledger": func(r refusal) {
			r.start(nextAll, "gate", "gate").Stop()
			r.remove("gate/gate/mirror")
			r.refusesToServe(`gate/ledger`, "gate", "gate")
		},
		"Redis ledger": func(r refusal) {
			redis := []string{"--redis-url", r.restoreRedis()}
			r.start(nextAll, "new", "gate", redis...).Stop()
			r.refusesToServe(`Redis`, "gate", "gate", redis...)
		},
		"mirror": func(r refusal) {
			r.start(nextAll, "gate", "gate").Stop()
			r.remove("gate/gate/ledger")
			r.refusesToServe(`gate/mirror`, "gate", "gate")
		},
		"vault": func(r refusal) {
			flags := portalFlags(startSite(r.t))
			r.start(nextAll, "gate", "gate,portal", flags...).Stop()
			r.remove("gate/gate")
			r.refusesToServe(`gate/portal`, "gate", "gate,portal", flags...)
		},
		"responder journal": func(r refusal) {
			r.start(nextAll, "office", "responder").Stop()
			r.refusesToServe(`office/responder`, "office", "responder")
		},
		"detector changelogs and copy": func(r refusal) {
			r.restore(r.topics, "topics", kafka.TopicRouterState, kafka.TopicProfiles, kafka.TopicCorrelatorState)
			detector := r.start(nextAll, "new", "detector")
			r.publish(reset(bot(1, 303), "token", r.now())...)
			r.awaitRevocation("token")
			detector.Stop()
			r.refusesToServe(`internal\.(router-state|profiles|correlator-state)`, "old", "detector")
			r.refusesToServe(`new/detector`, "new", "detector")
		},
		"audit log and bundle": func(r refusal) {
			audit, keys := r.start(nextAll, "office", "audit", "--audit-retention", "0"), "--keys-dir="+r.path("keys")
			r.publish(reset(person(301), "token", r.now())...)
			testkit.Eventually(r.t, "the token is logged", func() bool { return audit.Metric(`resetguard_audit_entries_total{kind="event"}`) > 0 })
			audit.Stop()
			r.refusesToServe(`the log`, "office", "audit")
			r.refuses(`the log`, "audit", "verify", "--data-dir", r.path("office"), keys)
			r.command(nextAll, "audit", "bundle", "--data-dir", r.path("office"), keys, "--operator", "analyst", "--out", r.path("bundle.zip"))
			r.refuses(`the bundle`, "audit", "verify", "--bundle", r.path("bundle.zip"), keys)
		},
		"key manifest": func(r refusal) {
			r.command(nextAll, "keys", "rotate", "--keys-dir", r.path("keys"))
			r.refusesToServe(`manifest\.json`, "gate", "gate")
		},
		"Okta cursor": func(r refusal) {
			origin, asked := r.moveOkta()
			ingest := r.start(nextAll, "office", "ingest", append(oktaFlags(origin), "--okta-log-every", "50ms")...)
			testkit.Eventually(r.t, "the cursor has moved", func() bool { return len(asked) > 1 })
			ingest.Stop()
			r.refusesToServe(`okta-cursor\.json`, "office", "ingest", oktaFlags(origin)...)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := unpack(t, committed, "")
			r := refusal{deployment{emptyTopics(t), f.dir}, f, t}
			// Left to the later build, the carriers' keys would raise the manifest, whose refusal would hide every other.
			r.command(today, "keys", "init", "--keys-dir", r.path("keys"))
			run(r)
		})
	}
}

func (r refusal) remove(name string) { testkit.Succeed(r.t, os.RemoveAll(r.path(name))) }

func (r refusal) refusesToServe(store, dataDir, roles string, args ...string) {
	r.t.Helper()
	r.refuses(store, append([]string{
		"serve", "--roles", roles, "--data-dir", r.path(dataDir), "--keys-dir", r.path("keys"),
		"--listen", "127.0.0.1:0", "--brokers", r.broker, "--partitions", strconv.Itoa(partitions),
	}, args...)...)
}

// refuses wants release 1 to fail, and its last words to name the store and say to upgrade.
func (r refusal) refuses(store string, args ...string) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, release1.path(r.t), args...)
	out, _ := cmd.CombinedOutput() // the exit code says more
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	last := lines[len(lines)-1]
	if r.t.Log(last); cmd.ProcessState.ExitCode() <= 0 || !regexp.MustCompile(store+`.*upgrade`).MatchString(last) {
		r.t.Errorf("release 1 ended with %v, and did not clearly refuse %s:\n%s", cmd.ProcessState, store, out)
	}
}
