package schemas

import "time"

// DeadLetter points at a record that could not be read. It never holds the
// record itself, which may contain a live reset link: the original stays at
// Topic, Partition and Offset for as long as that topic keeps it.
type DeadLetter struct {
	Time      time.Time `json:"time"`
	Reason    string    `json:"reason"`
	Topic     string    `json:"topic"`
	Partition int32     `json:"partition"`
	Offset    int64     `json:"offset"`
	// Bytes is the size of the record's value.
	Bytes int `json:"bytes"`
}
