package reset

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
)

var update = flag.Bool("update", false, "rewrite the manual's diagram")

// drawing leaves out of the diagram the events that can befall nearly any stage, which would hide the rest.
func drawing() string {
	var diagram, rows strings.Builder
	for _, t := range table {
		var from []string
		for _, s := range t.from {
			if from = append(from, "`"+string(s)+"`"); t.event != Revoke && t.event != Expire && (t.event != Report || s == Mailed || s == Done) && s != Expired {
				fmt.Fprintf(&diagram, "    %s --> %s: %s\n", s, t.to, t.event)
			}
		}
		fmt.Fprintf(&rows, "| %s | %s | `%s` | %s |\n", strings.Join(from, ", "), t.event, t.to, t.when)
	}
	return "```mermaid\nstateDiagram-v2\n    [*] --> asked\n" + diagram.String() + "```\n\n| From | Event | To | When |\n|---|---|---|---|\n" + rows.String()
}

func TestTheManualShowsTheTable(t *testing.T) {
	const path, start, end = "../../../docs/recovery.md", "-update -->\n", "<!-- end of stages"
	text := string(testkit.Must(os.ReadFile(path)))
	before, _, _ := strings.Cut(text, start)
	_, after, _ := strings.Cut(text, end)
	want := before + start + drawing() + end + after
	if *update {
		testkit.Succeed(t, os.WriteFile(path, []byte(want), 0o600))
	} else if text != want {
		t.Error("docs/recovery.md is out of date; run this test with -update")
	}
}

func TestNoEventHasTwoRowsForOneStage(t *testing.T) {
	for _, row := range table {
		for _, from := range row.from {
			testkit.Equal(t, from.Then(row.event), row.to)
		}
	}
}

func TestOnlyALiveTokenOrItsGrantSetsAPasswordAndOnlyOnce(t *testing.T) {
	var sets []Stage
	for _, row := range table {
		if row.to == Done {
			sets = append(sets, row.from...)
		}
		// Hold and Issue open another reset, so all else must lead one way.
		if spent := slices.ContainsFunc(row.from, func(s Stage) bool { return !s.Live() }); spent && row.event != Hold && row.event != Issue && (row.to.Live() || row.to == Granted) {
			t.Errorf("%v revives a token", row)
		}
	}
	testkit.Equal(t, sets, []Stage{Mailed, StepUp, Granted})
}
