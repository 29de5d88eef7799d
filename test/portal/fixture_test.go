// Package portal_test drives the portal as visitors, the platform and providers
// do: with a real gate, broker and SMTP server, and the example platform.
package portal_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"html"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/examples/mailbox"
	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/httpserver"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/role/gate"
	"github.com/resetguard/resetguard/internal/role/portal"
	"github.com/resetguard/resetguard/internal/service/demo/site"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

const (
	apiKey = "the-platform-key-for-tests"
	phone  = "+15555550142"
)

// startSite starts the platform, and a mail server that insists on STARTTLS.
func startSite(t *testing.T) (*site.Site, portal.Settings) {
	cert, key := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	testkit.Check(testpeer.WriteCertificate(cert, key, "mail"))
	s := testkit.Must(site.Start(&tls.Config{Certificates: []tls.Certificate{testkit.Must(tls.LoadX509KeyPair(cert, key))}}))
	t.Cleanup(s.Close)
	settings := s.Settings()
	settings.Mail.CA, settings.Mail.Rate, settings.Delay = cert, 1000, 10*time.Millisecond
	return s, settings
}

func user(name string) platform.User {
	return platform.User{ID: "id-of-" + name, Email: name + "@example.com"}
}

// letter is a message with its secrets picked out.
type letter struct {
	mailbox.Message
	link, report, code string
}

var patterns sync.Map

func compiled(pattern string) *regexp.Regexp {
	known, ok := patterns.Load(pattern)
	if !ok {
		known, _ = patterns.LoadOrStore(pattern, regexp.MustCompile(pattern))
	}
	return known.(*regexp.Regexp)
}

func find(pattern, text string) string {
	if match := compiled(pattern).FindStringSubmatch(text); match != nil {
		return match[len(match)-1]
	}
	return ""
}

func read(m mailbox.Message) letter {
	return letter{m, find(`\S+/reset/(?:open|resume)#\S+`, m.Text), find(`\S+/reset/report#\S+`, m.Text), find(`\b\d{8}\b`, m.Text)}
}

func lettersTo(box *mailbox.Mailbox, to, subject string) (letters []letter) {
	for _, m := range box.Messages() {
		if m.To == to && strings.Contains(m.Subject, subject) {
			letters = append(letters, read(m))
		}
	}
	return letters
}

// awaitLetter returns the nth message of its kind, from 1.
func awaitLetter(t *testing.T, box *mailbox.Mailbox, to, subject string, n int) letter {
	t.Helper()
	testkit.Eventually(t, subject+" to "+to, func() bool { return len(lettersTo(box, to, subject)) >= n })
	return lettersTo(box, to, subject)[n-1]
}

// deployment is a gate and a portal on a clock that only the test moves. When
// the test ends, its logs, metrics and events are searched for mailed secrets.
type deployment struct {
	*site.Site
	t        *testing.T
	settings portal.Settings
	gate     gate.Settings
	shadow   bool
	weights  map[string]float64

	// replicas is the number of nodes. More than one need gate.RedisURL.
	replicas int
	// overhear, if set, is given each of the gates' answers to a request for a reset.
	overhear func(answer []byte)

	*node    // the first
	nodes    []*node
	url      string
	clock    atomic.Int64
	gateDown atomic.Bool

	mu     sync.Mutex
	logged bytes.Buffer
}

// node is a gate and a portal with one data directory.
type node struct {
	deps        portal.Deps
	portal      *portal.Portal
	routes      atomic.Pointer[http.ServeMux]
	gateMetrics *prometheus.Registry
	metrics     *prometheus.Registry
	stopPortal  func()
}

type role interface {
	Run(context.Context) error
	Ready() error
	Close() error
}

func run(t *testing.T, r role) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	ran := make(chan error)
	go func() { ran <- r.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		testkit.Check(errors.Join(<-ran, r.Close()))
	})
	t.Cleanup(stop)
	testkit.Eventually(t, "a role to be ready", func() bool { return r.Ready() == nil })
	return stop
}

func alwaysStepUp(d *deployment) { d.settings.StepUpTier = "low" }

func deploy(t *testing.T, adjust ...func(*deployment)) *deployment {
	d := deployUnaudited(t, adjust...)
	t.Cleanup(d.audit)
	return d
}

