package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/operations/situation"
)

const (
	// brokersFile, in the data directory, names the brokers that were last reached from there.
	brokersFile = "brokers"
	// modeFile names the mode of the service that last started from there.
	modeFile     = "mode"
	connectLimit = 20 * time.Second
)

// lockDir keeps a second process out, before it can touch the embedded broker's files.
func lockDir(dir string) (unlock func() error, err error) {
	lock := flock.New(filepath.Join(dir, "lock"))
	if locked, err := lock.TryLock(); err != nil {
		return nil, fmt.Errorf("data-dir: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("%s is %w", dir, store.ErrInUse)
	}
	return lock.Unlock, nil
}

// KnownBrokers returns the brokers that a service last reached from dataDir, if any.
func KnownBrokers(dataDir string) []string {
	text, _ := os.ReadFile(filepath.Join(dataDir, brokersFile)) // no file, no brokers
	return strings.Fields(string(text))
}

// KnownMode returns the mode in which a service last started from dataDir.
func KnownMode(dataDir string) situation.Mode {
	text, _ := os.ReadFile(filepath.Join(dataDir, modeFile)) // no file, no word of a shadow
	mode := situation.Mode(strings.TrimSpace(string(text)))
	return situation.ModeOf(mode == situation.Shadow, mode == situation.Observe)
}

// connect finds or starts Kafka and makes sure of the topics. Brokers that have
// never answered are probably misspelt, and are an error. Brokers that have are
// probably just away, and the gate must start without them.
func (s *Service) connect(ctx context.Context) (err error) {
	settings := s.settings.Kafka
	if len(settings.Brokers) == 0 {
		broker, err := kafka.StartEmbedded(s.settings.EmbeddedListen, filepath.Join(s.settings.DataDir, "broker"))
		if err != nil {
			return err
		}
		s.closers = append(s.closers, func() error { broker.Close(); return nil })
		settings.Brokers, settings.Security = []string{broker.Addr()}, kafka.Security{}
		s.log.Warn("using the embedded broker, which is for trials; production needs --brokers", "address", broker.Addr())
	}
	if s.Cluster, err = kafka.NewCluster(settings, s.log); err != nil {
		return err
	}
	brokers, limit := strings.Join(settings.Brokers, "\n"), connectLimit
	known := len(s.settings.Kafka.Brokers) > 0 && strings.Join(KnownBrokers(s.settings.DataDir), "\n") == brokers
	if known {
		limit /= 4
	}
	switch err = s.surveyTopics(ctx, limit); {
	case err == nil:
		return os.WriteFile(filepath.Join(s.settings.DataDir, brokersFile), []byte(brokers+"\n"), 0o600)
	case known && !errors.Is(err, kafka.ErrTopics) && ctx.Err() == nil:
		s.log.Warn("starting without Kafka", "error", err)
		return nil
	}
	return err
}

// surveyTopics creates the topics that are missing, and notes those that are wrong.
// One that is unusable stops only the roles that need it.
func (s *Service) surveyTopics(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if _, err := s.Cluster.CreateTopics(ctx); errors.Is(err, kafka.ErrTopics) {
		s.log.Warn("cannot create a topic", "error", err)
	} else if err != nil {
		return err
	}
	return s.checkTopics(ctx, limit)
}

func (s *Service) checkTopics(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	mismatches, err := s.Cluster.CheckTopics(ctx)
	if err != nil {
		return err
	}
	if earlier := s.mismatches.Swap(&mismatches); earlier != nil && slices.Equal(*earlier, mismatches) {
		return nil
	}
	for _, m := range mismatches {
		s.log.Warn("topic differs from the advice", "topic", m.Topic, "problem", m.Problem, "unusable", m.Fatal)
	}
	return nil
}

// topicFaults names the unusable topics among a role's.
func (s *Service) topicFaults(role string) error {
	var faults []string
	needs := accessByRole[role]
	for _, m := range *cmp.Or(s.mismatches.Load(), new([]kafka.Mismatch)) {
		if m.Fatal && slices.ContainsFunc(slices.Concat(needs.reads, needs.writes), func(name string) bool { return s.Cluster.Name(name) == m.Topic }) {
			faults = append(faults, m.Topic+" "+m.Problem)
		}
	}
	if faults == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", kafka.ErrTopics, strings.Join(faults, "; "))
}

// watchTopics finds a topic that has gone or been altered while the roles work. It creates
// none that an operator has deleted, but for a process that started while Kafka was away.
func (s *Service) watchTopics(ctx context.Context) {
	for {
		wait, survey := s.watchEvery, s.checkTopics
		if s.mismatches.Load() == nil {
			wait, survey = 2*time.Second, s.surveyTopics
		}
		if !sleep.For(ctx, wait) {
			return
		}
		if err := survey(ctx, connectLimit); errors.Is(err, kafka.ErrTopics) {
			s.log.Error("cannot check the topics", "error", err)
			sleep.For(ctx, time.Minute)
		}
	}
}
