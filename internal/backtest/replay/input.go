package replay

import "github.com/resetguard/resetguard/internal/records/eventfile"

// Input is what became of a run's files.
type Input struct {
	Tally *eventfile.Tally
	// Err is what the run ended with.
	Err error
	// Counts is the length of the series, if one was read in place of events.
	Counts int
	told   bool
}

// Told reports whether a summary has said what the run saw.
func (in *Input) Told() bool { return in.told }
