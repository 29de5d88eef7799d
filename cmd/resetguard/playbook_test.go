package main

import (
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestVerdictsAndLevelsFromTheCommandLineBesideAShadowGate(t *testing.T) {
	settings := service.DefaultSettings()
	settings.DataDir, settings.HTTP.Listen, settings.EmbeddedListen = t.TempDir(), "127.0.0.1:0", "127.0.0.1:0"
	settings.Roles, settings.Shadow, settings.Kafka.Partitions = []string{"gate"}, true, 1
	s, ended := testkit.Must(service.Open(t.Context(), settings, testkit.Quiet)), make(chan error)
	go func() { ended <- s.Run(t.Context()) }()
	t.Cleanup(func() { testkit.Succeed(t, <-ended) })
	testkit.EventuallySucceeds(t, s.Ready)
	play := func(args ...string) string {
		cmd := exec.CommandContext(t.Context(), "resetguard", append([]string{"playbook"}, append(args, "--data-dir", settings.DataDir)...)...)
		out, err := cmd.CombinedOutput()
		if err != nil {
			return "failed: " + string(out)
		}
		return string(out)
	}
	expect := func(start string, args ...string) {
		t.Helper()
		if out := play(args...); !strings.HasPrefix(out, start) {
			t.Errorf("%v: want %q, got %s", args, start, out)
		}
	}
	expect("Not enforced in shadow mode", "email-off")
	expect("failed: resetguard: lift cannot be planned: give either", "lift")
	expect("Not enforced in observe mode", "safe-mode", "--observe", "--dry-run")
	expect("For 48h, requests from network 198.51.100.0/24 meet no limit", "trust-source", "--source", "198.51.100.0/24", "--for", "2 days", "--dry-run")
	expect("Not enforced in shadow mode. Otherwise: Restricts 2 accounts for 1h30m", "restrict-account", "--accounts", "bob,cy", "--for", "1h30m0s", "--dry-run")
	hubs := testkit.Must(learned.Hubs{Networks: map[netip.Prefix]float64{netip.MustParsePrefix("198.51.100.7/32"): 40}}.Encode())
	client := testkit.Must(s.Cluster.Client())
	defer client.Close()
	testkit.Succeed(t, kafka.Produce(t.Context(), client, &kgo.Record{Topic: s.Cluster.Name(kafka.TopicLearned), Key: []byte(learned.HubsKey), Value: hubs}))
	if out := play("block-source", "--source", "198.51.100.0/24", "--dry-run"); !strings.Contains(out, "198.51.100.7/32 is a hub") {
		t.Error("no warning of the hub:", out)
	}

	gate := gateclient.New(s.URL(), s.Auth.APIKey(), nil)
	appeal := gateclient.Request{Account: "ann", Appeal: true, Visitor: gateclient.Visitor{IP: "203.0.113.9"}}
	appeal.Factors = []string{"totp"}
	review := testkit.Must(gate.Request(t.Context(), appeal, "")).Review
	await := func(status string) {
		t.Helper()
		testkit.Eventually(t, status, func() bool { return testkit.Must(gate.Review(t.Context(), review)).Status == status })
	}
	testkit.Eventually(t, "the hold", func() bool { return strings.Contains(play("deny", "--review", review), "Published 1") })
	await("denied")
	expect("failed: resetguard: waive-factor cannot be planned: it needs a reason", "waive-factor", "--review", review)
	expect("The held reset of ann goes on", "waive-factor", "--review", review, "--reason", "seen in person")
	await("approved")
	expect("Lifts the verdict on the reset held for ann: factor waived", "lift", "--review", review)
	await("denied")
}
