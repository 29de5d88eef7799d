package service

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
)

func (s *Service) routes(mux *http.ServeMux, metrics prometheus.Gatherer) {
	// The process restarts its own roles, so ending it would only take the healthy ones along.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		var names []string
		for _, list := range r.URL.Query()["role"] {
			names = append(names, strings.Split(list, ",")...)
		}
		for _, name := range names {
			if !slices.ContainsFunc(s.roles, func(r *supervised) bool { return r.name == name }) {
				httpserver.Problemf(http.StatusNotFound, "not_found", "this process does not run the role %.40q", name).Write(w)
				return
			}
		}
		if err := s.readiness(names); err != nil {
			httpserver.Problemf(http.StatusServiceUnavailable, "not_ready", "%v", err).Write(w)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
}

// Ready says which roles cannot do their work yet, and why.
func (s *Service) Ready() error { return s.readiness(nil) }

// readiness looks only at the named roles, if there are any.
func (s *Service) readiness(names []string) error {
	var errs []error
	for _, r := range s.roles {
		if len(names) > 0 && !slices.Contains(names, r.name) {
			continue
		}
		if err := s.ready(r); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", r.name, err))
		}
	}
	return errors.Join(errs...)
}

func (s *Service) watchRoles() {
	metrics := promauto.With(s.metrics)
	s.restarts = metrics.NewCounterVec(prometheus.CounterOpts{Name: "resetguard_role_restarts_total", Help: "Attempts to start a role again after it failed."}, []string{"role"})
	for _, r := range s.roles {
		s.restarts.WithLabelValues(r.name)
		metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "resetguard_role_ready", Help: "1 if the role can do its work.", ConstLabels: prometheus.Labels{"role": r.name}}, func() float64 {
			if s.ready(r) != nil {
				return 0
			}
			return 1
		})
	}
}

// withProblems answers an unknown route or method with a problem, like any other error.
// While roles that serve are down, the route may be theirs.
func withProblems(mux *http.ServeMux, down []string) http.Handler {
	const fallback = "/"
	mux.HandleFunc(fallback, func(w http.ResponseWriter, r *http.Request) {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			other := *r
			other.Method = method
			if _, pattern := mux.Handler(&other); pattern != fallback {
				w.Header().Set("Allow", method)
				httpserver.Problemf(http.StatusMethodNotAllowed, "method_not_allowed", "this route takes %s", method).Write(w)
				return
			}
		}
		if len(down) > 0 {
			w.Header().Set("Retry-After", "1")
			httpserver.Problemf(http.StatusServiceUnavailable, "unavailable", "%s is being started again; try again", strings.Join(down, ", ")).Write(w)
			return
		}
		httpserver.Problemf(http.StatusNotFound, "not_found", "no role of this process serves that route").Write(w)
	})
	return mux
}
