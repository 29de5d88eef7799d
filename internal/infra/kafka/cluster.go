// Package kafka is what the roles share about Kafka: how to connect, which
// topics exist, how to follow one, and the embedded broker.
package kafka

import (
	"context"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/schemas"
)

// Settings says where Kafka is and how its topics are laid out.
type Settings struct {
	Brokers     []string `setting:"brokers" help:"Kafka bootstrap addresses. Without them, serve starts the embedded broker"`
	Prefix      string   `setting:"topic-prefix" help:"Starts the name of every topic, consumer group and transactional id"`
	Partitions  int      `setting:"partitions" help:"Partitions of the events and profile topics when they are created; the most detectors that can share the profile stage"`
	Replication int      `setting:"replication" help:"Replicas of each topic when it is created; 0 means 3, or every broker if there are fewer"`
	Compression string   `setting:"kafka-compression" help:"Codec for what resetguard writes: none, gzip, snappy, lz4 or zstd. All are read"`
	Security    Security
}

// DefaultSettings returns the defaults.
func DefaultSettings() Settings {
	return Settings{Prefix: schemas.DefaultTopicPrefix, Partitions: 6, Compression: "snappy"}
}

// Cluster makes clients of one Kafka cluster.
type Cluster struct {
	settings Settings
	options  []kgo.Opt
	codec    kgo.CompressionCodec
	log      *slog.Logger
	// patience is how long a follower waits in silence.
	patience time.Duration
}

var legalPrefix = regexp.MustCompile(`^[a-zA-Z0-9._-]{0,200}$`)

// NewCluster checks the settings. It does not connect.
func NewCluster(s Settings, log *slog.Logger) (*Cluster, error) {
	codec, ok := map[string]kgo.CompressionCodec{
		"none": kgo.NoCompression(), "gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(),
		"lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
	}[s.Compression]
	switch {
	case !ok:
		return nil, config.Invalidf("kafka-compression", "%q is not none, gzip, snappy, lz4 or zstd", s.Compression)
	case !legalPrefix.MatchString(s.Prefix):
		return nil, config.Invalidf("topic-prefix", "Kafka allows only letters, digits, dots, dashes and underscores")
	case s.Partitions < 1 || s.Partitions > 256:
		return nil, config.Invalidf("partitions", "%d is not between 1 and 256", s.Partitions)
	case s.Replication < 0 || s.Replication > 16:
		return nil, config.Invalidf("replication", "%d is not between 0 and 16", s.Replication)
	}
	options, err := s.Security.options()
	if err != nil {
		return nil, err
	}
	options = append(options,
		kgo.SeedBrokers(s.Brokers...),
		kgo.ClientID("resetguard"),
		kgo.DisableClientMetrics(),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.FetchMaxBytes(8<<20),
		kgo.ProducerLinger(0),
		kgo.MetadataMinAge(250*time.Millisecond),
		kgo.MetadataMaxAge(30*time.Second),
	)
	return &Cluster{settings: s, options: options, codec: codec, log: log, patience: 15 * time.Second}, nil
}

// Client returns a new client that reads only committed records. Close it after use.
func (c *Cluster) Client(options ...kgo.Opt) (*kgo.Client, error) {
	// A client writes to its list of codecs, so that option cannot be shared.
	compression := []kgo.Opt{kgo.ProducerBatchCompression(c.codec)}
	client, err := kgo.NewClient(slices.Concat(c.options, compression, options)...)
	if err != nil {
		return nil, fmt.Errorf("kafka client: %w", err)
	}
	return client, nil
}

// Ping fails unless a broker answers.
func (c *Cluster) Ping(ctx context.Context) error {
	client, err := c.Client()
	if err != nil {
		return err
	}
	defer client.Close()
	if err := client.Ping(ctx); err != nil {
		return fmt.Errorf("reach Kafka at %s: %w", strings.Join(c.settings.Brokers, ","), err)
	}
	return nil
}

// Name puts the configured prefix before a topic, group or transactional id.
func (c *Cluster) Name(name string) string { return c.settings.Prefix + name }
