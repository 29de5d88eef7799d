package gate_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

var (
	withTOTP   = object{"factors": []string{"totp"}}
	factorless = object{"factors": []string{}}
	appealing  = object{"appeal": true}
	browser    = object{"holder": "a browser's secret"}
)

// rule gives a verdict a second after all that came before it.
func (r *replica) rule(verdict schemas.CommandType, held answer, waive ...bool) *schemas.Command {
	r.advance(time.Second)
	defer r.advance(time.Second)
	return r.obey(verdict, func(c *schemas.Command) { c.Review, c.WaiveFactor = held.Review, len(waive) > 0 })
}

func (r *replica) complete(granted answer, headers ...string) answer {
	return r.send("POST", "/v1/resets/complete", object{"grant": granted.Grant}, headers...)
}

func (r *replica) report(issued answer) {
	r.send("POST", "/v1/resets/report", object{"report_reference": issued.Report}).is(r.t, "ok")
}

func (r *replica) tell(kind schemas.EventType, account string, more ...object) {
	r.send("POST", "/v1/events", merged(object{"id": fmt.Sprint(r.serial.Add(1)), "type": kind, "time": r.now(), "account": account}, more)).is(r.t, "ok")
}

func resuming(held answer) object     { return object{"review_reference": held.Review} }
func continuing(issued answer) object { return object{"continues": issued.JTI} }

func TestAnApprovalWaivesItsCausesAndAFactorOnlyByName(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		rich := object{"factors": []string{"identity"}, "high_value": true}
		issued := g.ask("ada", rich)
		g.tell(schemas.ResetFailed, "ada", object{"jti": issued.JTI, "reasons": []string{"failed_identity"}})
		g.redeem(issued, g.proof("identity", issued.JTI)).is(t, "422 invalid_proof")
		held := g.ask("ada", rich, appealing, continuing(issued)).is(t, "review")
		testkit.Equal(t, *g.events(schemas.ResetRequested)[1].Hold, "{[factor_lost factor_failed] [identity] true}")

		g.rule(schemas.ApproveReset, held)
		again := g.ask("ada", rich, resuming(held)).is(t, "step_up", "review_approved")
		testkit.Equal(t, g.redeem(again).is(t, "403 step_up_required").Next, "[factor appeal]")
		held = g.ask("ada", rich, appealing, continuing(again)).is(t, "review")
		g.rule(schemas.ApproveReset, held, true)
		testkit.Equal(t, g.redeem(g.ask("ada", rich, resuming(held)).is(t, "allow")).is(t, "ok").Verified, "review")

		held = g.ask("bo", appealing, factorless).is(t, "review")
		g.restrict("bo", schemas.MeasureReview)
		g.rule(schemas.ApproveReset, held)
		testkit.Equal(t, g.ask("bo", factorless, resuming(held)).is(t, "review").Hold.Causes, "[appeal restricted no_factor]")
	})
}

func TestWhatComesAfterAnApprovalVoidsItAndWhatItGave(t *testing.T) {
	for name, later := range map[string]func(g *replica, earlier, held answer){
		"report":      func(g *replica, earlier, _ answer) { g.report(earlier) },
		"denial":      func(g *replica, _, held answer) { g.rule(schemas.DenyReset, held) },
		"lockdown":    func(g *replica, _, _ answer) { g.setLevel(schemas.LevelLockdown, "domain:example.com") },
		"restriction": func(g *replica, _, _ answer) { g.restrict("ada", schemas.MeasureStepUp) },
	} {
		for steps, stage := range []string{"approved", "mailed", "granted"} {
			t.Run(name+" once "+stage, func(t *testing.T) {
				t.Parallel()
				g, ada := newSite(t).start(), object{"email": "ada@example.com", "factors": []string{}}
				earlier, held := g.ask("ada", ada), g.ask("ada", ada, appealing)
				g.rule(schemas.ApproveReset, held, true)
				var given answer
				if steps > 0 {
					given = g.ask("ada", ada, resuming(held))
				}
				if steps > 1 {
					given = g.redeem(given, browser)
				}
				testkit.Equal(t, g.inspect(resuming(held)).Stage, stage)
				switch later(g, earlier, held); steps {
				case 0:
					again := g.ask("ada", ada, resuming(held))
					testkit.Equal(t, []any{again.Token, again.Review == held.Review, again.Decision == "deny"}, []any{"", false, name == "denial"})
				case 1:
					g.redeem(given).is(t, "410 revoked")
				default:
					g.complete(given).is(t, "410 revoked")
				}
			})
		}
	}
}

