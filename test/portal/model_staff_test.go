package portal_test

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const (
	resetMail    = "Reset your"
	heldMail     = "We are checking"
	approvedMail = "You can now"
	deniedMail   = "could not approve"
	changedMail  = "was changed"
)

func (l letter) is(kind string) bool { return strings.Contains(l.Subject, kind) }

func (s *story) command(c schemas.Command, format string, args ...any) *order {
	s.tick()
	s.say("order %d: %s", len(s.orders)+1, fmt.Sprintf(format, args...))
	s.orders = append(s.orders, &order{Command: s.order(c)})
	return s.orders[len(s.orders)-1]
}

// decide gives a verdict, which must reach the hold's mailbox and no other, unless the hold has ended.
func (s *story) decide(h *hold, verdict schemas.CommandType, waive bool) {
	open, kind := s.call(http.MethodGet, "/v1/resets/reviews/"+h.reference, nil) == http.StatusOK, deniedMail
	s.must(open || h.mayHaveEnded, "hold %d has ended, though nothing that ends one has happened", h.number)
	if h.mayHaveEnded = true; verdict == schemas.ApproveReset {
		kind = approvedMail
	}
	o := s.command(schemas.Command{Type: verdict, Review: h.reference, WaiveFactor: waive}, "%s for hold %d, waiving the factor: %t", verdict, h.number, waive)
	if o.hold, o.causes = h, h.causes; !open {
		return
	}
	testkit.Eventually(s.t, "the verdict is mailed", func() bool { return len(s.Mailbox.Messages()) > s.delivered })
	got := s.collect()
	s.must(len(got) == 1 && got[0].To == h.address && got[0].is(kind), "the verdict for %s led to other mail than its own", h.address)
	s.approvals[got[0].link] = h
}

// endHolds follows a finished reset or a new address. Only a recovery may end a take-back.
func (s *story) endHolds(recovery bool) {
	for _, h := range s.holds {
		h.mayHaveEnded = h.mayHaveEnded || recovery || h.takesBack == nil
	}
}

// judge is an analyst who may be wrong, and may think again.
func (s *story) judge() {
	if h := pickRecent(s, s.holds); h != nil && s.chance(50) {
		s.decide(h, schemas.DenyReset, false)
	} else if h != nil {
		s.decide(h, schemas.ApproveReset, s.chance(50))
	}
}

func (s *story) lockDown() {
	var cohort schemas.Cohort
	if s.chance(60) {
		cohort = schemas.NewCohort(schemas.CohortDomain, find(`@(.*)`, pick(s, []string{s.hers.email, s.details.email})))
	}
	s.command(schemas.Command{Type: schemas.SetProtectionLevel, Level: schemas.LevelLockdown, Cohort: cohort}, "lockdown %s", cohort)
}

func (s *story) restrictHer() {
	m := pick(s, []schemas.Measure{schemas.MeasureStepUp, schemas.MeasureStepUp, schemas.MeasureReview, schemas.MeasureReview, schemas.MeasureBlockPasswordChange})
	s.command(schemas.Command{Type: schemas.RestrictAccounts, Accounts: []string{s.account}, Measures: []schemas.Measure{m}}, "restrict to %s", m)
}

func (s *story) revoke() {
	if r := pickRecent(s, s.resets); r != nil {
		s.command(schemas.Command{Type: schemas.RevokeTokens, JTIs: []string{r.jti}}, "revoke reset %d", r.number)
		r.void = "it was revoked"
	}
}

func (o *order) liftable() bool { return o.Type != schemas.Lift && o.Type != schemas.RevokeTokens }

func (s *story) lift() {
	picked := pickRecent(s, s.inForce((*order).liftable))
	s.liftAll(func(o *order) bool { return o == picked })
}

func (s *story) liftAll(matches func(*order) bool) {
	for _, o := range s.inForce(func(o *order) bool { return o.liftable() && matches(o) }) {
		s.command(schemas.Command{Type: schemas.Lift, Command: o.ID}, "lift order %d", slices.Index(s.orders, o)+1)
		o.lifted = true
	}
}

