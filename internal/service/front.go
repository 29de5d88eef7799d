package service

import (
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// front serves the routes of the roles that are open. A mux cannot drop a route,
// so each change of roles gets a new one.
type front struct {
	service  *Service
	changing sync.Mutex
	current  atomic.Pointer[routing]
}

type routing struct {
	// Each request holds a read lock. The write lock is taken for good, once another routing has replaced this one.
	sync.RWMutex
	http.Handler
}

func (f *front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for {
		if now := f.current.Load(); now.TryRLock() {
			defer now.RUnlock()
			now.ServeHTTP(w, r)
			return
		}
	}
}

// replace returns once no request is using the role's earlier attempt, which can
// then be closed. The server's own timeouts bound that wait.
func (f *front) replace(r *supervised, next *attempt) {
	f.changing.Lock()
	defer f.changing.Unlock()
	r.state.Store(next)
	f.current.Swap(f.build()).Lock()
}

func (f *front) build() *routing {
	s, mux := f.service, http.NewServeMux()
	metrics := prometheus.Gatherers{s.metrics}
	var down []string
	for _, r := range s.roles {
		a := r.state.Load()
		if a.failure != nil {
			if r.serves {
				down = append(down, r.name)
			}
			continue
		}
		metrics = append(metrics, a.metrics)
		if routed, ok := a.role.(router); ok {
			routed.Routes(mux)
		}
	}
	s.routes(mux, metrics)
	return &routing{Handler: withProblems(mux, down)}
}
