package ingest

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
)

const heldFor = `{"causes":["limit","factor_failed"],"factors":["totp","identity"],"high_value":true}`

func TestAHoldIsKeptWithinBounds(t *testing.T) {
	long := strings.Repeat("x", maxNameBytes)
	for given, want := range map[string]string{
		heldFor: heldFor,
		string(testkit.Must(json.Marshal(heldFor))): heldFor,
		`{}`:                                `{"causes":[]}`,
		`null`:                              `null`,
		`{"causes":["risk","whim","risk"]}`: `{"causes":["risk"]} hold.causes has a value that the gate never sets`,
		`{"factors":["` + long + `y"]}`:     `{"causes":[],"factors":["` + long + `"]}`,
		`{"factors":["a"` + strings.Repeat(`,"a"`, 999) + `]}`: `{"causes":[],"factors":["a"` + strings.Repeat(`,"a"`, 15) + `]} hold.factors has more than 16 entries`,
		`{"causes":"risk"}`:                      `null "hold" has a value of the wrong kind`,
		`true`:                                   `null "hold" has a value of the wrong kind`,
		`"` + strings.Repeat("[", 500_000) + `"`: `null "hold" has a value of the wrong kind`,
	} {
		for _, rest := range []string{`}`, `,"other":1}`} { // the quick reader, and the lenient one
			events, notes := decode(t, head+`,"hold":`+given+rest)
			testkit.FitsSchema(t, "event", events[0])
			got := string(testkit.Must(json.Marshal(events[0].Hold)))
			for _, note := range notes {
				got += " " + note.Reason
			}
			if got != want {
				t.Errorf("%.100s%s\n got %s\nwant %s", given, rest, got, want)
			}
		}
	}
	if !testkit.Must(NewDecoder(Options{})).decodeQuickly([]byte(head + `,"hold":` + heldFor + `}`)) {
		t.Error("a hold sends an event down the slow path")
	}
}
