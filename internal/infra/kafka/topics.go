package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/schemas"
)

// The internal topics, without their prefix. Their formats are not a contract.
const (
	// TopicRouted carries normalised events, partitioned by account.
	TopicRouted = "internal.routed.v1"
	// TopicObserved carries what each profile shard passes on to the correlator.
	TopicObserved = "internal.observed.v1"
	// TopicProfiles is the profile stage's changelog. Gates read profiles from it.
	TopicProfiles = "internal.profiles.v1"
	// TopicRouterState and TopicCorrelatorState are the other two changelogs.
	TopicRouterState     = "internal.router-state.v1"
	TopicCorrelatorState = "internal.correlator-state.v1"
	// TopicLearned carries what the correlator has learned for gates and consoles.
	TopicLearned = "internal.learned.v1"
	// TopicActivity carries, for the audit log, what is on no other topic.
	TopicActivity = "internal.activity.v1"
	// TopicCheckpoints carries the audit log's signed checkpoints, so that cutting the log short shows.
	TopicCheckpoints = "audit.checkpoints.v1"
)

const (
	day = 24 * time.Hour
	// CommandRetention is that of the commands topic.
	CommandRetention = format.CommandRetention
	// TombstoneRetention is how long a deletion stays in a compacted topic. A
	// local copy that has been away for longer must be rebuilt.
	TombstoneRetention = day
	// compactionLag makes Kafka erase a forgotten profile even on a quiet topic.
	compactionLag = 7 * day
	// minMessageBytes is the largest batch that resetguard writes.
	minMessageBytes = 1000012
)

// Topic is how one topic must be set up.
type Topic struct {
	Name       string
	Partitions int
	Compacted  bool
	// Retention applies to a topic that is not compacted.
	Retention time.Duration
}

// Topics lists every topic that resetguard uses.
func (c *Cluster) Topics() []Topic {
	n := c.settings.Partitions
	topics := []Topic{
		{Name: schemas.TopicEvents, Partitions: n, Retention: 7 * day},
		{Name: schemas.TopicFindings, Partitions: 1, Retention: 30 * day},
		{Name: schemas.TopicCommands, Partitions: 1, Retention: CommandRetention},
		{Name: schemas.TopicAlerts, Partitions: 1, Retention: 30 * day},
		{Name: schemas.TopicDeadLetter, Partitions: 1, Retention: 14 * day},
		{Name: TopicActivity, Partitions: 1, Retention: 30 * day},
		{Name: TopicCheckpoints, Partitions: 1, Retention: 400 * day},
		{Name: TopicRouted, Partitions: n, Retention: 3 * day},
		{Name: TopicObserved, Partitions: n, Retention: 3 * day},
		{Name: TopicProfiles, Partitions: n, Compacted: true},
		{Name: TopicRouterState, Partitions: 1, Compacted: true},
		{Name: TopicCorrelatorState, Partitions: 1, Compacted: true},
		{Name: TopicLearned, Partitions: 1, Compacted: true},
	}
	for i := range topics {
		topics[i].Name = c.Name(topics[i].Name)
	}
	return topics
}

// Configs returns the topic's Kafka settings.
func (t Topic) Configs() map[string]string {
	millis := func(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }
	if !t.Compacted {
		return map[string]string{"cleanup.policy": "delete", "retention.ms": millis(t.Retention)}
	}
	return map[string]string{
		"cleanup.policy": "compact", "delete.retention.ms": millis(TombstoneRetention),
		"max.compaction.lag.ms": millis(compactionLag), "segment.bytes": strconv.Itoa(64 << 20),
	}
}

// Mismatch is a difference between a topic and what resetguard needs of it.
type Mismatch struct {
	Topic string
	// Problem says what differs, what would follow, and how to mend it.
	Problem string
	// Fatal is set when running would lose data.
	Fatal bool
	// Fails is set unless this is only advice. With one that is not also fatal,
	// the service protects more by starting than by refusing to.
	Fails bool
}

// ErrTopics marks topics that are missing or unsafe, as opposed to a cluster
// that could not be reached.
var ErrTopics = errors.New("the topics are not as resetguard needs them")

// EnsureTopics creates the topics that are missing and checks them all. It logs
// harmless mismatches and fails on the others.
func (c *Cluster) EnsureTopics(ctx context.Context) error {
	if _, err := c.CreateTopics(ctx); err != nil {
		return err
	}
	mismatches, err := c.CheckTopics(ctx)
	if err != nil {
		return err
	}
	var fatal []string
	for _, m := range mismatches {
		if m.Fatal {
			fatal = append(fatal, m.Topic+" "+m.Problem)
		} else {
			c.log.Warn("topic differs from the advice", "topic", m.Topic, "problem", m.Problem)
		}
	}
	if len(fatal) > 0 {
		return fmt.Errorf("%w: %s", ErrTopics, strings.Join(fatal, "; "))
	}
	return nil
}

