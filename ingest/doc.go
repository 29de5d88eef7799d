// Package ingest turns what identity platforms emit into canonical events.
//
// A [Decoder] recognises a record's format, copies an allow-list of its fields,
// normalises addresses and domains, and replaces personal values with peppered
// hashes. Platform payloads can hold live reset links, so nothing else of a
// record reaches an event or a [Note].
package ingest
