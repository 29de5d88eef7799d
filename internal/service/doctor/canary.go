package doctor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxCanaryAge allows two canaries to go missing.
	maxCanaryAge = 90 * time.Second
	// The tail is read backwards in steps that double, from firstStep offsets up to maxStep.
	firstStep, maxStep = 64, 1 << 14
	// maxSkew is the difference between two clocks that is a fault.
	maxSkew   = 30 * time.Second
	setClocks = "keep every host on NTP: commands expire, and events count as late, by these clocks"
)

// sighting is a canary on the commands topic.
type sighting struct {
	record *kgo.Record
	// answered is the time on the detector's clock.
	answered time.Time
	// committed is that of its transaction's marker, which the broker stamps, or zero.
	committed time.Time
}

func (k *kafkaExam) canary(ctx context.Context, held bool) []Result {
	topic := k.cluster.Name(schemas.TopicCommands)
	if k.settings.CanaryEvery == 0 {
		return skipped("canary-interval is 0")
	}
	latest, err := k.latestCanary(ctx)
	mend := "see that a gate and a detector run with these brokers and this topic-prefix; then read their logs, and the detector's lag"
	if held {
		mend = "mend the failure under transactions: an open one stalls the detector"
	}
	switch refused := errors.Is(err, kerr.TopicAuthorizationFailed); {
	case refused && !k.uses(topic):
		return skipped("these roles may not read %s, and need not", topic)
	case refused:
		return fault(grant(kmsg.ACLOperationRead, "topic", topic), "this principal may not read %s, so neither canaries nor containment reach it", topic)
	case err != nil:
		return fault("mend the brokers and topics first", "cannot read the end of %s: %v", topic, err)
	case latest == nil:
		return fault(mend, "there is none at the end of %s, so nothing shows that an attack would be contained", topic)
	}
	age := time.Since(latest.answered).Round(time.Second)
	if age > maxCanaryAge {
		return fault(mend+". If they are well, this host's clock is ahead", "the latest came back %s ago, so nothing shows that an attack would be contained", age)
	} else if age < -maxSkew {
		return fault(setClocks, "the latest is dated %s from now, so its age is unknown", -age)
	}
	ring, err := keys.OpenExisting(ctx, k.settings.Keys, k.settings.DataDir, quiet)
	if err == nil {
		defer ring.Close()
		_, err = command.ReadCanary(ring, latest.record, k.runs("gate") && k.settings.Mode().Enforces())
	}
	switch {
	case errors.Is(err, command.ErrShadow):
		return fault("give the gate and the detector the same mode, or set canary-interval to 0 if only analysts are to contain", "%v", err)
	case errors.Is(err, command.ErrOtherPepper):
		return fault("give every process the same pepper", "%v", err)
	case err != nil:
		return fault("give this process and the detector the same --keys-dir", "the latest does not verify with these keys, and no real command would: %v", err)
	}
	return ok("the latest came back %s ago, well signed", max(age, 0))
}

// clocks compares three. Kafka has no request for the time, but a broker stamps
// the marker that ends a transaction, and each canary is followed by one.
func (k *kafkaExam) clocks(ctx context.Context) (problems []Result) {
	latest, err := k.latestCanary(ctx)
	if err != nil || latest == nil || latest.committed.IsZero() {
		return skipped("the broker's clock shows only beside a canary")
	}
	// A commit takes time, so the broker's may seem later by the length of a transaction.
	if ahead := latest.answered.Sub(latest.committed).Round(time.Second); ahead > maxSkew {
		problems = fault(setClocks, "the detector's clock is %s ahead of the broker's", ahead)
	} else if ahead < -2*maxSkew {
		problems = fault(setClocks, "the detector's clock is %s behind the broker's", -ahead)
	}
	switch age := time.Since(latest.committed).Round(time.Second); {
	case age < -maxSkew:
		return append(problems, fault(setClocks, "this host's clock is at least %s behind the broker's", -age)...)
	case age > maxCanaryAge:
		return append(problems, warning("mend the canary; if the gates have theirs, set this host's clock",
			"the broker's latest stamp is %s old: either the canary has stopped, or this host's clock is ahead", age)...)
	default:
		return orOK(problems, "the detector's agrees with the broker's, and this host's is at most %s ahead of it", max(age, 0)+time.Second)
	}
}

// latestCanary goes by offsets, since no clock is trusted yet. It returns nil if there is none.
func (k *kafkaExam) latestCanary(ctx context.Context) (*sighting, error) {
	topic := k.cluster.Name(schemas.TopicCommands)
	starts, err1 := k.admin.ListStartOffsets(ctx, topic)
	ends, err2 := k.admin.ListCommittedOffsets(ctx, topic)
	if err := cmp.Or(err1, err2, starts.Error(), ends.Error()); err != nil {
		return nil, err
	}
	var latest *sighting
	for partition, end := range ends[topic] {
		start, from := starts[topic][partition].Offset, end.Offset
		var found *sighting
		for step := int64(firstStep); found == nil && from > start && step <= maxStep; step *= 2 {
			until := from
			from = max(start, until-step)
			var err error
			if found, err = k.scan(ctx, topic, partition, from, until); err != nil {
				return nil, err
			}
		}
		if latest == nil || found != nil && found.answered.After(latest.answered) {
			latest = found
		}
	}
	return latest, nil
}

// scan returns the last canary among some offsets.
func (k *kafkaExam) scan(ctx context.Context, topic string, partition int32, from, until int64) (last *sighting, err error) {
	client, err := k.cluster.Client(kgo.KeepControlRecords(), kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: {partition: kgo.NewOffset().At(from)}}))
	if err != nil {
		return nil, err
	}
	defer client.Close()
	for from < until {
		fetches := client.PollFetches(ctx)
		if err := cmp.Or(kafka.FetchError(fetches), ctx.Err()); err != nil {
			return nil, err
		}
		for record := range fetches.RecordsAll() {
			from = record.Offset + 1
			marked := slices.ContainsFunc(record.Headers, func(h kgo.RecordHeader) bool { return h.Key == schemas.CanaryMark })
			if c := new(schemas.Command); marked && json.Unmarshal(record.Value, c) == nil && c.Type == schemas.Canary {
				last = &sighting{record: record, answered: c.Time}
			} else if last != nil && last.committed.IsZero() && record.Attrs.IsControl() && record.ProducerID == last.record.ProducerID {
				last.committed = record.Timestamp
			}
		}
	}
	return last, nil
}