func TestWhateverWouldKillATokenKillsItsGrant(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		for account, kill := range map[string]func(account string, issued answer){
			"password": func(account string, _ answer) { g.tell(schemas.AccountPasswordChanged, account) },
			"address":  func(account string, _ answer) { g.tell(schemas.AccountEmailChanged, account) },
			"report":   func(_ string, issued answer) { g.report(issued) },
			"sibling":  func(account string, _ answer) { g.redeem(g.ask(account)).is(t, "ok") },
			"step-up":  func(account string, _ answer) { g.restrict(account, schemas.MeasureStepUp) },
			"lockdown": func(string, answer) { g.setLevel(schemas.LevelLockdown, "domain:lockdown.example") },
			"command": func(_ string, issued answer) {
				g.obey(schemas.RevokeTokens, func(c *schemas.Command) { c.JTIs = []string{issued.JTI} })
			},
			"key": func(string, answer) {
				g.obey(schemas.RevokeKey, func(c *schemas.Command) { c.KeyID = testkit.Must(g.ring.Signer(keys.Token)).KeyID() })
			},
		} {
			issued := g.ask(account, object{"email": "a@" + account + ".example"})
			granted := g.redeem(issued, browser).is(t, "ok")
			kill(account, issued)
			testkit.Equal(t, account+" "+g.complete(granted).outcome(), account+" 410 revoked")
		}
	}, unlimited)
}

func TestAHolderGetsItsGrantAgainAndSetsOnePassword(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		issued := g.ask("ada")
		for range 6 { // one guess, however often it is sent
			g.redeem(issued, browser, object{"code": "1"}).is(t, "422 invalid_code")
		}
		granted := g.redeem(issued, browser).is(t, "ok")
		g = g.restart()
		testkit.Equal(t, g.redeem(issued, browser).Grant, granted.Grant)
		g.redeem(issued, object{"holder": "another"}).is(t, "410 used")
		g.redeem(issued, browser, object{"code": "1"}).is(t, "410 used")
		testkit.Equal(t, g.inspect(object{"jti": issued.JTI}).Grant, "")
		g.complete(answer{Grant: issued.JTI + strings.Repeat("0", 32)}).is(t, "422 invalid_grant")
		testkit.Equal(t, tally(50, func(int) answer { return g.complete(granted) }), object{"ok": 1, "410 used": 49})
		g.redeem(issued, browser).is(t, "410 used")
		testkit.Equal(t, len(g.events(schemas.TokenConsumed)), 1)
	})
}

func TestATokenRemembersItsRequestsCohorts(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		byDomain, byCountry := g.ask("a", object{"email": "a@corp.example"}), g.ask("b", object{"geo": object{"country": "BR"}})
		other := g.ask("c", object{"email": "c@example.com"})
		g.setLevel(schemas.LevelLockdown, "domain:corp.example")
		g.setLevel(schemas.LevelLockdown, "country:BR")
		g.redeem(byDomain).is(t, "403 step_up_required")
		g.redeem(byCountry).is(t, "403 step_up_required")
		g.redeem(other).is(t, "ok")
	})
}

func TestTheMeasureReviewReachesEarlierTokensAndNoFactorMeetsIt(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		earlier := g.ask("ada", withTOTP)
		g.restrict("ada", schemas.MeasureReview)
		testkit.Equal(t, g.redeem(earlier, g.proof("totp", earlier.JTI)).is(t, "403 step_up_required").Next, "[appeal]")
	})
}

func TestTheLatestVerdictStandsAndADenialProtectsTheAccount(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		asker := object{"device": "first cookie", "factors": []string{}}
		earlier, held := g.ask("ada", withTOTP), g.ask("ada", asker, appealing)
		status := func() any { return g.send("GET", "/v1/resets/reviews/"+held.Review, "").ReviewStatus }
		denial := g.rule(schemas.DenyReset, held)
		g.ask("ada", asker).is(t, "deny", "review_denied")
		g.redeem(earlier).is(t, "403 step_up_required")
		testkit.Equal(t, g.ask("ada", factorless, object{"device": "new cookie"}).is(t, "review").Hold.Causes, "[no_factor denied_before]")
		testkit.Equal(t, g.protection("ada").Measures, "[step_up]")

		g.lift(denial)
		testkit.Equal(t, []any{status(), g.protection("ada").Measures}, "[pending []]")
		g.rule(schemas.DenyReset, held)
		g.rule(schemas.ApproveReset, held)
		testkit.Equal(t, status(), "approved")
		g.redeem(g.ask("ada", asker), asker).is(t, "ok")
	}, unlimited)
}

