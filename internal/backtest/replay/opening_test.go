package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/backtest/simulate"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

func happens(kind schemas.EventType, minute int, fields string) string {
	return fmt.Sprintf(`{"id":"%s%d","type":%[1]q,"time":%[3]q,%[4]s}`+"\n", kind, minute, monday.Add(time.Duration(minute)*time.Minute).Format(time.RFC3339), fields)
}

func asks(minute int, fields string) string { return happens(schemas.ResetRequested, minute, fields) }

func TestAFinishCountsOnceAndOnlyAfterARequest(t *testing.T) {
	var s Summary
	totals := run(t, happens(schemas.LoginSucceeded, 0, `"account":"a","ip":"192.0.2.1"`)+
		happens(schemas.ResetCompleted, 1, `"account":"b"`)+
		asks(2, `"account":"a","ip":"192.0.2.1","device":"d"`)+asks(3, `"account":"b","ip":"192.0.2.2"`)+asks(4, `"account":"c"`)+asks(5, `"email":"x@example.com"`)+
		happens(schemas.TokenConsumed, 6, `"account":"a"`)+happens(schemas.ResetCompleted, 7, `"account":"a"`)+
		happens(schemas.AccountPasswordChanged, 8, `"account":"b","initiator":"operator"`)+
		happens(schemas.ResetCompleted, 200, `"account":"c"`), s.Add)
	text, _ := told(t, &s, totals)
	inOrder(t, text, "Read 10 events", "4 reset.requested, 3 reset.completed, 1 token.consumed, 1 login.succeeded",
		"an account 75%, an address 50%, a device 25%, login history 25%, a finish 25%.", "Only 50% of requests have an address", "no all-clear")
}

func TestRequestsAwaitingAFinishAreBounded(t *testing.T) {
	var c Coverage
	for i := range 2*maxWaiting + 1 {
		c.add(&schemas.Event{Type: schemas.ResetRequested, Time: monday, Account: fmt.Sprint(i)}, scoring.Familiarity{})
	}
	c.add(&schemas.Event{Type: schemas.ResetCompleted, Time: monday, Account: fmt.Sprint(maxWaiting)}, scoring.Familiarity{})
	testkit.Equal(t, []int{len(c.waiting) + len(c.older), c.requests.finish}, []int{maxWaiting, 1})
}

func TestBlindSpotsEndAsHistoryGrows(t *testing.T) {
	for warmup, want := range map[time.Duration]string{
		30 * time.Minute:    "Too little history for a baseline|Under two days of events",
		3 * 24 * time.Hour:  "The baseline was still warming",
		22 * 24 * time.Hour: "",
	} {
		events, _ := generate(t, simulate.Options{Seed: 1, Rate: 20, Warmup: warmup})
		v := new(Summary).telling(run(t, events, JSONLines(io.Discard, "")))
		var causes []string
		for _, spot := range v.Blind {
			if !strings.Contains(spot.Cause, "login history") {
				causes = append(causes, spot.Cause)
			}
		}
		testkit.Equal(t, strings.Join(causes, "|"), want)
		inOrder(t, v.Verdict+v.Caveat, "No attack was found", map[bool]string{true: limits, false: "no all-clear"}[len(v.Blind) == 0])
	}
}

func TestWhatWasNotReadIsToldInBounds(t *testing.T) {
	tally := &eventfile.Tally{Out: io.Discard}
	var group sync.WaitGroup
	var faults []error
	for i := range 100 {
		tally.Note("f", i, ingest.Note{Kind: ingest.Skipped, Reason: fmt.Sprint("kind ", i)})
		group.Go(func() { tally.Unused(fmt.Sprintf("<i>\x1b%02d%s", i/2, strings.Repeat("x", 500))) })
		faults = append(faults, fmt.Errorf("file%d: it is a picture", i))
	}
	group.Wait()
	tally.Note("f", 100, ingest.Note{Kind: ingest.Rejected, Reason: "no time"})
	totals := run(t, asks(0, `"account":"a"`), nil)
	totals.Input = &Input{Tally: tally, Err: errors.Join(faults...)}
	text, page := told(t, new(Summary), totals)
	inOrder(t, text, "1 bad record, 100 records skipped", "1 × bad record: no time", "95 × skipped: for other reasons", "file4, 95 others", "Columns unused: <i>\ufffd00", "29xxx", " and more",
		"100 files not read in full", "Most records were skipped", "resetguard map")
	inOrder(t, page, "&lt;i&gt;", "file0: it is a picture", "95 others", "no time")
	if len(text) > 4000 || strings.Contains(text, "picture") {
		t.Errorf("the summary is long, or repeats the command's error: %s", text)
	}

	totals.Input = &Input{Err: context.Canceled}
	text, _ = told(t, new(Summary), totals)
	inOrder(t, text, "The run stopped early", "no all-clear")
}
