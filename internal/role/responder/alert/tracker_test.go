package alert

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var (
	noon    = time.Date(2026, 1, 25, 12, 0, 0, 0, time.UTC)
	options = Options{Interval: 5 * time.Minute, Quiet: time.Hour}
)

func TestClosingACaseClosesItsAlertsUntilARepeat(t *testing.T) {
	tracker := NewTracker(options)
	codes := func(now time.Time) (codes []string) {
		for _, step := range tracker.Due(now) {
			codes = append(codes, step.Alert.StatusCode)
		}
		return codes
	}
	campaign := schemas.Finding{ID: "c", Type: schemas.FindingCampaign, Action: schemas.ActionContain}
	tracker.Add(&campaign, 0, noon)
	tracker.Add(&schemas.Finding{ID: "t", Type: schemas.FindingAccountRisk, Action: schemas.ActionContain, Campaign: "c"}, 1, noon)
	now := noon.Add(time.Minute)
	tracker.Handle(&schemas.Command{Finding: "c", Change: schemas.CaseAssign}, now, now)
	testkit.Equal(t, codes(now), "[opened opened]")
	tracker.Handle(&schemas.Command{Finding: "c", Change: schemas.CaseClose}, now, now)
	testkit.Equal(t, codes(now), "[case_closed case_closed]")
	testkit.Equal(t, codes(now), "[]")
	now = now.Add(time.Minute)
	tracker.Add(&campaign, 2, now)
	testkit.Equal(t, codes(now), "[reopened]")
}

// A tracker that is rebuilt from its own steps at any moment says what one that ran throughout says.
func TestRestartsChangeNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now, steady, restarted := noon, NewTracker(options), NewTracker(options)
		var findings []schemas.Finding
		var told []Step
		last, seen := map[string]*Alert{}, 0
		for range rapid.IntRange(1, 60).Draw(t, "steps") {
			now = now.Add(rapid.SampledFrom([]time.Duration{0, time.Minute, 20 * time.Minute}).Draw(t, "wait"))
			f := schemas.Finding{
				ID: rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "id"), Type: schemas.FindingCampaign, Time: now,
				Action:   rapid.SampledFrom([]schemas.Action{schemas.ActionObserve, schemas.ActionReview, schemas.ActionContain}).Draw(t, "action"),
				Severity: rapid.SampledFrom([]schemas.Severity{schemas.SeverityLow, schemas.SeverityHigh}).Draw(t, "severity"),
				Accounts: []string{fmt.Sprint("u", len(findings))},
			}
			if f.Action == schemas.ActionObserve {
				f.Status = rapid.SampledFrom([]schemas.Status{"", schemas.StatusCleared, schemas.StatusEnded}).Draw(t, "status")
			}
			findings = append(findings, f)
			steady.Add(&f, int64(len(findings)-1), now)
			restarted.Add(&f, int64(len(findings)-1), now)
			if rapid.Bool().Draw(t, "restart") {
				restarted = rebuild(told, findings, seen, now)
			}
			want, got := steady.Due(now), restarted.Due(now)
			if !reflect.DeepEqual(got, want) {
				t.Fatalf("got %+v, want %+v", got, want)
			}
			for _, step := range got {
				a, before := step.Alert, last[step.State.Finding.ID]
				if (before == nil) != (a.ActivityID == Create) || a.StatusCode == Continuing && a.Time-before.Time < options.Interval.Milliseconds() {
					t.Fatalf("%+v follows %+v", a, before)
				}
				told, seen, last[a.FindingInfo.UID] = append(told, step), len(findings), a
			}
		}
	})
}

func rebuild(told []Step, findings []schemas.Finding, seen int, now time.Time) *Tracker {
	tracker := NewTracker(options)
	for _, step := range told {
		tracker.Restore(step.State, now)
	}
	for i, f := range findings {
		if i < seen {
			tracker.Recall(&f, int64(i), f.Time)
		} else {
			tracker.Add(&f, int64(i), f.Time)
		}
	}
	return tracker
}

func codes(steps []Step) string {
	var codes []string
	for _, step := range steps {
		codes = append(codes, step.Alert.StatusCode)
	}
	return strings.Join(codes, " ")
}

