//go:build integration

package kafka_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func administer() *kafka.Cluster {
	settings := kafka.DefaultSettings()
	settings.Brokers = []string{broker.Addr}
	return testkit.Must(kafka.NewCluster(settings, testkit.Quiet))
}

// checkDoctor needs a gate and a detector at work, as principals with the printed ACLs.
func checkDoctor(t *testing.T) {
	expect := func(role, principal string, passes bool, phrases []string, args ...string) {
		t.Helper()
		out, err := exec.CommandContext(t.Context(), binary, append([]string{
			"doctor", "--roles", role, "--keys-dir", file("keys"), "--brokers", saslAddr, "--kafka-ca", file("cert.pem"),
			"--kafka-sasl", "plain", "--kafka-user", principal, "--kafka-password", password,
		}, args...)...).CombinedOutput()
		for _, phrase := range phrases {
			if (err == nil) != passes || !strings.Contains(string(out), phrase) {
				t.Errorf("want %q of %s as %s, but got %v:\n%s", phrase, role, principal, err, out)
			}
		}
	}
	expect("gate", "resetguard-gate", true, []string{"ok       acls", "ok       canary", "ok       clocks"})
	expect("detector", "resetguard-detector", true, []string{"ok       acls"})
	expect("detector", "resetguard-gate", false, []string{
		"detector may not read resetguard.internal.routed.v1", "detector may not write resetguard.findings.v1, resetguard.commands.v1",
		"detector may not use the group", "detector may not use the transactional id",
	})

	cluster := administer()
	other := testkit.Must(cluster.Client(kgo.TransactionalID("billing-export"), kgo.RecordPartitioner(kgo.ManualPartitioner())))
	defer other.Close()
	testkit.Succeed(t, other.BeginTransaction())
	testkit.Succeed(t, kafka.Produce(t.Context(), other, &kgo.Record{Topic: cluster.Name(schemas.TopicEvents), Partition: 2}))
	producer, _, err := other.ProducerID(t.Context())
	testkit.Succeed(t, err)
	expect("gate", "resetguard-gate", false, []string{"resetguard.events.v1 partition 2 is held", fmt.Sprintf("producer %d (an administrator's", producer)}, "--transaction-patience", "200ms")
	expect("gate", "admin", false, []string{`(transactional id "billing-export")`}, "--transaction-patience", "200ms")
	testkit.Succeed(t, other.EndTransaction(t.Context(), kgo.TryAbort))
}