// call is the platform's to the gate, and returns the status.
func (s *story) call(method, path string, body []byte) int {
	r := testkit.Must(http.NewRequest(method, s.url+path, bytes.NewReader(body)))
	r.Header.Set("Authorization", "Bearer "+apiKey)
	response, err := http.DefaultClient.Do(r)
	testkit.Check(err)
	response.Body.Close()
	return response.StatusCode
}

func (s *story) publish(change schemas.EventType) {
	event := testkit.Must(json.Marshal(map[string]any{"id": rand.Text(), "type": change, "time": s.now(), "account": s.account}))
	s.must(s.call(http.MethodPost, "/v1/events", event) == http.StatusAccepted, "the gate did not take the event")
}

func (s *story) setDetails(to details, by *person) {
	from := s.details
	if to == from {
		return
	}
	s.tick()
	s.say("%s changes the account to %v", by.name, to)
	s.details = to
	s.add(platform.User{ID: s.account, Email: to.email, Phone: to.phone})
	if to.phone != from.phone {
		s.publish(schemas.AccountMFAChanged)
	}
	if to.email != from.email {
		s.publish(schemas.AccountEmailChanged)
		s.endHolds(false)
		s.voidAll("the address has changed since", by == s.thief)
	}
}

// changePassword is done by whoever is signed in.
func (s *story) changePassword() {
	s.tick()
	s.say("the password is changed on the platform, by the thief: %t", s.intruder)
	s.publish(schemas.AccountPasswordChanged)
	s.voidAll("the password has changed since", s.intruder)
}

// move is the owner's own change of address.
func (s *story) move() {
	if !s.intruder {
		s.hers.email = s.owner.newAddress()
		if s.chance(50) {
			s.thief.reads = append(s.thief.reads, s.hers.email)
		}
		s.setDetails(s.hers, s.owner)
	}
}

// entrench is what the thief does once he is in.
func (s *story) entrench() {
	if !s.intruder {
		return
	}
	to := s.details
	if s.chance(75) {
		to.email = s.thief.newAddress()
	}
	if s.chance(75) {
		to.phone = s.thief.newPhone()
	}
	s.setDetails(to, s.thief)
}

// spend is the platform's call with a grant, which it may send twice at once.
func (s *story) spend(p *person, r *reset) (set, recovery bool) {
	s.tick()
	s.say("%s takes the grant of reset %d to the platform", p.name, r.number)
	var (
		calls    sync.WaitGroup
		statuses [2]int
		answers  [2]map[string]any
	)
	for i := range 1 + s.IntN(2) {
		calls.Go(func() { statuses[i], answers[i] = s.redeem(r.grant) })
	}
	calls.Wait()
	won, got := slices.Index(statuses[:], http.StatusOK), s.collect()
	if won < 0 {
		s.say("    %v", answers[0]["code"])
		s.must(statuses[0] < http.StatusInternalServerError && len(got) == 0, "a refused grant got %v, and led to %d mails", answers, len(got))
		return false, false
	}
	recovery = answers[won]["recovery"] == true
	s.say("    the password is set, recovery: %t", recovery)
	s.must(statuses[0] != statuses[1], "one grant was taken twice")
	s.must(s.forbids(r) == "", "reset %d set a password, though %s", r.number, s.forbids(r))
	s.must(!recovery || s.forbidsRecovery(r) == "", "reset %d counted as a recovery, though %s", r.number, s.forbidsRecovery(r))
	s.must(len(got) == 1 && got[0].is(changedMail) && got[0].To == r.email, "the new password led to %v, and not to one notice for %s", got, r.email)
	s.reportLinks[got[0].report], r.used = r, true

	s.publish(schemas.AccountPasswordChanged)
	s.voidAll("another reset has set a password since", p == s.thief)
	if s.intruder = p == s.thief; !s.intruder {
		s.theft = nil
	} else if s.theft == nil && s.owner.owns(r.email) {
		s.theft = r
	}
	if recovery {
		for _, reported := range s.reports() {
			reported.recovered = true
		}
	}
	s.endHolds(recovery)
	if recovery || p == s.owner { // the platform undoes the changes, or she does
		s.setDetails(s.hers, p)
	}
	return true, recovery
}
