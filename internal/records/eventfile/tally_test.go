package eventfile

import (
	"strings"
	"testing"

	"github.com/resetguard/resetguard/ingest"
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

func TestARepeatedFaultLeavesRoomForTheNext(t *testing.T) {
	var out strings.Builder
	tally := Tally{Out: &out}
	for line := range 500 {
		tally.Note("f", line, ingest.Note{Kind: ingest.Rejected, Reason: "common"})
	}
	tally.Note("f", 500, ingest.Note{Kind: ingest.Rejected, Reason: "rare"})
	if strings.Count(out.String(), "common") != maxShown || !strings.Contains(out.String(), "f:500: bad record: rare") {
		t.Errorf("it said %q", out.String())
	}
}
