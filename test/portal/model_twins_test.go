package portal_test

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestTwinVisitorsCannotTellAccountsFromUnknownNames(t *testing.T) { tellTwins(t, 3) }

// tellTwins has two visitors do the same from sources of their own. The names
// that one types are accounts, with owners who use them, and the other's are not.
func tellTwins(t *testing.T, usual int, adjust ...func(*deployment)) {
	eachSeed(t, usual, append(adjust, func(d *deployment) {
		d.gate.DeviceLimit, d.gate.NetworkLimit, d.settings.Delay = []string{"3/1h"}, []string{"8/10m"}, 30*time.Millisecond
	}), func(s *story) {
		w := &twins{story: s, visitors: &person{story: s, name: "a twin"}}
		for i := range twinNames {
			s.add(platform.User{ID: w.name(0, i), Email: w.name(0, i), Phone: pick(s, []string{"", phone})})
		}
		w.change(false)
		for range 30 {
			switch roll := s.IntN(100); {
			case roll < 70:
				w.ask(s.IntN(twinNames), pick(s, []string{"@", "@", "+x@", ".@"}), s.chance(15))
			case roll < 82:
				w.change(s.chance(30))
			case roll < 87:
				s.wait()
			default:
				w.meddle(w.name(0, s.IntN(twinNames)))
			}
		}
		testkit.Eventually(s.t, "both twins are turned away", func() bool { return w.ask(s.IntN(twinNames), "@", false) == "busy" })
	})
}

const twinNames = 3

type twins struct {
	*story
	visitors *person
	browsers [2]*browser
	// held lists the accounts' holds that await a verdict.
	held []string
}

// name has the same first letters on both sides, since a page shows those.
func (w *twins) name(side, i int) string {
	return fmt.Sprintf("name%d.%d.%d@example.com", i, side, w.seed)
}

// change gives each twin a new browser.
func (w *twins) change(sameNetwork bool) {
	w.say("new browsers, on the same networks: %t", sameNetwork)
	for side, old := range w.browsers {
		network := ""
		if sameNetwork {
			network = old.network
		}
		w.browsers[side] = w.visitors.newBrowser(network)
		w.browsers[side].get("/reset")
	}
}

// ask returns the page that both got, or "" if an answer came late, which hides a refusal whatever the name.
func (w *twins) ask(i int, at string, appeal bool) string {
	var pages [2]page
	w.tick()
	late := w.metric("portal_late_requests_total")
	for side, b := range w.browsers {
		fields := []string{"identifier", strings.Replace(w.name(side, i), "@", at, 1)}
		if appeal {
			fields = append(fields, "appeal", "1")
		}
		pages[side] = b.post("/reset", fields...)
		w.settle()
		for _, a := range w.heard.take() {
			if side == 0 && at == "@" && a.Review != "" && !slices.Contains(w.held, a.Review) {
				w.held = append(w.held, a.Review)
			}
		}
	}
	w.say("both ask for name%d%s, appealing: %t: %s and %s", i, at, appeal, pages[0].name(), pages[1].name())
	if w.metric("portal_late_requests_total") != late {
		w.say("    late")
		return ""
	}
	seen := func(p page) string {
		return fmt.Sprint(p.status, slices.Sorted(maps.Keys(p.header)), find(`^[^?]*`, p.address), p.content())
	}
	w.must(seen(pages[0]) == seen(pages[1]), "an account got\n%s\nand an unknown name\n%s", seen(pages[0]), seen(pages[1]))
	return pages[0].name()
}

// meddle does to an account what cannot be done to an unknown name.
func (w *twins) meddle(account string) {
	owner := w.visitors.newBrowser("")
	switch mailed := lettersTo(w.Mailbox, account, resetMail); w.IntN(5) {
	case 0:
		m := pick(w.story, []schemas.Measure{schemas.MeasureStepUp, schemas.MeasureReview})
		w.command(schemas.Command{Type: schemas.RestrictAccounts, Accounts: []string{account}, Measures: []schemas.Measure{m}}, "restrict %s to %s", account, m)
	case 1:
		w.say("the owner of %s reports %d", account, min(len(mailed), 1))
		if len(mailed) > 0 {
			owner.post("/reset/report", "secret", mailed[len(mailed)-1].report)
		}
	case 2:
		w.judgeAll(pick(w.story, []schemas.CommandType{schemas.ApproveReset, schemas.DenyReset}))
	default:
		w.say("the owner of %s asks, and uses any link", account)
		owner.post("/reset", "identifier", account)
		w.settle()
		if now := lettersTo(w.Mailbox, account, resetMail); len(now) > len(mailed) {
			if p := owner.enter(now[len(now)-1]); p.name() == "grant" {
				status, _ := w.redeem(p.grant())
				w.must(status == http.StatusOK, "her grant got status %d", status)
			}
		}
	}
	w.settle()
}

func (w *twins) judgeAll(verdict schemas.CommandType) {
	for _, review := range w.held {
		w.command(schemas.Command{Type: verdict, Review: review}, "%s", verdict)
	}
	w.held = nil
}
