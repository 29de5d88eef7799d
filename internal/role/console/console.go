// Package console is the analyst's web page and the API behind its actions. It
// keeps no state of its own: what it shows comes from the topics and the audit
// log, and what it does is a signed command.
package console

import (
	"context"
	"embed"
	"io/fs"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/draw"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
)

// Settings configures the role.
type Settings struct {
	PublicURL      string        `setting:"public-url" help:"Address at which people reach this service, such as https://resetguard.example.com"`
	StepDown       time.Duration `setting:"level-step-down"`
	ReviewLifetime time.Duration `setting:"review-lifetime"`
	AllowNetworks  []string      `setting:"allow-networks"`
	OIDC           OIDC

	ReportStepUp time.Duration `setting:"report-step-up"`
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{StepDown: 15 * time.Minute, ReviewLifetime: 72 * time.Hour, ReportStepUp: 72 * time.Hour, OIDC: OIDC{Claim: "groups", Scopes: []string{"email", "profile"}}}
}

// Check reports the first setting that is wrong.
func (s Settings) Check() error { return s.OIDC.check(s.PublicURL) }

// Deps is what the role shares with others.
type Deps struct {
	// AuditDir holds the audit log that searches read.
	AuditDir string
	Mode     situation.Mode
	Cluster  *kafka.Cluster
	Keys     *keys.Ring
	Auth     *auth.Keys
	Decoder  ingest.Options
	Metrics  prometheus.Registerer
	Log      *slog.Logger
}

// Console is the role.
type Console struct {
	Deps
	settings  Settings
	situation *situation.Situation
	desk      *operator.Desk
	client    *kgo.Client
	sessions  *sessions
	provider  provider
	// planning admits one plan at a time, since a plan can hold millions of accounts.
	planning chan struct{}
	// shown is used only while planning.
	shown operator.Shown

	finder *auditlog.Finder
	// visited is the Unix second of anyone's latest visit.
	visited atomic.Int64
}

//go:embed assets pages
var files embed.FS

// New returns the role. It waits neither for Kafka nor for the OIDC provider.
func New(s Settings, d Deps) (*Console, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	client, err := d.Cluster.Client()
	if err != nil {
		return nil, err
	}
	c := &Console{
		Deps: d, settings: s, situation: situation.New(s.StepDown, d.Mode), client: client, planning: make(chan struct{}, 1),
		sessions: &sessions{hasher: pseudonym.New(d.Keys.Pepper()), ended: map[string]time.Time{}},
		finder:   auditlog.NewFinder(d.AuditDir),
	}
	c.situation.Decoder = d.Decoder
	c.desk = &operator.Desk{Cluster: d.Cluster, Keys: d.Keys, Decoder: d.Decoder, Situation: c.situation, AllowNetworks: s.AllowNetworks, AuditDir: d.AuditDir}
	d.Metrics.MustRegister(queueMetrics{c})
	return c, nil
}

// Run follows the topics until ctx ends.
func (c *Console) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()
	background.Go(func() { c.keepFinderWarm(ctx) })
	background.Go(func() { c.situation.FollowOutcomes(ctx, c.Cluster, c.Keys) })
	return c.situation.Follow(ctx, c.Cluster, c.Keys, c.settings.ReviewLifetime)
}

// Ready is always nil. Pages say so while they are catching up, and a gate in
// the same process must not wait for them.
func (c *Console) Ready() error { return nil }

// Close closes the connection to Kafka.
func (c *Console) Close() error {
	c.client.Close()
	return nil
}

// Routes adds the pages and the API.
func (c *Console) Routes(mux *http.ServeMux) {
	origins := http.NewCrossOriginProtection()
	handle := func(pattern string, handler http.HandlerFunc) { mux.Handle(pattern, guarded(origins.Handler(handler))) }
	for pattern, page := range map[string]pageFunc{
		"GET /console":                   c.overview,
		"GET /console/findings":          c.findings,
		"GET /console/findings/{id}":     c.finding,
		"GET /console/review":            c.review,
		"GET /console/containment":       c.containment,
		"GET /console/commands/{id}":     c.command,
		"GET /console/search":            c.search,
		"POST /console/search":           c.search,
		"GET /console/account":           c.account,
		"GET /console/source":            c.sourcePage,
		"GET /console/entries":           c.entries,
		"GET /console/playbooks":         c.playbooks,
		"GET /console/playbooks/{name}":  c.dryRun,
		"POST /console/playbooks/{name}": c.runFromPage,
		"GET /console/labels.csv":        c.labels,
		"POST /console/sign-out":         c.signOut,
	} {
		handle(pattern, c.signedIn(page))
	}
	handle("GET /console/findings/{id}/accounts", c.signedIn(c.caseAccounts))
	handle("GET /console/{$}", func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/console", http.StatusFound) })
	handle("GET /console/sign-in", c.signInPage)
	handle("POST /console/sign-in", c.signInWithKey)
	handle("GET /console/oidc", c.startOIDC)
	handle("GET /console/oidc/callback", c.finishOIDC)
	handle("GET /console/assets/{file}", http.StripPrefix("/console", http.FileServerFS(files)).ServeHTTP)
	sheet := styles()
	handle("GET /console/assets/base.css", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/css; charset=utf-8")
		_, _ = w.Write(sheet) // fails only when the client has left
	})
	mux.HandleFunc("GET /v1/findings", c.forViewers(c.findingsAsJSON))
	mux.HandleFunc("GET /v1/findings/{id}", c.forViewers(c.findingAsJSON))
	mux.HandleFunc("GET /v1/findings/{id}/accounts", c.forViewers(c.caseAccountsAsJSON))
	mux.HandleFunc("POST /v1/playbooks/{name}", c.runFromAPI)
	mux.HandleFunc("GET /v1/commands/{id}", c.commandAsJSON)
	mux.HandleFunc("GET /v1/situation", c.situationAsJSON)
}

// styles joins the report's sheet, the console's and those of its pages, in that order.
func styles() []byte {
	sheet := []byte(draw.Styles)
	ofPages, _ := fs.Glob(files, "pages/*.css") // the pattern is well formed
	for _, name := range append([]string{"assets/console.css"}, ofPages...) {
		text, _ := files.ReadFile(name) // it is embedded
		sheet = append(sheet, text...)
	}
	return sheet
}

func guarded(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		next.ServeHTTP(w, r)
	})
}
