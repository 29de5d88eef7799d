// Package gate decides on password resets, and issues and redeems their tokens.
//
// The judgement is that of package policy, and the life of a reset that of
// package reset. The gate reads a call, brings them what they need, and stores
// what changed with its events in one ledger transaction (account.go).
// Nothing is answered before that transaction is durable, and nothing on the
// way calls Kafka or the detector.
//
// Kafka is met in the background. Feeds bring commands, profiles, hubs and
// account changes in; the relay takes the outbox out.
package gate
