// Package scoring says how unusual a reset is for its account.
//
// A [Profile] remembers the devices, networks and places an account has used.
// Held against an event it yields [Signals], and a logistic [Model] turns those
// into a [Score] that lists its reasons. A signal whose inputs are missing does
// not fire, so missing data is neutral.
//
// The package reads no clock, file or network.
package scoring