func TestAnAppealAlwaysMakesAHoldWithinABound(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		references := map[string]bool{}
		for range 20 {
			references[g.ask("ada", appealing).is(t, "review").Review] = true
		}
		testkit.Equal(t, len(references), 3)
		linked := g.ask("ada", appealing, continuing(g.ask("ada").is(t, "allow"))).is(t, "review")
		testkit.Equal(t, references[linked.Review], false)

		crowded := object{"ip": "203.0.113.1"}
		testkit.Equal(t, g.crowd(6, crowded), object{"allow": 5, "challenge": 1})
		testkit.Equal(t, g.crowd(12, merged(object{"appeal": true}, []object{crowded})), object{"review": 10, "challenge": 2})
		g.ask("bo", crowded, appealing, g.proof("captcha", "bo")).is(t, "review")
	})
}

func TestAReportReferenceTakesBackOnlyItsOwnAccount(t *testing.T) {
	t.Parallel()
	g := newSite(t).start()
	testkit.Equal(t, g.ask("ada", object{"report_reference": g.ask("thief").Report}).is(t, "400 invalid_request").Field, "report_reference")
}

func TestAFinishedResetEndsAHoldAndSaysSo(t *testing.T) {
	t.Parallel()
	g := newSite(t).start()
	held := g.ask("ada", appealing)
	g.redeem(g.ask("ada")).is(t, "ok")
	testkit.Equal(t, []string{g.inspect(resuming(held)).Stage, g.events(schemas.TokenRevoked)[0].Review}, []string{"revoked", held.Review})
}

func TestAReportFreesOneReset(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		thiefs := g.ask("ada")
		g.report(thiefs)
		g.ask("ada").is(t, "step_up", "reported")
		g.report(thiefs)
		g.ask("ada").is(t, "deny", "account_limit")
	})
}

func TestALinkOnAnotherDeviceNamesAWayOnThatWorksAtOnce(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		laptop, phone := object{"device": "laptop", "ip": "203.0.113.7"}, object{"device": "phone", "ip": "198.51.100.1"}
		first := g.ask("ada", laptop, factorless)
		testkit.Equal(t, g.redeem(first, phone).is(t, "403 step_up_required").Next, "[ask_again appeal]")
		g.ask("ada", factorless).is(t, "deny", "account_limit")
		second := g.ask("ada", phone, factorless).is(t, "allow")
		g.ask("ada", phone, factorless, continuing(first)).is(t, "deny", "already_sent")
		g.redeem(first, laptop).is(t, "410 revoked")
		testkit.Equal(t, g.redeem(second, laptop).Next, "[appeal]")
		g.ask("ada", laptop, factorless, continuing(second)).is(t, "review")
		g.redeem(second, phone).is(t, "ok")
	})
}

func TestAKnownDeviceHasAnAllowanceOfItsOwn(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.produce(s.profile("ada"))
	g, typed := s.start(), object{"identifier": "ada@example.com"}
	g.ask("ada", typed).is(t, "allow")
	g.ask("ada", typed).is(t, "deny")
	g.ask("ada", typed, object{"device": "phone"}).is(t, "allow", "known_device")
	g.ask("ada", typed, object{"device": "phone"}).is(t, "deny", "account_limit")
}

func TestASourceIsChargedAlikeWhateverTheAccount(t *testing.T) {
	t.Parallel()
	g := newSite(t).start()
	g.restrict("held", schemas.MeasureReview)
	g.setLevel(schemas.LevelHigh, "domain:raised.example")
	g.obey(schemas.RestrictSource, func(c *schemas.Command) { c.Domain, c.Treatment = "barred.example", schemas.DecisionDeny })
	g.ask("capped")
	for n, account := range []object{{"account": nil}, {"account": "plain"}, {"account": "capped"}, {"account": "held"}, {"account": "a", "email": "a@raised.example"}, {"account": "b", "email": "b@barred.example"}} {
		var limited []bool
		for _, typed := range []string{"a", "a", "b", "c", "a+x@example.com", "d", "d", "e"} {
			limited = append(limited, g.ask("", account, object{"identifier": typed, "ip": fmt.Sprintf("198.51.%d.1", n), "device": fmt.Sprint(n)}).SourceLimited)
		}
		testkit.Equal(t, fmt.Sprint(account, limited), fmt.Sprint(account, []bool{7: true}))
	}
}

