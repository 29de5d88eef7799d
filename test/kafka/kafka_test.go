//go:build integration

// Package kafka_test holds the real binary to its contracts on Apache Kafka,
// through other people's clients and every kind of authentication.
package kafka_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

const password = "test-password"

var (
	dir, binary string
	broker      *testpeer.Kafka
	// saslAddr takes SASL over TLS, and mutualAddr client certificates.
	saslAddr, mutualAddr = testpeer.FreeAddr(), testpeer.FreeAddr()
)

func file(name string) string { return filepath.Join(dir, name) }

func TestMain(m *testing.M) {
	dir = testkit.Must(os.MkdirTemp("", "resetguard-kafka"))
	defer os.RemoveAll(dir)
	binary = testkit.Must(testpeer.Build(dir))
	testkit.Check(testpeer.WriteCertificate(file("cert.pem"), file("key.pem"), "admin"))
	testkit.Check(os.WriteFile(file("both.pem"), append(testkit.Must(os.ReadFile(file("key.pem"))), testkit.Must(os.ReadFile(file("cert.pem")))...), 0o600))
	users := ""
	for _, user := range []string{"admin", "resetguard-detector", "resetguard-gate"} {
		users += fmt.Sprintf(" user_%s=%q", user, password)
	}
	const login = "listener.name.sasl.%s.sasl.jaas.config=org.apache.kafka.common.security.%s required%s;"
	broker = testkit.Must(testpeer.StartKafka(dir, testpeer.KafkaOptions{
		Listeners: map[string]string{"SASL": "SASL_SSL " + saslAddr, "MUTUAL": "SSL " + mutualAddr},
		Format:    []string{"--add-scram", "SCRAM-SHA-256=[name=admin,password=" + password + "]", "--add-scram", "SCRAM-SHA-512=[name=admin,password=" + password + "]"},
		Properties: []string{
			"ssl.keystore.type=PEM", "ssl.keystore.location=" + file("both.pem"), "ssl.truststore.type=PEM", "ssl.truststore.location=" + file("cert.pem"),
			"listener.name.mutual.ssl.client.auth=required", "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
			fmt.Sprintf(login, "plain", "plain.PlainLoginModule", users),
			fmt.Sprintf(login, "scram-sha-256", "scram.ScramLoginModule", ""), fmt.Sprintf(login, "scram-sha-512", "scram.ScramLoginModule", ""),
			fmt.Sprintf(login, "oauthbearer", "oauthbearer.OAuthBearerLoginModule", ` unsecuredLoginStringClaim_sub="admin"`),
			"authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer", "super.users=User:ANONYMOUS;User:admin;User:CN=admin",
		},
	}))
	defer broker.Kill()
	m.Run()
}

func serve(t *testing.T, args ...string) *testpeer.Server {
	s := testpeer.NewServer(binary, filepath.Join(t.TempDir(), "data"), append(args, "--keys-dir", file("keys"))...)
	s.Launch(t)
	return s
}

// wave is 60 accounts from 20 addresses and 5 devices, with garbage in the middle.
func wave(frame string) (lines []string) {
	for i := range 60 {
		for _, kind := range []string{"reset.requested", "token.issued"} {
			lines = append(lines, fmt.Sprintf(`%s{"id":"%s%d","type":%[2]q,"time":%[4]q,"account":"u%[3]d","ip":"198.18.%[5]d.1","device":"d%[6]d","jti":"j%[3]d"}`,
				frame, kind, i, time.Now().Format(time.RFC3339Nano), i%20, i%5))
		}
	}
	return slices.Insert(lines, 60, "%%% garbage")
}

