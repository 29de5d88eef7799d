package keys

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/resetguard/resetguard/internal/files/secretfile"
)

const watchEvery = time.Second

// ErrUnknownKey marks a key id that the manifest does not list for the purpose.
var ErrUnknownKey = errors.New("unknown key")

// Ring is an open keys directory. It is safe for concurrent use.
type Ring struct {
	dir      string
	backend  string
	backends map[string]backend
	pepper   []byte
	log      *slog.Logger
	current  atomic.Pointer[manifest]

	mu     sync.Mutex
	loaded os.FileInfo
	// revoked holds this process's revocations, which stand even if they
	// could not be written to the manifest.
	revoked map[string]bool

	stop     context.CancelFunc
	watching sync.WaitGroup
}

// Open reads the keys directory and generates whatever it lacks. A directory
// that lacks nothing is not written to.
func Open(ctx context.Context, s Settings, dataDir string, log *slog.Logger) (*Ring, error) {
	r, err := open(ctx, s, dataDir, log)
	if err != nil {
		return nil, err
	}
	if r.pepper, err = s.pepper(dataDir, secretfile.ReadOrGenerate); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	if len(r.current.Load().missing()) == 0 {
		return r, nil
	}
	if err := r.replenish(ctx); err != nil {
		if slices.ContainsFunc([]Purpose{Token, Command, Audit}, func(p Purpose) bool { return r.current.Load().active(p) == nil }) {
			return nil, errors.Join(fmt.Errorf("generate keys in %s: %w", r.dir, err), r.Close())
		}
		log.Warn("running without some standby or reporting keys", "missing", r.current.Load().missing(), "error", err)
	}
	return r, nil
}

// OpenExisting is [Open] for tools: it creates nothing, and fails where there
// are no keys. The ring's pepper is nil if there is none.
func OpenExisting(ctx context.Context, s Settings, dataDir string, log *slog.Logger) (*Ring, error) {
	r, err := open(ctx, s, dataDir, log)
	if err != nil {
		return nil, err
	}
	if r.pepper, err = ExistingPepper(s, dataDir); err == nil && len(r.Keys()) == 0 {
		err = fmt.Errorf("there are no keys in %s; give --data-dir or --keys-dir, or run \"resetguard keys init\"", r.dir)
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func open(ctx context.Context, s Settings, dataDir string, log *slog.Logger) (*Ring, error) {
	if err := s.validate(); err != nil {
		return nil, err
	}
	dir := s.directory(dataDir)
	r := &Ring{dir: dir, backend: s.Backend, log: log, revoked: map[string]bool{}, backends: map[string]backend{
		backendFile: &fileBackend{dir: dir}, backendPKCS11: newPKCS11(s), backendKMS: &kmsBackend{settings: s},
	}}
	if err := r.reload(false); err != nil {
		return nil, err
	}
	ctx, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	r.watching.Go(func() { r.watch(ctx) })
	return r, nil
}

// Close releases the back ends.
func (r *Ring) Close() error {
	r.stop()
	r.watching.Wait()
	var err error
	for _, b := range r.backends {
		err = errors.Join(err, b.close())
	}
	return err
}

// Pepper is the secret under which personal values are hashed.
func (r *Ring) Pepper() []byte { return r.pepper }

// Keys lists every key, oldest first.
func (r *Ring) Keys() []Key { return slices.Clone(r.current.Load().Keys) }

// Key returns a key of the purpose in any state: check for [Revoked] before
// trusting what it signed.
func (r *Ring) Key(p Purpose, id string) (Key, error) {
	k := r.current.Load().find(id)
	if k == nil && r.reload(false) == nil { // another process may have just made it
		k = r.current.Load().find(id)
	}
	if k == nil || k.Purpose != p {
		return Key{}, fmt.Errorf("%w: no %s key has the id %.40q", ErrUnknownKey, p, id)
	}
	return *k, nil
}

func (r *Ring) manifestPath() string { return filepath.Join(r.dir, manifestFile) }

// reload reads the manifest if it has changed, or if forced to.
func (r *Ring) reload(force bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	info, err := os.Stat(r.manifestPath())
	if was := r.loaded; was != nil {
		if err != nil {
			return err
		}
		if !force && os.SameFile(info, was) && info.ModTime().Equal(was.ModTime()) && info.Size() == was.Size() {
			return nil
		}
	}
	m, err := readManifest(r.manifestPath())
	if err != nil {
		return err
	}
	r.loaded = info
	r.adopt(m)
	return nil
}

// adopt makes m current. The caller holds mu.
func (r *Ring) adopt(m *manifest) {
	for i := range m.Keys {
		m.Keys[i].Revoked = m.Keys[i].Revoked || r.revoked[m.Keys[i].ID]
	}
	m.label()
	r.current.Store(m)
}

func (r *Ring) watch(ctx context.Context) {
	tick := time.NewTicker(watchEvery)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		err := r.reload(false)
		if err != nil && !failing {
			r.log.Error("keeping the keys read earlier", "error", err)
		}
		failing = err != nil
	}
}
