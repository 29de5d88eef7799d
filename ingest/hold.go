package ingest

import (
	"slices"
	"strings"

	"github.com/segmentio/encoding/json"
	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

// setHold takes an object or, as a table's cell has it, the text of one.
func (e *draft) setHold(value gjson.Result) bool {
	hold := new(schemas.Hold)
	if raw := []byte(value.String()); tooDeep(raw) || json.Unmarshal(raw, hold) != nil {
		return false
	}
	e.Hold = hold
	return true
}

// readHold keeps each known cause once, and so many factors.
func (d *Decoder) readHold(in *schemas.Hold) *schemas.Hold {
	hold, known, unknown := &schemas.Hold{Causes: []schemas.Cause{}, HighValue: in.HighValue}, schemas.Causes(), false
	for _, given := range in.Causes {
		if cause := oneOf(string(given), known...); cause == "" {
			unknown = true
		} else if !slices.Contains(hold.Causes, cause) {
			hold.Causes = append(hold.Causes, cause)
		}
	}
	if unknown {
		d.note(Trimmed, "hold.causes has a value that the gate never sets")
	}
	if len(in.Factors) > maxFactors {
		d.note(Trimmed, "hold.factors has more than %d entries", maxFactors)
	}
	for _, factor := range in.Factors[:min(len(in.Factors), maxFactors)] {
		hold.Factors = append(hold.Factors, strings.Clone(cut(factor, maxNameBytes)))
	}
	return hold
}
