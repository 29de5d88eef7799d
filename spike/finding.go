package spike

import (
	"fmt"
	"math"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// An episode ends after quietFor without a breach. While it lasts it is
	// reported again every repeatEvery, which renews what its playbook set.
	quietFor    = 30 * time.Minute
	repeatEvery = 5 * time.Minute
)

// episode is one spike, from its first breach to its last.
type episode struct {
	Since, Last, Reported time.Time
	Action                schemas.Action
	Severity              schemas.Severity
}

func (e *episode) active(now time.Time) bool { return !e.Last.IsZero() && now.Sub(e.Last) < quietFor }

// sustain starts or continues an episode, and says whether to report it now.
func (s *series) sustain(b breach, now time.Time) (f schemas.Finding, report bool) {
	e := &s.Episode
	if !e.active(now) {
		*e = episode{Since: now}
	}
	e.Last = now
	action, severity := schemas.ActionReview, schemas.SeverityLow
	if s.strangers(b.seen) {
		s.Attacked = s.Hour
		action, severity = schemas.ActionContain, schemas.SeverityHigh
		if s.Cohort != "" {
			severity = schemas.SeverityMedium
		} else if b.seen.Count >= 20*b.expected && b.seen.Count >= 1000 {
			severity = schemas.SeverityCritical
		}
	}
	worse := action == schemas.ActionContain && (e.Action != action || severity == schemas.SeverityCritical && e.Severity != severity)
	if !worse && now.Sub(e.Reported) < repeatEvery {
		return f, false
	}
	e.Reported, e.Action, e.Severity = now, action, severity
	f = s.finding("spike", e.Since, now, b.seen.Count, b.expected, windowNames[b.window])
	f.Action, f.Severity = action, severity
	if action == schemas.ActionContain {
		f.Summary += "; add friction until it passes."
	} else {
		f.Summary += ", mostly from devices and networks their accounts know; look for an announcement or an outage."
	}
	return f, true
}

func (s *series) hourFinding(now time.Time) schemas.Finding {
	f := s.finding("hour", time.Unix(s.Hour*hourSeconds, 0), now, s.Count, s.Base[1], "1h")
	f.Summary += fmt.Sprintf(", which passes the hour's 3σ line of %.0f.", s.Base[1]+3*sigma(s.Base[1], s.Spread))
	return f
}

func (s *series) driftFinding() schemas.Finding {
	f := s.finding("drift", time.Unix(s.Hour*hourSeconds, 0), time.Unix((s.Hour+1)*hourSeconds, 0), s.Count, s.Base[1], "1h")
	f.Summary += ", after hours of running high; this may be a slow wave."
	return f
}

// finding returns an observation whose summary lacks its ending.
func (s *series) finding(rule string, since, now time.Time, count, expected float64, window string) schemas.Finding {
	what, baseline := "resets", "the baseline"
	if s.Cohort != "" {
		what += " in " + string(s.Cohort)
	}
	if s.Warming {
		baseline = "a baseline that is still warming"
	}
	expected = math.Round(expected*10) / 10
	return schemas.Finding{
		ID:   fmt.Sprintf("spike-%016x", xxhash.Sum64String(fmt.Sprint(rule, s.Cohort, since.UnixMilli()))),
		Type: schemas.FindingSpike, Time: now.UTC(), Since: since.UTC(), Cohort: s.Cohort, Size: int(count),
		Action: schemas.ActionObserve, Severity: schemas.SeverityLow,
		Summary: fmt.Sprintf("%.0f %s in %s, where %s expects %g", count, what, window, baseline, expected),
		Evidence: []schemas.Evidence{{
			Attribute: schemas.Attribute{Kind: schemas.KindRate, Value: what}, Observed: count, Expected: expected, Window: window,
		}},
	}
}
