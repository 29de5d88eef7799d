// Package delivery makes calls until each has a recorded outcome.
//
// Kafka is the queue. A [Lane] reads a topic from its start, its [Source] turns
// the records into jobs with stable ids, and the [Journal], an index of the
// activity topic, says which of those already have an outcome. What is left is
// what is owed, whichever process asks and whatever became of the last one's disk.
//
// A crash between a call and its outcome repeats the call, so calls are made at
// least once. A failed transaction alone does not.
// Outcomes are written in fenced transactions, and so appear once.
package delivery
