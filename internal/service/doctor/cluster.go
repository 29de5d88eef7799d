package doctor

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/service"
)

// kafkaExam holds the checks that need a broker.
type kafkaExam struct {
	*exam
	// reached is set once the fields below it are.
	reached atomic.Bool
	cluster *kafka.Cluster
	client  *kgo.Client
	admin   *kadm.Client
}

func (k *kafkaExam) close() {
	if k.reached.Load() {
		k.client.Close()
	}
}

func (k *kafkaExam) brokers(ctx context.Context) (problems []Result) {
	settings := k.settings.Kafka
	if len(settings.Brokers) == 0 {
		if settings.Brokers = service.KnownBrokers(k.settings.DataDir); len(settings.Brokers) == 0 {
			return fault("give --brokers, or the --data-dir of a service that is running", "no brokers are set, and no service has run from %s", k.settings.DataDir)
		}
	}
	var err error
	if k.cluster, err = kafka.NewCluster(settings, quiet); err == nil {
		k.client, err = k.cluster.Client()
	}
	if err != nil {
		return fault("correct that setting; serve does not start with it", "%v", err)
	}
	k.admin = kadm.NewClient(k.client)
	var found kadm.Metadata
	if err = k.client.Ping(ctx); err == nil {
		found, err = k.admin.BrokerMetadata(ctx)
	}
	if err != nil {
		k.client.Close()
		return fault("start Kafka, or serve if it embeds the broker; else check --brokers, the network, and the kafka-tls and kafka-sasl settings",
			"cannot use %s: %v", strings.Join(settings.Brokers, ","), err)
	}
	problems = eachAtOnce(found.Brokers, func(b kadm.BrokerDetail) []Result { return k.broker(ctx, b) })
	k.reached.Store(true)
	return orOK(problems, "%d of %[1]d answer", len(found.Brokers))
}

// broker asks one at the address that it advertises, which need not be one that this host can reach.
func (k *kafkaExam) broker(ctx context.Context, b kadm.BrokerDetail) []Result {
	address := net.JoinHostPort(b.Host, strconv.Itoa(int(b.Port)))
	request := kmsg.NewPtrApiVersionsRequest()
	request.ClientSoftwareName, request.ClientSoftwareVersion = "resetguard", "doctor"
	answer, err := request.RequestWith(ctx, k.client.Broker(int(b.NodeID)))
	if err != nil {
		return fault("start it, or make its advertised.listeners an address that this host can reach", "broker %d at %s does not answer: %v", b.NodeID, address, err)
	}
	for _, key := range []kmsg.Key{kmsg.InitProducerID, kmsg.AddPartitionsToTxn, kmsg.EndTxn} {
		if !slices.ContainsFunc(answer.ApiKeys, func(offered kmsg.ApiVersionsResponseApiKey) bool { return offered.ApiKey == key.Int16() }) {
			return fault("use a Kafka that has transactions; docs/kafka.md lists some", "broker %d at %s lacks the request %s", b.NodeID, address, key.Name())
		}
	}
	return nil
}

func (k *kafkaExam) topics(ctx context.Context) (problems []Result) {
	mismatches, err := k.cluster.CheckTopics(ctx)
	if err != nil {
		return fault("check --topic-prefix, and allow Describe and DescribeConfigs on that prefix", "%v", err)
	}
	var names []string
	for _, t := range k.cluster.Topics() {
		names = append(names, t.Name)
	}
	details, err := k.admin.ListTopics(ctx, names...)
	if err != nil {
		return fault("see that the brokers are healthy", "list the partitions: %v", err)
	}
	var missing []string
	for _, m := range mismatches {
		found, mend, _ := strings.Cut(m.Problem, "; ")
		switch {
		case !m.Fails || !k.uses(m.Topic):
			problems = append(problems, warning(mend, "%s %s", m.Topic, found)...)
		case errors.Is(details[m.Topic].Err, kerr.UnknownTopicOrPartition):
			missing = append(missing, m.Topic)
		default:
			problems = append(problems, fault(mend, "%s %s", m.Topic, found)...)
		}
	}
	if len(missing) > 0 {
		problems = append(problems, fault(`check --topic-prefix, or run "resetguard topics create"`, "missing: %s", strings.Join(missing, ", "))...)
	}
	for _, t := range details.Sorted() {
		if k.uses(t.Topic) {
			problems = append(problems, replicas(t)...)
		}
	}
	return orOK(problems, "all %d are as advised", len(names))
}

func (e *exam) uses(topic string) bool {
	return slices.ContainsFunc(e.access, func(a service.Access) bool {
		return slices.Contains(a.Reads, topic) || slices.Contains(a.Writes, topic)
	})
}

func replicas(t kadm.TopicDetail) []Result {
	var leaderless, short []int32
	for _, p := range t.Partitions.Sorted() {
		if p.Leader < 0 {
			leaderless = append(leaderless, p.Partition)
		} else if len(p.ISR) < len(p.Replicas) {
			short = append(short, p.Partition)
		}
	}
	const mend = "bring back the brokers that hold their replicas"
	if len(leaderless) > 0 {
		return fault(mend, "%s has no leader for the partitions %v", t.Topic, leaderless)
	} else if len(short) > 0 {
		return warning(mend, "%s has replicas out of sync in the partitions %v, and refuses writes below min.insync.replicas", t.Topic, short)
	}
	return nil
}