// expectContained reads a deployment's three output topics with some client until the wave is dealt with.
func expectContained(t *testing.T, s *testpeer.Server, read func(topic string) string) {
	t.Helper()
	if !testkit.Await(func() bool { return s.Metric("resetguard_detector_graph_attempts") >= 60 }) {
		t.Fatalf("the wave did not arrive:\n%s", s.Log())
	}
	time.Sleep(500 * time.Millisecond) // for the last transaction's markers
	accounts, jtis := map[string]bool{}, map[string]bool{}
	for line := range strings.Lines(read(schemas.TopicFindings)) {
		var f schemas.Finding
		testkit.FitsSchema(t, "finding", []byte(line))
		testkit.Check(json.Unmarshal([]byte(line), &f))
		for _, account := range f.Accounts {
			accounts[account] = true
		}
	}
	for line := range strings.Lines(read(schemas.TopicCommands)) {
		var c schemas.Command
		testkit.FitsSchema(t, "command", []byte(line))
		testkit.Check(json.Unmarshal([]byte(line), &c))
		for _, jti := range c.JTIs {
			jtis[jti] = true
		}
	}
	if letters := read(schemas.TopicDeadLetter); len(accounts) != 60 || len(jtis) != 60 || strings.Count(letters, "not JSON") != 1 {
		t.Errorf("%d accounts named, %d tokens revoked, dead letters %q", len(accounts), len(jtis), letters)
	}
}

func TestLibrdkafka(t *testing.T) {
	overSASL := []string{"-b", saslAddr, "-X", "security.protocol=SASL_SSL", "-X", "sasl.mechanism=PLAIN",
		"-X", "sasl.username=admin", "-X", "sasl.password=" + password, "-X", "ssl.ca.location=" + file("cert.pem")}
	for codec, c := range map[string]struct {
		connection []string
		frame      string
	}{
		"none": {connection: []string{"-b", broker.Addr}}, "gzip": {connection: overSASL}, "snappy": {connection: overSASL},
		"lz4": {connection: []string{"-b", broker.Addr}}, "zstd": {[]string{"-b", broker.Addr}, "\x00\x00\x00\x00\x07"},
	} {
		t.Run(codec, func(t *testing.T) {
			prefix := "kcat-" + codec + "."
			s := serve(t, "--brokers", broker.Addr, "--topic-prefix", prefix, "--kafka-compression", codec, "--roles", "detector")
			kcat := func(input string, args ...string) string {
				return testpeer.Pipe(t, exec.Command("kcat", slices.Concat(c.connection, args)...), input)
			}
			kcat(strings.Join(wave(c.frame), "\n"), "-P", "-t", prefix+schemas.TopicEvents, "-X", "compression.codec="+codec, "-X", "sticky.partitioning.linger.ms=0")
			expectContained(t, s, func(topic string) string { return kcat("", "-C", "-e", "-q", "-t", prefix+topic) })
		})
	}
}

func TestJavaClientOverSASLAndTLS(t *testing.T) {
	testkit.Check(os.WriteFile(file("java.properties"), fmt.Appendf(nil, `security.protocol=SASL_SSL
sasl.mechanism=PLAIN
sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required username="admin" password=%q;
ssl.truststore.type=PEM
ssl.truststore.location=%s`, password, file("cert.pem")), 0o600))
	s := serve(t, "--brokers", saslAddr, "--topic-prefix", "java.", "--kafka-ca", file("cert.pem"), "--kafka-sasl", "scram-sha-256", "--kafka-user", "admin", "--kafka-password", password)
	testpeer.Pipe(t, testpeer.Java("org.apache.kafka.tools.ConsoleProducer", "--bootstrap-server", saslAddr, "--producer.config", file("java.properties"),
		"--topic", "java."+schemas.TopicEvents), strings.Join(wave(""), "\n"))
	expectContained(t, s, func(topic string) string {
		return testpeer.Pipe(t, testpeer.Java("org.apache.kafka.tools.consumer.ConsoleConsumer", "--bootstrap-server", saslAddr, "--consumer.config", file("java.properties"),
			"--topic", "java."+topic, "--partition", "0", "--offset", "earliest", "--isolation-level", "read_committed", "--timeout-ms", "3000"), "")
	})
}

