package situation

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// reading returns a situation, and a way to give it findings, commands and events as the topics would.
func reading() (*Situation, func(...any)) {
	s := New(time.Minute, Enforce)
	trace := testkit.Must(s.tracer(start))
	return s, func(items ...any) {
		for _, item := range items {
			record := &kgo.Record{Value: testkit.Must(json.Marshal(item))}
			switch v := item.(type) {
			case schemas.Finding:
				record.Timestamp = v.Time
				s.readFinding(record)
			case schemas.Command:
				s.take(v.Time, &containment.Order{Command: v})
			default:
				trace(record)
			}
		}
	}
}

func campaignAt(minute int, accounts ...string) schemas.Finding {
	return schemas.Finding{ID: "campaign-1", Type: schemas.FindingCampaign, Action: schemas.ActionContain, Since: start, Time: at(minute), Accounts: accounts}
}

func takeoverAt(minute int, account string, action schemas.Action) schemas.Finding {
	return schemas.Finding{ID: "t-" + account, Type: schemas.FindingAccountRisk, Action: action, Time: at(minute), Accounts: []string{account}, Campaign: "campaign-1"}
}

func happened(minute int, kind schemas.EventType, account, jti string) schemas.Event {
	return schemas.Event{ID: "e", Type: kind, Time: at(minute), Account: account, JTI: jti, IP: netip.MustParseAddr("198.18.0.1")}
}

func caseNow(s *Situation) *Case {
	c, _ := s.Case("campaign-1")
	return &c
}