func TestAVerdictCountsBeforeItsFindingAndAfterTheClose(t *testing.T) {
	tracker := NewTracker(options)
	tracker.Dismiss("early", "analyst", noon, noon)
	tracker.Add(&schemas.Finding{ID: "early", Action: schemas.ActionReview}, 0, noon)
	tracker.Add(&schemas.Finding{ID: "late", Action: schemas.ActionReview}, 1, noon)
	later := noon.Add(5 * time.Hour)
	if got := codes(tracker.Due(later)); got != "opened false_positive opened quiet" {
		t.Fatal(got)
	}
	tracker.Dismiss("late", "analyst", later, later)
	if got := codes(tracker.Due(later)); got != FalsePositive {
		t.Fatal(got)
	}
}

func ending(id string, status schemas.Status) *schemas.Finding {
	return &schemas.Finding{ID: id, Action: schemas.ActionObserve, Severity: schemas.SeverityLow, Status: status, Summary: "It is over."}
}

func TestAnEndingIsToldOnceWheneverItComes(t *testing.T) {
	tracker := NewTracker(options)
	tracker.Add(ending("never raised", schemas.StatusCleared), 0, noon)
	tracker.Add(&schemas.Finding{ID: "brief", Action: schemas.ActionReview}, 1, noon)
	tracker.Add(ending("brief", schemas.StatusEnded), 2, noon)
	tracker.Add(&schemas.Finding{ID: "late", Action: schemas.ActionContain, Severity: schemas.SeverityHigh}, 3, noon)
	later := noon.Add(2 * time.Hour)
	told := tracker.Due(later)
	testkit.Equal(t, codes(told), "opened ended opened quiet")

	tracker = rebuild(told, nil, 0, later) // the findings are gone
	tracker.Add(ending("late", schemas.StatusCleared), 4, later)
	told = tracker.Due(later)
	testkit.Equal(t, codes(told), Cleared)
	testkit.Equal(t, []any{told[0].Alert.Severity, told[0].Alert.Verdict, told[0].Alert.Unmapped.Action}, "[High Benign observe]")
	testkit.Equal(t, codes(tracker.Due(later.Add(2*time.Hour))), "")
}

func TestAFaultInTheInputStaysOpenUntilItIsMended(t *testing.T) {
	tracker := NewTracker(options)
	tracker.Add(&schemas.Finding{ID: "i", Type: schemas.FindingInputHealth, Action: schemas.ActionReview, Summary: "One address."}, 0, noon)
	later := noon.Add(48 * time.Hour)
	testkit.Equal(t, codes(tracker.Due(later)), Opened)
	tracker.Add(ending("i", schemas.StatusEnded), 1, later)
	a := tracker.Due(later)[0].Alert
	testkit.Equal(t, []string{a.StatusCode, a.Message, a.Comment}, "[ended One address. The detector saw it end. It is over.]")
}

func TestAFullTrackerClosesTheQuietest(t *testing.T) {
	tracker := NewTracker(options)
	for i := 0; !tracker.Full(); i++ {
		tracker.Add(&schemas.Finding{ID: fmt.Sprint(i), Action: schemas.ActionReview}, int64(i), noon.Add(time.Duration(i)))
	}
	steps := tracker.Due(noon.Add(time.Second))
	if got := codes(steps); strings.Count(got, Opened) != maxTracked+1 || strings.Count(got, Displaced) != maxTracked+1-len(tracker.entries) ||
		codes(steps[:2]) != "opened displaced" || tracker.Full() {
		t.Fatalf("%d steps, %d tracked", len(steps), len(tracker.entries))
	}
}

func TestTheLargestAlertFitsARecord(t *testing.T) {
	tracker := NewTracker(options)
	for repeat := range 3 {
		f := schemas.Finding{ID: "a", Action: schemas.ActionContain, Summary: strings.Repeat("<", 1<<20)}
		for i := range 1000 {
			text := fmt.Sprint(repeat, i, f.Summary[:1000])
			value := schemas.Attribute{Kind: text, Value: text}
			f.Accounts, f.Sources, f.Evidence = append(f.Accounts, text), append(f.Sources, value), append(f.Evidence, schemas.Evidence{Attribute: value, Window: text})
			f.Terms = append(f.Terms, schemas.Term{Name: text, Says: f.Summary})
		}
		tracker.Add(&f, int64(repeat), noon)
	}
	if value, err := json.Marshal(tracker.Due(noon)[0].Alert); err != nil || len(value) > schemas.MaxRecordBytes/2 {
		t.Fatalf("%d bytes, %v", len(value), err)
	}
}
