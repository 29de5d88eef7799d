package replay

import "fmt"

// Warnings lists what the user should know about the input.
func (t Totals) Warnings() []string {
	var warnings []string
	if t.Late > 0 {
		warnings = append(warnings, fmt.Sprintf("%d events were more than 24 hours behind those before them and did not count; --sort puts them in order", t.Late))
	}
	if t.Future > 0 {
		warnings = append(warnings, fmt.Sprintf("%d events were dated well after those that followed them, and were counted at their neighbours' time", t.Future))
	}
	if t.Forgotten > 0 {
		warnings = append(warnings, fmt.Sprintf("%d profiles were dropped to save memory, so their accounts had no history; --max-profiles keeps more", t.Forgotten))
	}
	return warnings
}
