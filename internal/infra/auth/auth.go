// Package auth says who is calling, by bearer key or client certificate, and
// what they may do. There is no way to turn it off.
package auth

import (
	"crypto/sha256"
	"crypto/x509"
	"iter"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
)

// Scope is a permission.
type Scope string

// The scopes. Admin includes all the others, and Analyst includes Viewer.
const (
	// Resets asks for, inspects, redeems and reports resets.
	Resets Scope = "resets"
	// Protection reads an account's protection.
	Protection Scope = "protection"
	// Events submits events.
	Events  Scope = "events"
	Viewer  Scope = "viewer"
	Analyst Scope = "analyst"
	Admin   Scope = "admin"
)

// Caller is the holder of a key or certificate.
type Caller struct {
	Name   string
	Scopes []Scope
}

// Can reports whether the caller has the scope.
func (c *Caller) Can(scope Scope) bool {
	return slices.ContainsFunc(c.Scopes, func(has Scope) bool {
		return has == scope || has == Admin || has == Analyst && scope == Viewer
	})
}

// Keys holds the known callers. It is safe for concurrent use.
type Keys struct {
	// byDigest is keyed by hash, so that the time of a look-up says nothing of a key.
	byDigest      map[[sha256.Size]byte]*Caller
	byCertificate map[string]*Caller
	apiKey        string

	log *slog.Logger
	// refusals counts the calls turned away, and logged is the second in which one was last logged.
	refusals, logged atomic.Int64
}

// Callers lists who holds which scopes, by name.
func (k *Keys) Callers() map[string][]Scope {
	callers := map[string][]Scope{}
	for _, c := range slices.Concat(slices.Collect(maps.Values(k.byDigest)), slices.Collect(maps.Values(k.byCertificate))) {
		callers[c.Name] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(callers[c.Name], c.Scopes))))
	}
	return callers
}

// Holders gives the digest of each key, with its holder. A short key can be guessed from its digest, so never show one.
func (k *Keys) Holders() iter.Seq2[[sha256.Size]byte, *Caller] { return maps.All(k.byDigest) }

// APIKey is the platform's key, for roles of this process that call the gate.
func (k *Keys) APIKey() string { return k.apiKey }

// Lookup returns the holder of a key, or nil.
func (k *Keys) Lookup(key string) *Caller { return k.byDigest[sha256.Sum256([]byte(key))] }

// Identify returns who sent the request, or nil. A request with an
// Authorization header is judged by that alone.
func (k *Keys) Identify(r *http.Request) *Caller {
	if header := r.Header.Get("Authorization"); header != "" {
		if scheme, key, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Bearer") {
			return k.Lookup(strings.TrimSpace(key))
		}
		return nil
	}
	if r.TLS != nil && len(r.TLS.VerifiedChains) > 0 {
		for _, name := range namesOf(r.TLS.VerifiedChains[0][0]) {
			if caller := k.byCertificate[name]; caller != nil {
				return caller
			}
		}
	}
	return nil
}

func namesOf(certificate *x509.Certificate) []string {
	var names []string
	for _, uri := range certificate.URIs {
		names = append(names, uri.String())
	}
	return append(append(names, certificate.DNSNames...), certificate.Subject.CommonName)
}

// Authorize returns the caller if it has the scope. Otherwise it answers 401 or
// 403 and returns nil.
func (k *Keys) Authorize(w http.ResponseWriter, r *http.Request, scope Scope) *Caller {
	switch caller := k.Identify(r); {
	case caller == nil:
		w.Header().Set("WWW-Authenticate", `Bearer realm="resetguard"`)
		httpserver.Problemf(http.StatusUnauthorized, "unauthorized", "send a valid key as \"Authorization: Bearer KEY\", or a known client certificate").Write(w)
	case !caller.Can(scope):
		httpserver.Problemf(http.StatusForbidden, "forbidden", "%s lacks the scope %s", caller.Name, scope).Write(w)
	default:
		return caller
	}
	// A line a second at most, so that a flood cannot fill the log.
	if total, now := k.refusals.Add(1), time.Now().Unix(); k.logged.Swap(now) != now {
		k.log.Warn("a call was refused", "route", r.Pattern, "from", r.RemoteAddr, "needs", scope, "refused_so_far", total)
	}
	return nil
}
