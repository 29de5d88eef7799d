// Package graph finds campaigns: many accounts whose resets share addresses,
// devices or other values far more than history predicts.
//
// The graph is bipartite. On one side are attempts, on the other the values they
// carry. A request moves through these files:
//
//	graph.go     adds it to the 10-minute, 1-hour and 24-hour windows
//	value.go     weighs each of its values against that value's history
//	block.go     gathers its neighbourhood, if some value is surprising
//	peel.go      extracts the densest blocks from that neighbourhood
//	verdict.go   asks whether a block's accounts are strangers to what they share
//	campaign.go  contains them, and later requests that touch the same sources
//	history.go   learns from it a day later, unless it was contained
//
// The package holds no clock, client or goroutine. The same events in the same
// order give the same findings.
package graph
