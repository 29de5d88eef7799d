package service

import (
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/role/audit"
	"github.com/resetguard/resetguard/internal/role/console"
	"github.com/resetguard/resetguard/internal/role/detector"
	"github.com/resetguard/resetguard/internal/role/gate"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/internal/role/portal"
	"github.com/resetguard/resetguard/internal/role/responder"
)

// role is one part of the product.
type role interface {
	// Run works until ctx ends. After an error the role is closed, and opened again.
	Run(ctx context.Context) error
	// Ready says why the role cannot do its work yet, or is nil.
	Ready() error
	Close() error
}

// router is a role that serves HTTP.
type router interface{ Routes(*http.ServeMux) }

var roles = []struct {
	name   string
	serves bool
	open   func(context.Context, *Service, prometheus.Registerer) (role, error)
}{
	{"detector", false, openDetector},
	{"gate", true, openGate},
	{"ingest", true, openIngest},
	{"responder", false, openResponder},
	{"audit", false, openAudit},
	{"console", true, openConsole},
	{"portal", true, openPortal},
}

func openDetector(_ context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	return detector.New(s.settings.Detector, detector.Deps{
		DataDir: s.settings.DataDir, Shadow: s.settings.Shadow, Cluster: s.Cluster, Keys: s.Keys, Decoder: s.decoder,
		Reference: s.reference, Metrics: metrics, Log: s.log,
	})
}

func openIngest(_ context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	return ingestrole.New(s.settings.Ingest, ingestrole.Deps{
		DataDir: s.settings.DataDir, Cluster: s.Cluster, Auth: s.Auth, Decoder: s.decoder, Metrics: metrics, Log: s.log.With("role", "ingest"),
	})
}

func openResponder(_ context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	return responder.New(s.settings.Responder, responder.Deps{
		DataDir: s.settings.DataDir, Shadow: s.settings.Shadow, Cluster: s.Cluster, Keys: s.Keys, Metrics: metrics, Log: s.log.With("role", "responder"),
	})
}

func openAudit(_ context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	return audit.New(s.settings.Audit, audit.Deps{
		DataDir: s.settings.DataDir, Cluster: s.Cluster, Keys: s.Keys, Decoder: s.decoder, Metrics: metrics, Log: s.log.With("role", "audit"),
	})
}

func openConsole(_ context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	return console.New(s.settings.Console, console.Deps{
		AuditDir: auditlog.Dir(s.settings.DataDir), Mode: s.settings.Mode(), Cluster: s.Cluster, Keys: s.Keys, Auth: s.Auth,
		Decoder: s.decoder, Metrics: metrics, Log: s.log.With("role", "console"),
	})
}

func openPortal(_ context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	proxies, err := s.settings.HTTP.Proxies()
	if err != nil {
		return nil, err
	}
	deps := portal.Deps{
		DataDir: s.settings.DataDir, Shadow: s.settings.Shadow, Cluster: s.Cluster, Keys: s.Keys, Auth: s.Auth,
		Proxies: proxies, Metrics: metrics, Log: s.log.With("role", "portal"),
	}
	if s.settings.runs("gate") {
		deps.Gate = &s.front
	}
	return portal.New(s.settings.Portal, deps)
}

func openGate(ctx context.Context, s *Service, metrics prometheus.Registerer) (role, error) {
	proxies, err := s.settings.HTTP.Proxies()
	if err != nil {
		return nil, err
	}
	return gate.New(ctx, s.settings.Gate, gate.Deps{
		DataDir: s.settings.DataDir, Shadow: s.settings.Shadow, Observe: s.settings.Observe, Cluster: s.Cluster, Keys: s.Keys, Auth: s.Auth,
		Hasher: pseudonym.New(s.Keys.Pepper()), Reference: s.reference, Proxies: proxies, NAT64: s.decoder.NAT64, CanaryEvery: s.settings.CanaryEvery,
		Metrics: metrics, Log: s.log.With("role", "gate"),
	})
}