func deployUnaudited(t *testing.T, adjust ...func(*deployment)) *deployment {
	t.Parallel()
	d := &deployment{t: t, gate: gate.DefaultSettings(), replicas: 1}
	d.Site, d.settings = startSite(t)
	d.gate.NetworkLimit = []string{"off"}
	d.clock.Store(time.Now().Truncate(time.Second).UnixNano())
	for _, f := range adjust {
		f(d)
	}
	dir, log := t.TempDir(), slog.New(slog.NewTextHandler(d, &slog.HandlerOptions{Level: slog.LevelDebug}))
	broker := testkit.Must(kafka.StartEmbedded("127.0.0.1:0", ""))
	t.Cleanup(func() { broker.Close() })
	topics := kafka.DefaultSettings()
	topics.Brokers, topics.Partitions = []string{broker.Addr()}, 1
	shared := portal.Deps{
		DataDir: dir, Shadow: d.shadow, Cluster: testkit.Must(kafka.NewCluster(topics, log)), Keys: testkit.Must(keys.Open(t.Context(), keys.DefaultSettings(), dir, log)),
		Auth: testkit.Must(auth.Open(auth.Settings{APIKey: apiKey}, dir, log)), Proxies: httpserver.Proxies{netip.MustParsePrefix("127.0.0.1/32")}, Log: log, Now: d.now,
	}
	t.Cleanup(func() { testkit.Check(shared.Keys.Close()) })
	testkit.Must(shared.Cluster.CreateTopics(t.Context()))
	for range d.replicas {
		d.nodes = append(d.nodes, d.startNode(shared))
		shared.DataDir = t.TempDir()
	}
	d.node = d.nodes[0]
	// Forms take turns of their own, or the page after each would leave them all to one node.
	var turns, formTurns atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		turn := &turns
		if r.Method == http.MethodPost {
			turn = &formTurns
		}
		d.nodes[int(turn.Add(1))%len(d.nodes)].routes.Load().ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	d.url = server.URL
	testkit.Check(d.Connect(d.url, apiKey, d.now))
	return d
}

func (d *deployment) startNode(deps portal.Deps) *node {
	n := &node{deps: deps, gateMetrics: prometheus.NewRegistry()}
	g := testkit.Must(gate.New(d.t.Context(), d.gate, gate.Deps{
		DataDir: deps.DataDir, Shadow: d.shadow, Cluster: deps.Cluster, Keys: deps.Keys, Auth: deps.Auth, Hasher: pseudonym.New(deps.Keys.Pepper()),
		Reference: testkit.Must(reference.Open(reference.Settings{Weights: d.weights})), Metrics: n.gateMetrics, Log: deps.Log, Now: d.now,
	}))
	run(d.t, g)
	gateRoutes := http.NewServeMux()
	g.Routes(gateRoutes)
	n.deps.Gate = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case d.gateDown.Load():
			w.WriteHeader(http.StatusBadGateway)
		case d.overhear != nil && r.URL.Path == "/v1/resets":
			copied := &copier{ResponseWriter: w}
			gateRoutes.ServeHTTP(copied, r)
			d.overhear(copied.body)
		default:
			gateRoutes.ServeHTTP(w, r)
		}
	})
	d.startPortalOf(n)
	return n
}

type copier struct {
	http.ResponseWriter
	body []byte
}

func (c *copier) Write(p []byte) (int, error) {
	c.body = append(c.body, p...)
	return c.ResponseWriter.Write(p)
}

func (d *deployment) startPortal() { d.startPortalOf(d.node) }

func (d *deployment) startPortalOf(n *node) {
	n.metrics = prometheus.NewRegistry()
	n.deps.Metrics = n.metrics
	n.portal = testkit.Must(portal.New(d.settings, n.deps))
	mux := http.NewServeMux()
	n.portal.Routes(mux)
	mux.Handle("/", n.deps.Gate)
	n.routes.Store(mux)
	n.stopPortal = run(d.t, n.portal)
}