// CreateTopics creates the topics that are missing, and returns their names.
func (c *Cluster) CreateTopics(ctx context.Context) ([]string, error) {
	admin, found, err := c.describe(ctx)
	if err != nil {
		return nil, err
	}
	defer admin.Close()
	replicas := c.settings.Replication
	if replicas == 0 {
		replicas = min(3, len(found.Brokers))
	}
	var created []string
	for _, t := range c.Topics() {
		if !errors.Is(found.Topics[t.Name].Err, kerr.UnknownTopicOrPartition) {
			continue
		}
		err := c.create(ctx, admin, t, replicas)
		if _, refused := errors.AsType[*kerr.Error](err); refused && !errors.Is(err, kerr.TopicAlreadyExists) {
			return created, fmt.Errorf("%w: %s is missing and could not be created (%w); have an administrator run \"resetguard topics create\"", ErrTopics, t.Name, err)
		} else if err != nil && !refused {
			return created, fmt.Errorf("create %s: %w", t.Name, err)
		}
		created = append(created, t.Name)
	}
	return created, awaitLeaders(ctx, admin, created)
}

func majority(replicas int) int { return replicas/2 + 1 }

// dispensable lists the settings for which a broker's default may do, the least missed first.
var dispensable = []string{"segment.bytes", "max.compaction.lag.ms", "delete.retention.ms", "min.insync.replicas", "retention.ms"}

// create makes a topic with as many of its settings as the broker accepts, and
// leaves it to [Cluster.CheckTopics] to judge the result. Managed services word
// their refusals as they like, so it tries each set of omissions in turn, none
// before its subsets.
func (c *Cluster) create(ctx context.Context, admin *kadm.Client, t Topic, replicas int) (refusal error) {
	wanted := t.Configs()
	wanted["min.insync.replicas"] = strconv.Itoa(majority(replicas))
	optional := slices.DeleteFunc(slices.Clone(dispensable), func(key string) bool { return wanted[key] == "" })
	for omissions := range 1 << len(optional) {
		configs, omitted := map[string]*string{}, []string{}
		for key, value := range wanted {
			if i := slices.Index(optional, key); i >= 0 && omissions>>i&1 == 1 {
				omitted = append(omitted, key)
			} else {
				configs[key] = &value
			}
		}
		answer, err := admin.CreateTopic(ctx, int32(t.Partitions), int16(replicas), configs, t.Name)
		if err == nil && refusal != nil {
			slices.Sort(omitted)
			c.log.Warn("created a topic without settings that the broker refused", "topic", t.Name, "settings", omitted, "refusal", refusal)
		} else if err != nil && answer.ErrMessage != "" {
			err = fmt.Errorf("%w %.300s", err, answer.ErrMessage)
		}
		if !errors.Is(err, kerr.PolicyViolation) && !errors.Is(err, kerr.InvalidConfig) {
			return err
		}
		refusal = cmp.Or(refusal, err)
	}
	return refusal
}

// awaitLeaders waits until the brokers serve topics that were just created.
func awaitLeaders(ctx context.Context, admin *kadm.Client, topics []string) error {
	for len(topics) > 0 {
		ends, err := admin.ListEndOffsets(ctx, topics...)
		if err == nil && ends.Error() == nil {
			break
		}
		if !sleep.For(ctx, 100*time.Millisecond) {
			return fmt.Errorf("wait for the new topics: %w", errors.Join(err, ends.Error()))
		}
	}
	return nil
}

func (c *Cluster) describe(ctx context.Context) (*kadm.Client, kadm.Metadata, error) {
	client, err := c.Client()
	if err != nil {
		return nil, kadm.Metadata{}, err
	}
	var names []string
	for _, t := range c.Topics() {
		names = append(names, t.Name)
	}
	admin := kadm.NewClient(client)
	found, err := admin.Metadata(ctx, names...)
	if err != nil {
		admin.Close()
		if errors.Is(err, kerr.TopicAuthorizationFailed) {
			return nil, found, fmt.Errorf("%w: %w; \"resetguard topics acls\" prints the ACLs each role needs", ErrTopics, err)
		}
		return nil, found, fmt.Errorf("reach Kafka at %s: %w", strings.Join(c.settings.Brokers, ","), err)
	}
	return admin, found, nil
}
