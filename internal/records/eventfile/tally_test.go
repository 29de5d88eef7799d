package eventfile

import (
	"strings"
	"testing"
)

func TestUnusedColumnsAreNamedThoughNoRecordWasBad(t *testing.T) {
	var out strings.Builder
	tally := Tally{Out: &out}
	for _, field := range []string{"shoe_size", "colour", "shoe_size"} {
		tally.Unused(field)
	}
	if tally.Summarize(3); out.String() != "columns unused: colour, shoe_size\n" {
		t.Errorf("it said %q", out.String())
	}
}