// settle waits until no request is being worked on, and no mail to a person waits.
// Nothing outside a portal shows when a late request has ended, so this reads its slots.
func (d *deployment) settle() {
	d.t.Helper()
	testkit.Eventually(d.t, "the portals are idle", func() bool {
		return !slices.ContainsFunc(d.nodes, func(n *node) bool { return reflect.ValueOf(n.portal).Elem().FieldByName("requests").Len() > 0 }) &&
			d.metric(`portal_mail_waiting{lane="personal"}`) == 0
	})
}

func (d *deployment) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.logged.Write(p)
}

func (d *deployment) now() time.Time           { return time.Unix(0, d.clock.Load()).UTC() }
func (d *deployment) advance(by time.Duration) { d.clock.Add(int64(by)) }

func (d *deployment) events() (all []schemas.Event, text string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	testkit.Check(d.deps.Cluster.ReadAll(ctx, d.deps.Cluster.Name(schemas.TopicEvents), func(r *kgo.Record) error {
		all, text = append(all, schemas.Event{}), text+string(r.Value)
		return json.Unmarshal(r.Value, &all[len(all)-1])
	}))
	return all, text
}

func (d *deployment) awaitEvent(what string, matches func(schemas.Event) bool) (found schemas.Event) {
	d.t.Helper()
	testkit.Eventually(d.t, what, func() bool {
		all, _ := d.events()
		for _, found = range all {
			if matches(found) {
				return true
			}
		}
		return false
	})
	return found
}

func (d *deployment) audit() {
	_, seen := d.events()
	d.mu.Lock()
	defer d.mu.Unlock()
	seen += d.logged.String() + d.metricsText()
	for _, m := range d.Mailbox.Messages() {
		for _, secret := range []string{m.To, find(`/open#(\S+)`, m.Text), find(`/report#(\S+)`, m.Text), find(`/resume#(\S+)`, m.Text), find(`\b\d{8}\b`, m.Text)} {
			if secret != "" && strings.Contains(seen, secret) {
				d.t.Errorf("%q is in a log, a metric or an event", secret)
			}
		}
	}
	if d.t.Failed() {
		d.t.Log(d.logged.String())
	}
}

func (d *deployment) metricsText() string { return d.metricsOf("") }

// metricsOf spares a registry that cannot have the prefix.
func (d *deployment) metricsOf(prefix string) string {
	w := httptest.NewRecorder()
	for _, n := range d.nodes {
		for other, registry := range map[string]*prometheus.Registry{"gate_": n.metrics, "portal_": n.gateMetrics} {
			if !strings.HasPrefix(prefix, other) {
				promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
			}
		}
	}
	return w.Body.String()
}

// metric sums the samples whose lines start with the prefix, on all nodes.
func (d *deployment) metric(prefix string) (sum int) {
	for line := range strings.Lines(d.metricsOf(prefix)) {
		if strings.HasPrefix(line, "resetguard_"+prefix) {
			sum += testkit.Must(strconv.Atoi(find(`(\S+)\n`, line)))
		}
	}
	return sum
}

func (d *deployment) awaitMetric(prefix string, want int) {
	d.t.Helper()
	testkit.Eventually(d.t, prefix+" to reach "+strconv.Itoa(want), func() bool { return d.metric(prefix) == want })
}

// order publishes a command that lasts a day, and waits until every gate has it.
func (d *deployment) order(c schemas.Command) schemas.Command {
	given := command.ByOperator(c.Type, "analyst", "test", d.now(), 24*time.Hour)
	if c.ID == "" {
		c.ID, c.Time, c.ExpiresAt, c.Operator, c.Reason = given.ID, given.Time, given.ExpiresAt, given.Operator, given.Reason
	}
	before := d.metric("gate_commands_total")
	testkit.Check(command.Publish(d.t.Context(), d.deps.Cluster, d.deps.Keys, &c))
	d.awaitMetric("gate_commands_total", before+len(d.nodes))
	return c
}

func (d *deployment) restrict(u platform.User, measures ...schemas.Measure) {
	d.order(schemas.Command{Type: schemas.RestrictAccounts, Accounts: []string{u.ID}, Measures: measures})
}

func (d *deployment) add(u platform.User) platform.User {
	d.Platform.Put(u)
	return u
}

func (d *deployment) addWithPhone(name string) platform.User {
	u := user(name)
	u.Phone = phone
	return d.add(u)
}