func TestTheFunnelIsTheSameInAnyOrderOfReading(t *testing.T) {
	ofRelease1 := takeoverAt(3, "doubted", schemas.ActionReview)
	ofRelease1.Campaign, ofRelease1.Summary = "", "A reset that campaign-1 asked for was finished."
	vetted, back := happened(20, schemas.TokenIssued, "back", "own"), happened(21, schemas.TokenConsumed, "back", "own")
	again := happened(20, schemas.TokenIssued, "stolen", "again")
	vetted.Decision, again.Decision, back.IP = schemas.DecisionStepUp, schemas.DecisionStepUp, netip.MustParseAddr("11.0.0.1")
	items := []any{
		campaignAt(1, "unseen", "ordered", "revoked", "owner", "stolen", "doubted", "back", "acquitted", "bare"),
		takeoverAt(3, "stolen", schemas.ActionContain), takeoverAt(3, "back", schemas.ActionContain), takeoverAt(3, "acquitted", schemas.ActionReview), ofRelease1,
		given("fp", 5, schemas.Command{Type: schemas.Lift, Finding: "t-acquitted"}),
		given("order", 2, schemas.Command{Type: schemas.RevokeTokens, Finding: "campaign-1", JTIs: []string{"ordered"}}),
		happened(2, schemas.TokenRevoked, "revoked", "revoked"), vetted, back, again, happened(21, schemas.TokenConsumed, "stolen", "again"),
		// The owner's own later reset is not the campaign's, nor is one from before it.
		happened(9, schemas.ResetRequested, "revoked", ""), happened(9, schemas.TokenIssued, "revoked", "own"), happened(10, schemas.TokenConsumed, "revoked", "own"),
		happened(-5, schemas.ResetCompleted, "ordered", ""),
		happened(0, schemas.ResetRequested, "bare", ""), happened(4, schemas.ResetCompleted, "bare", ""),
	}
	for i, account := range []string{"ordered", "revoked", "owner", "stolen", "doubted", "back", "acquitted"} {
		if items = append(items, happened(0, schemas.ResetRequested, account, ""), happened(0, schemas.TokenIssued, account, account)); i >= 2 {
			items = append(items, happened(3, schemas.TokenConsumed, account, account))
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		s, read := reading()
		random.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
		read(items...)
		f, c := s.Funnel("campaign-1", ""), caseNow(s)
		testkit.Equal(t, fmt.Sprint(f.Counts, f.Unseen, c.Takeovers, c.Doubtful, c.Waits(start)), "[9 7 1 3 3 1] 1 3 1 true")
		recovered, _ := s.CaseAccounts("campaign-1", "recovered")
		testkit.Equal(t, recovered, "[back]")
		testkit.Equal(t, s.Member("campaign-1", "stolen").TakenOver.IP, "198.18.0.1")
		testkit.Equal(t, len(s.CasesWhere(func(c *Case) bool { return !c.Inside })), 1)
	}
}

func TestOnlyALaterSignOutCountsAndItIsNoVerdict(t *testing.T) {
	s, read := reading()
	signOut := schemas.Command{Type: schemas.RevokeSessions, Finding: "campaign-1", Accounts: []string{"ann"}}
	read(campaignAt(1, "ann"), takeoverAt(3, "ann", schemas.ActionReview), given("early", 2, signOut))
	testkit.Equal(t, fmt.Sprint(s.Member("campaign-1", "ann").SignOut != nil, caseNow(s).Waits(start)), "false true")
	read(given("late", 4, signOut))
	testkit.Equal(t, fmt.Sprint(s.Member("campaign-1", "ann").SignOut != nil, caseNow(s).Waits(start)), "true false")
	steps, _ := s.Steps("campaign-1")
	testkit.Equal(t, fmt.Sprint(len(steps), s.Loose("campaign-1", steps).SignedIn), "2 1") // no carrier has confirmed it
	testkit.Equal(t, caseNow(s).Verdict.Word, "")
}

func TestAClosedCaseReopensOnlyOnNews(t *testing.T) {
	s, read := reading()
	change := func(minute int, change schemas.CaseChange, owner string) schemas.Command {
		return given(fmt.Sprint("op", minute), minute, schemas.Command{Type: schemas.UpdateCase, Finding: "campaign-1", Change: change, Owner: owner})
	}
	for i, step := range []struct {
		item   any
		closed bool
	}{
		{change(5, schemas.CaseClose, ""), false}, // its finding has not been read
		{campaignAt(1, "ann"), true},
		{change(4, schemas.CaseReopen, ""), true},
		{change(3, schemas.CaseAssign, "zoe"), true},
		{change(2, schemas.CaseAssign, "max"), true},
		{campaignAt(6, "ann"), true},
		{campaignAt(7, "bob"), false},
		{change(8, schemas.CaseClose, ""), true},
		{takeoverAt(9, "bob", schemas.ActionContain), false},
		{change(10, schemas.CaseClose, ""), true},
		{change(11, schemas.CaseReopen, ""), false},
	} {
		if read(step.item); caseNow(s).Closed() != step.closed {
			t.Errorf("step %d: closed is %v", i, !step.closed)
		}
	}
	steps, _ := s.Steps("campaign-1")
	testkit.Equal(t, fmt.Sprint(caseNow(s).Assignment.Owner, caseNow(s).Verdict.Word, len(steps)), "zoe0")
	testkit.Equal(t, len(s.orders.Sweep(at(9999), func(string) bool { return false })), 0)
}

func TestTheOldestCaseMakesWayAndStillCounts(t *testing.T) {
	s, read := reading()
	named := func(prefix string, n int) (accounts []string) {
		for i := range n {
			accounts = append(accounts, fmt.Sprint(prefix, i))
		}
		return accounts
	}
	read(campaignAt(1, named("a", 2000)...), takeoverAt(2, "a1999", schemas.ActionContain))
	testkit.Equal(t, len(caseNow(s).Accounts), 2000)
	s.listed = MaxListed
	next := campaignAt(3, named("b", 3000)...)
	next.ID = "campaign-2"
	read(next)
	old := caseNow(s)
	latest, _ := s.Case(next.ID)
	testkit.Equal(t, fmt.Sprint(len(old.Accounts), old.Unlisted, old.Takeovers, len(latest.Accounts), latest.Unlisted), "21 1979 1 1979 1021")
}

func TestTheEventsOfACasesAccountsAreDroppedLast(t *testing.T) {
	s, read := reading()
	read(campaignAt(1, "ann"), happened(0, schemas.TokenIssued, "ann", "t"))
	for minute := range 50 {
		read(happened(minute+2, schemas.ResetRequested, "ann", ""))
	}
	read(happened(99, schemas.ResetRequested, "honest", ""))
	testkit.Equal(t, fmt.Sprint(s.TokensSince([]string{"ann"}, start)), "[t] true")
	s.evictTrails()
	testkit.Equal(t, fmt.Sprint(s.TokensSince([]string{"ann"}, start)), "[] false")
	testkit.Equal(t, fmt.Sprint(len(s.trails.of), s.trails.marks, s.Funnel("campaign-1", "").Counts[1]), fmt.Sprint(1, maxOfKind+1, 1))
}

func TestOnlyAVettedTokenRecoversAnAccount(t *testing.T) {
	for decision, want := range map[schemas.Decision]string{schemas.DecisionAllow: "[]", schemas.DecisionStepUp: "[ann]"} {
		s, read := reading()
		own, used := happened(20, schemas.TokenIssued, "ann", "own"), happened(21, schemas.TokenConsumed, "ann", "own")
		own.Decision, used.IP = decision, netip.MustParseAddr("11.0.0.1")
		read(campaignAt(1, "ann"), happened(0, schemas.TokenIssued, "ann", "stolen"), happened(3, schemas.TokenConsumed, "ann", "stolen"))
		read(takeoverAt(3, "ann", schemas.ActionContain), own, used)
		recovered, _ := s.CaseAccounts("campaign-1", "recovered")
		testkit.Equal(t, recovered, want)
	}
}
