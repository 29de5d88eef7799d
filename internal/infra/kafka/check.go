package kafka

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
)

// CheckTopics compares the cluster's topics with [Cluster.Topics].
func (c *Cluster) CheckTopics(ctx context.Context) ([]Mismatch, error) {
	admin, found, err := c.describe(ctx)
	if err != nil {
		return nil, err
	}
	defer admin.Close()
	described, err := admin.DescribeTopicConfigs(ctx, found.Topics.Names()...)
	if err != nil {
		c.log.Warn("cannot read the topics' settings, so they are not checked", "error", err)
	}
	configs := map[string]map[string]string{}
	for _, resource := range described {
		configs[resource.Name] = map[string]string{}
		for _, entry := range resource.Configs {
			configs[resource.Name][entry.Key] = entry.MaybeValue()
		}
	}
	var mismatches []Mismatch
	for _, t := range c.Topics() {
		report := func(w weight, format string, args ...any) {
			mismatches = append(mismatches, Mismatch{t.Name, fmt.Sprintf(format, args...), w == fatal, w != advice})
		}
		detail := found.Topics[t.Name]
		if detail.Err != nil {
			report(fatal, "cannot be used (%v); \"resetguard topics create\" creates missing topics", detail.Err)
			continue
		}
		c.checkLayout(t, found, report)
		checkConfigs(t, detail.Partitions.NumReplicas(), configs[t.Name], report)
	}
	return mismatches, nil
}

type weight int

const (
	advice weight = iota
	failing
	fatal
)

type reporter func(w weight, format string, args ...any)

func (c *Cluster) checkLayout(t Topic, found kadm.Metadata, report reporter) {
	partitions := found.Topics[t.Name].Partitions
	if replicas, want := partitions.NumReplicas(), min(3, len(found.Brokers)); replicas < want && c.settings.Replication == 0 || replicas < c.settings.Replication {
		report(advice, "has %d replicas, so a lost broker can lose its records; reassign it to %d", replicas, max(want, c.settings.Replication))
	}
	if t.Name == c.Name(TopicObserved) || t.Name == c.Name(TopicProfiles) {
		if routed := len(found.Topics[c.Name(TopicRouted)].Partitions); routed != 0 && len(partitions) != routed {
			report(advice, "has %d partitions and %s has %d; the detector uses as many as both had when it first ran", len(partitions), c.Name(TopicRouted), routed)
		}
	}
}

func checkConfigs(t Topic, replicas int, configs map[string]string, report reporter) {
	number := func(key string) (int64, bool) {
		n, err := strconv.ParseInt(configs[key], 10, 64)
		return n, err == nil && n >= 0
	}
	if policy := configs["cleanup.policy"]; t.Compacted && strings.Contains(policy, "delete") {
		report(fatal, "has cleanup.policy=%s, which would discard state still in use; set cleanup.policy=compact", policy)
	} else if !t.Compacted && strings.Contains(policy, "compact") {
		report(fatal, "has cleanup.policy=%s, which would discard records that share a key; set cleanup.policy=delete", policy)
	}
	if n, ok := number("max.message.bytes"); ok && n < minMessageBytes {
		report(fatal, "has max.message.bytes=%d, and resetguard writes batches of up to %d; raise it", n, minMessageBytes)
	}
	if n, ok := number("retention.ms"); ok && !t.Compacted && n < t.Retention.Milliseconds() {
		report(advice, "keeps records for %s, so a reader that is away for longer misses some; set retention.ms=%d",
			time.Duration(n)*time.Millisecond, t.Retention.Milliseconds())
	}
	if n, ok := number("delete.retention.ms"); ok && t.Compacted && n < TombstoneRetention.Milliseconds() {
		report(fatal, "has delete.retention.ms=%d, so a restarted instance could miss a deletion; set it to %d", n, TombstoneRetention.Milliseconds())
	}
	if n, ok := number("retention.bytes"); ok && !t.Compacted && n < minMessageBytes {
		report(failing, "has retention.bytes=%d, less than one batch, so records can be dropped as soon as they are written; set retention.bytes=-1", n)
	} else if ok && !t.Compacted {
		report(advice, "has retention.bytes=%d, so a flood drops records before their time, read or not; set retention.bytes=-1", n)
	}
	if n, ok := number("max.compaction.lag.ms"); ok && t.Compacted && n > compactionLag.Milliseconds() {
		report(advice, "may keep erased state for longer than %s; set max.compaction.lag.ms=%d", compactionLag, compactionLag.Milliseconds())
	}
	switch n, ok := number("min.insync.replicas"); {
	case !ok || int(n) == majority(replicas):
	case int(n) > replicas:
		report(failing, "has min.insync.replicas=%d but %d replicas, so brokers may refuse every write; set it to %d", n, replicas, majority(replicas))
	case int(n) == replicas:
		report(advice, "has min.insync.replicas=%d, so writes stop while any replica is down; set it to %d", n, majority(replicas))
	case int(n) < min(2, replicas):
		report(advice, "has min.insync.replicas=%d, so a confirmed write can be lost with one broker; set it to %d", n, majority(replicas))
	}
	if configs["unclean.leader.election.enable"] == "true" {
		report(advice, "allows unclean leader election, which can lose committed records; turn it off")
	}
}
