package engine

import (
	"bytes"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const year = 365 * 24 * time.Hour

// leapt returns a correlator that had two requests, then leapt a year and was restored from a snapshot.
func leapt(start time.Time) *Correlator {
	c := testkit.Must(NewCorrelator(DefaultSettings(), data.Model, false))
	ask(c, "kept", start)
	ask(c, "erased", start)
	c.Obey(&schemas.Command{Type: Leapt, From: start, Time: start.Add(year)})
	ask(c, "meanwhile", start.Add(year))
	c.Flush()
	restored := c.blank()
	testkit.Check(restored.UnmarshalBinary(testkit.Must(c.AppendBinary(nil))))
	return restored
}

func ask(c *Correlator, account string, at time.Time) {
	c.Apply(&Observation{Event: &schemas.Event{ID: account, Type: schemas.ResetRequested, Time: at, Account: account}})
}

func TestAForgetReachesTheStateSetAside(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	c := leapt(start)
	c.Obey(&schemas.Command{Type: schemas.ForgetAccounts, Accounts: []string{"erased"}})
	if saved := testkit.Must(c.AppendBinary(nil)); bytes.Contains(saved, []byte("erased")) || !bytes.Contains(saved, []byte("kept")) {
		t.Error("the snapshot holds the wrong accounts")
	}
	c.Obey(&schemas.Command{Type: Leapt, From: start.Add(year), Time: start.Add(time.Minute)})
	if !c.Now().Equal(start) || c.Attempts() != 1 || c.aside != nil {
		t.Errorf("back at %s with %d attempts", c.Now(), c.Attempts())
	}
}

func TestALeapIsBelievedAfterAWeek(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	c := leapt(start)
	for _, after := range []time.Duration{doubtFor - time.Second, doubtFor} {
		if ask(c, "later", start.Add(year+after)); (c.aside == nil) != (after == doubtFor) {
			t.Errorf("after %s, %d bytes are set aside", after, len(c.aside))
		}
	}
}

func TestAStateBegunOnAFastClockGivesWay(t *testing.T) {
	start, c := time.Unix(1_800_000_000, 0), testkit.Must(NewCorrelator(DefaultSettings(), data.Model, false))
	ask(c, "first", start.Add(year))
	c.Obey(&schemas.Command{Type: Leapt, From: start.Add(year), Time: start})
	if ask(c, "second", start); !c.Now().Equal(start) || c.Attempts() != 1 {
		t.Errorf("at %s with %d attempts", c.Now(), c.Attempts())
	}
}

func TestAFastClockAfterALongerOutageLeavesNoEventTooLate(t *testing.T) {
	start := time.Unix(1_800_000_000, 0)
	c, now, fast := leapt(start), start.Add(year), start.Add(year+2*MaxLateness)
	c.Obey(&schemas.Command{Type: Leapt, From: now, Time: fast})
	ask(c, "misdated", fast)
	c.Obey(&schemas.Command{Type: Leapt, From: fast, Time: now})
	if !c.Now().Equal(start) || c.Attempts() != 2 {
		t.Errorf("at %s with %d attempts, and not back at the copy", c.Now(), c.Attempts())
	}
	if ask(c, "next", now); !c.Now().Equal(now) {
		t.Errorf("at %s after an event of %s", c.Now(), now)
	}
}