func (d *deployment) letter(to, subject string, n int) letter {
	d.t.Helper()
	return awaitLetter(d.t, d.Mailbox, to, subject, n)
}

// redeem is the platform's call. It returns the status and the answer.
func (d *deployment) redeem(grant string, header ...string) (int, map[string]any) {
	r := testkit.Must(http.NewRequest(http.MethodPost, d.url+"/v1/grants/redeem", strings.NewReader(`{"grant":"`+grant+`"}`)))
	r.Header.Set("Authorization", "Bearer "+apiKey)
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	response, err := http.DefaultClient.Do(r)
	testkit.Check(err)
	defer response.Body.Close()
	var answer map[string]any
	testkit.Check(json.NewDecoder(response.Body).Decode(&answer))
	if err := testkit.CheckSchema(d.t, contract+"Grant", answer); response.StatusCode == http.StatusOK && err != nil {
		d.t.Error(err)
	}
	return response.StatusCode, answer
}

func (d *deployment) refuses(grant, code string) {
	d.t.Helper()
	if _, answer := d.redeem(grant); answer["code"] != code {
		d.t.Errorf("the grant got %v, not %s", answer, code)
	}
}

// visitor is a browser without scripts.
type visitor struct {
	*deployment
	client *http.Client
	header http.Header
}

func (d *deployment) visitor() *visitor {
	return &visitor{d, &http.Client{Jar: testkit.Must(cookiejar.New(nil))}, http.Header{"X-Forwarded-For": {"203.0.113.7"}}}
}

type page struct {
	t      *testing.T
	status int
	header http.Header
	body   string
	// address is where the redirects ended.
	address string
}

func (v *visitor) do(method, address string, fields ...string) page {
	form := url.Values{}
	for i := 0; i < len(fields); i += 2 {
		form.Set(fields[i], fields[i+1])
	}
	if strings.HasPrefix(address, "/") {
		address = v.URL + address
	}
	r := testkit.Must(http.NewRequest(method, address, strings.NewReader(form.Encode())))
	r.Header, r.Host = v.header.Clone(), v.header.Get("Host")
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := v.client.Do(r)
	testkit.Check(err)
	defer response.Body.Close()
	return page{v.t, response.StatusCode, response.Header, string(testkit.Must(io.ReadAll(response.Body))), response.Request.URL.String()}
}

func (v *visitor) get(path string) page { return v.do(http.MethodGet, path) }
func (v *visitor) post(path string, fields ...string) page {
	return v.do(http.MethodPost, path, fields...)
}

// turnedAway repeats a request while it gets the usual page, as one does whose decision comes late.
func (v *visitor) turnedAway(identifier string) (p page) {
	v.t.Helper()
	testkit.Eventually(v.t, "a refusal", func() bool {
		p = v.post("/reset", "identifier", identifier)
		return p.status != http.StatusOK
	})
	return p
}

// ask requests a reset, and returns its mail.
func (v *visitor) ask(u platform.User) letter {
	v.t.Helper()
	n := len(lettersTo(v.Mailbox, u.Email, "Reset your"))
	v.post("/reset", "identifier", u.Email).is("sent")
	return v.letter(u.Email, "Reset your", n+1)
}

func (v *visitor) enter(l letter) page {
	return v.post("/reset/code", "secret", l.link, "code", l.code)
}

// text has a code sent to the phone, and returns it.
func (v *visitor) text(channel string) string {
	v.t.Helper()
	v.post("/reset/verify/phone", "channel", channel).is("phone", "••• 42")
	codes := lettersTo(v.Mailbox, phone, channel)
	return codes[len(codes)-1].code
}

// is fails the test unless this is the named page, with all the words.
func (p page) is(name string, words ...string) page {
	p.t.Helper()
	for _, word := range append(words, `id="`+name+`-page"`) {
		if !strings.Contains(p.body, word) {
			p.t.Fatalf("no %q in the answer with status %d:\n%s", word, p.status, p.body)
		}
	}
	return p
}

func (p page) grant() string {
	p.t.Helper()
	return html.UnescapeString(find(`name="grant" value="([^"]+)"`, p.is("grant").body))
}
