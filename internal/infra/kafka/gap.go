package kafka

import "fmt"

// Gap is a stretch of a partition that a reader will never see as it was written.
type Gap struct {
	Cause     GapCause
	Partition int32
	// From is the first offset, and To the one after the last.
	From, To int64
}

// GapCause is why there is a [Gap].
type GapCause int

const (
	// Dropped records were deleted, usually by retention, before they were read.
	Dropped GapCause = iota
	// Truncated records were read and then lost by the brokers. Their offsets
	// are used again, so the position moves back.
	Truncated
	// Oversized records are in a batch too large to decompress, which is skipped.
	Oversized
	// Replaced means that the position is of an earlier topic. The gap has no partition or offsets.
	Replaced
)

// Describe says what became of the records, in a sentence about the topic.
func (g Gap) Describe(topic string) string {
	offsets := fmt.Sprintf("offsets %d to %d of %s/%d", g.From, g.To-1, topic, g.Partition)
	switch {
	case g.Cause == Dropped:
		return "Kafka dropped " + offsets + " before they were read"
	case g.Cause == Oversized:
		return offsets + " were skipped, since their batch is too large to decompress"
	case g.Cause == Replaced:
		return "the topic " + topic + " was replaced; what had not been read of the old one is lost"
	case g.From >= g.To:
		return fmt.Sprintf("Kafka lost records of %s/%d at or before offset %d", topic, g.Partition, g.To)
	}
	return "Kafka lost " + offsets + " after they were read, and perhaps later ones that were not"
}
