package detector

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/infra/store"
)

// Settings configures the role.
type Settings struct {
	SessionTimeout time.Duration `setting:"session-timeout" help:"How long a silent detector keeps its tasks before others take them over; brokers allow no less than 6s by default"`
	Engine         engine.Settings
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{SessionTimeout: 10 * time.Second, Engine: engine.DefaultSettings()}
}

// Check reports the first setting that is wrong.
func (s Settings) Check() error {
	if s.SessionTimeout < time.Second {
		return config.Invalidf("session-timeout", "%s is less than a second", s.SessionTimeout)
	}
	return s.Engine.Check()
}

// Deps is what the role shares with others.
type Deps struct {
	DataDir   string
	Shadow    bool
	Cluster   *kafka.Cluster
	Keys      *keys.Ring
	Decoder   ingest.Options
	Reference *reference.Data
	Metrics   prometheus.Registerer
	Log       *slog.Logger
}

// Detector is one member of the group of detectors.
type Detector struct {
	Deps
	settings Settings
	metrics  *metrics
	db       *store.DB

	mu     sync.Mutex
	joined bool
	// standingBy is set while detectors of another release have the group.
	standingBy bool
	tasks      map[taskID]*task
}

// New opens the local copy of the state, or starts an empty one if it is damaged.
func New(s Settings, deps Deps) (*Detector, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	deps.Log = deps.Log.With("role", "detector")
	d := &Detector{Deps: deps, settings: s, tasks: map[taskID]*task{}}
	d.metrics = newMetrics(d)
	err := d.openLocal()
	if errors.Is(err, errLocalCopy) {
		err = d.rebuildLocal(err)
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

// patience is how long a wait lasts before it is logged, and how long a partition that does not answer is waited for.
func (d *Detector) patience() time.Duration { return d.settings.SessionTimeout }

func (d *Detector) localDir() string { return filepath.Join(d.DataDir, "detector") }

func (d *Detector) openLocal() (err error) {
	defer survive(&err)
	d.db, err = store.Open(store.Options{Dir: d.localDir(), Format: format.DetectorCopy, Lean: true, Log: d.Log})
	if err == nil {
		err = d.db.VerifyChecksum()
	}
	if err == nil || errors.Is(err, format.ErrNewer) || errors.Is(err, store.ErrInUse) || errors.Is(err, store.ErrDiskFull) || errors.Is(err, os.ErrPermission) {
		return err
	}
	return fmt.Errorf("%w: %.200v", errLocalCopy, err) //nolint:errorlint // only %v can be cut short
}

func (d *Detector) rebuildLocal(cause error) error {
	d.Log.Warn("discarding the local state; it is rebuilt from the changelogs", "cause", cause)
	if err := d.Close(); errors.Is(err, store.ErrDiskFull) { // otherwise it is damaged, and about to be removed
		return err
	}
	if err := os.RemoveAll(d.localDir()); err != nil {
		return err
	}
	return d.openLocal()
}

// Run does this member's share of the tasks until ctx ends. It rides out an
// unreachable Kafka, and fails only on what a person must mend.
func (d *Detector) Run(ctx context.Context) error {
	for rebuilt := (time.Time{}); ; rebuilt = time.Now() {
		err := d.takePart(ctx)
		if !errors.Is(err, errLocalCopy) || time.Since(rebuilt) < time.Minute {
			return err
		}
		if err := d.rebuildLocal(err); err != nil {
			return err
		}
	}
}

// Ready fails until the member has joined its group and restored all its tasks.
// One that stands by is ready, or a rolling upgrade would wait for ever.
func (d *Detector) Ready() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.joined && !d.standingBy {
		return errors.New("joining the consumer group")
	}
	for id, t := range d.tasks {
		if !t.running.Load() {
			return fmt.Errorf("restoring task %s: %s", id, t.status())
		}
	}
	return nil
}

// Close closes the local state. Call it after Run has returned.
func (d *Detector) Close() (err error) {
	defer survive(&err)
	db := d.db
	if d.db = nil; db == nil {
		return nil
	}
	return db.Close()
}