func TestWhatACallerCannotVerifyBecomesStepUpOrReview(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		otpOnly, doubtful := object{"verifies": []string{"totp"}}, object{"device_known": false, "email": "a@mailinator.com"}
		own := object{"device": "own"}
		g.ask("ada", otpOnly, withTOTP).is(t, "allow")
		g.ask("ada", otpOnly, withTOTP, own).is(t, "step_up", "account_limit")
		g.ask("ada", otpOnly, withTOTP, own).is(t, "deny")
		g.ask("ada", otpOnly, withTOTP).is(t, "review")

		g.setLevel(schemas.LevelElevated, "")
		g.ask("bo", doubtful, withTOTP).is(t, "challenge")
		g.redeem(g.ask("bo", doubtful, otpOnly, withTOTP).is(t, "step_up")).is(t, "403 step_up_required")
		testkit.Equal(t, g.ask("cy", doubtful, otpOnly, object{"factors": []string{"passkey"}}).is(t, "review").Hold.Causes, "[challenge]")
	})
}

func TestAnOperatorsResetsHaveALimitOfTheirOwnAndNoBinding(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		desk := object{"initiator": "operator", "ip": "203.0.113.1", "device": "help desk", "device_known": false}
		g.ask("ada").is(t, "allow")
		g.redeem(g.ask("ada", desk).is(t, "allow"), object{"device": "at home"}).is(t, "ok")
		g.ask("job", desk, object{"ip": nil}).is(t, "allow")
		testkit.Equal(t, g.crowd(40, desk), object{"allow": 30, "deny": 10})
		g.ask("visitor", object{"ip": "203.0.113.1"}).is(t, "allow")
		testkit.Equal(t, g.ask("bo", object{"initiator": "admin"}).is(t, "400 invalid_request").Field, "initiator")
		marked := slices.DeleteFunc(g.events(schemas.TokenIssued), func(e schemas.Event) bool { return e.Initiator == "" })
		testkit.Equal(t, len(marked), 32)

		g.advance(time.Hour)
		g.setLevel(schemas.LevelLockdown, "")
		g.ask("cy", desk, withTOTP).is(t, "step_up")
	}, func(s *site) { s.settings.OperatorLimit, s.settings.TokenBinding = []string{"32/1h"}, "strict" })
}

func TestAnObservingGateAlwaysAllowsAndSaysWhatItWouldHaveDone(t *testing.T) {
	t.Parallel()
	g := newSite(t, func(s *site) { s.observe = true }).start()
	g.restrict("held", schemas.MeasureReview)
	g.obey(schemas.RestrictSource, func(c *schemas.Command) { c.Domain, c.Treatment = "barred.example", schemas.DecisionDeny })
	var would []string
	for _, more := range []object{{"account": "ada"}, {"account": "ada"}, {"account": "held"}, {"account": "bo", "appeal": true}, {"account": "cy", "email": "cy@barred.example"}} {
		issued := g.ask("", more, object{"device": "laptop"}).is(t, "allow")
		testkit.Equal(t, []any{issued.Review, issued.SourceLimited}, []any{"", false})
		would = append(would, issued.ShadowDecision)
		g.redeem(issued, object{"code": "1"}).is(t, "422 invalid_code")
		g.redeem(issued, object{"device": "phone", "step_up_tier": "low"}).is(t, "ok")
		g.redeem(issued).is(t, "410 used")
	}
	testkit.Equal(t, would, "[allow deny review review deny]")
	late := g.ask("di", object{"email": "di@example.com"})
	g.ask("di", object{"report_reference": late.Report, "email": "di@example.com"}).is(t, "409 needs_review")
	g.advance(10 * time.Minute)
	g.redeem(late).is(t, "410 expired")
}

func TestNotesAreWrittenTogetherExpireAndGoWithTheirAccount(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		put := func(notes ...object) answer {
			for _, n := range notes {
				n["expires_at"] = g.now().Add(time.Hour)
			}
			return g.send("POST", "/v1/notes", object{"put": notes})
		}
		read := func() map[string]string { return g.send("POST", "/v1/notes", object{"get": []string{"a", "b"}}).Notes }
		testkit.Equal(t, tally(20, func(int) answer { return put(object{"key": "a", "value": "1", "was": "", "account": "ada"}) }), object{"ok": 1, "409 conflict": 19})
		put(object{"key": "b", "value": "2"}, object{"key": "a", "value": "2", "was": "0"}).is(t, "409 conflict")
		testkit.Equal(t, read(), object{"a": "1"})
		put(object{"key": "b", "value": "2"}).is(t, "ok")
		g.send("POST", "/v1/notes", object{"put": []object{{"key": "b", "value": "3", "expires_at": g.now().AddDate(1, 0, 0)}}}).is(t, "400 invalid_request")
		g.obey(schemas.ForgetAccounts, func(c *schemas.Command) { c.Accounts = []string{"ada"} })
		testkit.Equal(t, read(), object{"b": "2"})
		g.advance(time.Hour)
		testkit.Equal(t, read(), object{})
	})
}