func TestEveryWayOfAuthenticating(t *testing.T) {
	encode := base64.RawURLEncoding.EncodeToString
	token := encode([]byte(`{"alg":"none"}`)) + "." + encode(fmt.Appendf(nil, `{"sub":"admin","iat":%d,"exp":%d}`, time.Now().Unix()-5, time.Now().Unix()+600)) + "."
	testkit.Check(os.WriteFile(file("token"), []byte(token+"\n"), 0o600))
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, secret, _ := r.BasicAuth(); secret == password {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"access_token":%q,"token_type":"bearer"}`, token)
		}
	}))
	defer issuer.Close()
	sasl := "--brokers " + saslAddr + " --kafka-ca " + file("cert.pem") + " --kafka-user admin --kafka-sasl "
	mutual := "--brokers " + mutualAddr + " --kafka-ca " + file("cert.pem")
	for args, works := range map[string]bool{
		sasl + "plain --kafka-password " + password:                                            true,
		sasl + "scram-sha-512 --kafka-password " + password:                                    true,
		sasl + "oauthbearer --kafka-oauth-token-file " + file("token"):                         true,
		sasl + "oauthbearer --kafka-oauth-url " + issuer.URL + " --kafka-password " + password: true,
		mutual + " --kafka-cert " + file("cert.pem") + " --kafka-key " + file("key.pem"):       true,
		sasl + "scram-sha-512 --kafka-password wrong":                                          false,
		mutual: false,
		"--brokers " + saslAddr + " --kafka-tls --kafka-sasl plain --kafka-user admin --kafka-password " + password: false,
	} {
		out, err := exec.Command(binary, append([]string{"topics", "create", "--topic-prefix", "auth."}, strings.Fields(args)...)...).CombinedOutput()
		if (err == nil) != works || bytes.Contains(out, []byte(password)) {
			t.Errorf("%s: %v\n%s", args, err, out)
		}
	}
}

func TestAnAdministratorsTopicsAndThePrintedACLsAreEnough(t *testing.T) {
	topics := func(args ...string) *exec.Cmd {
		return exec.Command(binary, slices.Concat([]string{"topics"}, args, []string{"--brokers", broker.Addr})...)
	}
	for line := range strings.Lines(testpeer.Run(t, topics("create"))) {
		if strings.Contains(line, "User:resetguard-detector ") || strings.Contains(line, "User:resetguard-gate ") {
			testpeer.Run(t, testpeer.Java("org.apache.kafka.tools.AclCommand", append(strings.Fields(line), "--bootstrap-server", broker.Addr)...))
		}
	}
	as := func(role string) *testpeer.Server {
		return serve(t, "--roles", role, "--brokers", saslAddr, "--kafka-ca", file("cert.pem"), "--kafka-sasl", "plain", "--kafka-user", "resetguard-"+role, "--kafka-password", password)
	}
	detector, gate := as("detector"), as("gate")
	out := testpeer.Run(t, exec.Command(binary, "simulate", "--to", gate.URL, "--data-dir", gate.Dir, "--span", "3s", "--size", "60", "--seed", "1"))
	var requests, tokens, revoked int
	if testkit.Must(fmt.Sscanf(out, "Attacker: %d requests, %d got a token, %d", &requests, &tokens, &revoked)); revoked < 6 || tokens-revoked > 3 {
		t.Errorf("%s\n%s\n%s", out, detector.Log(), gate.Log())
	}

	checkDoctor(t)

	testpeer.Run(t, testpeer.Java("kafka.admin.ConfigCommand", "--bootstrap-server", broker.Addr, "--alter", "--topic", "resetguard.internal.profiles.v1", "--add-config", "cleanup.policy=delete"))
	if out, err := topics("check").CombinedOutput(); err == nil || !bytes.Contains(out, []byte("set cleanup.policy=compact")) {
		t.Errorf("a changelog that is not compacted: %v\n%s", err, out)
	}
}
