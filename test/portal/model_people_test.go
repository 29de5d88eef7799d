package portal_test

import (
	"cmp"
	"fmt"
	"html"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

// person sends only the forms that pages offer, and follows only the links in pages and mail.
type person struct {
	*story
	name string
	// has lists the person's own addresses and phones, and reads those whose messages they see now.
	has, reads []string
	browsers   []*browser
	// unread holds the links that have come since they last began.
	unread []letter
	// earnest is the owner when she must get in: she keeps to one browser, and the analyst is willing.
	earnest bool

	// How their attempt stands. held is the hold that awaits a verdict.
	at                    *browser
	held                  *hold
	strayed, lostFactor   bool
	done, stuck, recovery bool
}

type browser struct {
	*visitor
	person  *person
	name    string
	network string
	page    page
	// What the page is about: the reset whose link was opened, or the one that was reported.
	opened, reported *reset
	appealed         bool
}

func (s *story) cast() {
	s.account, s.approvals, s.reportLinks = fmt.Sprint("account-", s.seed), map[string]*hold{}, map[string]*reset{}
	s.askedFrom = map[string]bool{}
	s.owner, s.thief = &person{story: s, name: "the owner"}, &person{story: s, name: "the thief"}
	if s.hers.email = s.owner.newAddress(); s.chance(60) {
		s.hers.phone = s.owner.newPhone()
	}
	s.details, s.thief.reads = s.hers, []string{s.hers.email}
	s.add(platform.User{ID: s.account, Email: s.hers.email, Phone: s.hers.phone})
	s.say("the account has %v, and always asks for its factor: %t", s.hers, strict(s.seed))
	for _, p := range []*person{s.owner, s.thief} {
		p.browsers = []*browser{p.newBrowser(""), p.newBrowser("")}
		p.at = p.browsers[0]
	}
	if s.chance(30) {
		s.lookAlike()
	}
}

func (p *person) owns(contact string) bool { return slices.Contains(p.has, contact) }

func (p *person) acquire(contact string) string {
	p.has, p.reads = append(p.has, contact), append(p.reads, contact)
	return contact
}

func (p *person) newAddress() string {
	p.names++
	return p.acquire(fmt.Sprintf("the.%s%d@d%d-%d.example.com", strings.TrimPrefix(p.name, "the "), p.names, p.seed, p.names))
}

func (p *person) newPhone() string {
	p.names++
	return p.acquire(fmt.Sprintf("+1555%05d%02d", p.seed%100_000, p.names))
}

// newBrowser is on a network of its own, unless one is given.
func (p *person) newBrowser(network string) *browser {
	p.names++
	b := &browser{visitor: p.visitor(), person: p, name: fmt.Sprintf("%s (browser %d)", p.name, p.names)}
	b.network = cmp.Or(network, fmt.Sprintf("2001:db8:%x::", (p.seed<<8|p.names)&0xffff))
	b.header.Set("X-Forwarded-For", b.network+"1")
	b.client.Jar.SetCookies(testkit.Must(url.Parse(p.URL)), []*http.Cookie{{Name: platform.DeviceCookie, Value: fmt.Sprint("device-", p.seed, "-", p.names)}})
	return b
}

func (s *story) losePhone() {
	s.say("the owner loses her phone")
	s.owner.reads = slices.DeleteFunc(s.owner.reads, func(contact string) bool { return contact == s.hers.phone })
}

// collect hands out the mail and texts that have come.
func (s *story) collect() (got []letter) {
	s.settle()
	all := s.Mailbox.Messages()
	for _, m := range all[s.delivered:] {
		l := read(m)
		s.say("    mail to %s: %s", l.To, l.Subject)
		if i := slices.IndexFunc(s.resets, func(r *reset) bool { return r.code == l.code }); l.is(resetMail) {
			s.must(i >= 0 && s.resets[i].email == l.To, "a reset went to %s, which the request was not for", l.To)
			s.resets[i].letter, s.reportLinks[l.report] = l, s.resets[i]
		}
		for _, p := range []*person{s.owner, s.thief} {
			if l.link != "" && slices.Contains(p.reads, l.To) {
				p.unread = append(p.unread, l)
			}
		}
		got = append(got, l)
	}
	s.delivered, s.letters = len(all), append(s.letters, got...)
	return got
}

func (p page) name() string { return find(`<main id="(\w+)-page"`, p.body) }

// content leaves out the banner, which follows the level a moment late.
func (p page) content() string { return find(`(?s)<main.*</main>`, p.body) }

func (p page) form(action string) string {
	return find(`(?s)<form method="post" action="`+action+`".*?</form>`, p.body)
}

func (p page) links(path string) bool { return strings.Contains(p.body, `href="`+path+`"`) }

func (b *browser) follow(path string) {
	b.person.must(b.page.links(path), "the page %q has no link to %s", b.page.name(), path)
	b.page = b.get(path)
}

// send fills in one of the page's forms. It may send it twice at once, and may
// send it again, which must change nothing. It returns the gate's answers and the mail.
func (b *browser) send(q request, what, action string, again int, fields ...string) (answers []answer, got []letter) {
	s, form := b.person.story, b.page.form(action)
	s.must(form != "", "the page %q has no form for %s", b.page.name(), action)
	for _, hidden := range compiled(`type="hidden" name="(\w+)" value="([^"]*)"`).FindAllStringSubmatch(form, -1) {
		fields = append(fields, hidden[1], html.UnescapeString(hidden[2]))
	}
	s.tick()
	q.by = b
	pages, holds, resets := make([]page, pick(s, []int{1, 1, 1, 2})), len(s.holds), len(s.resets)
	post := func(how string) {
		var posts sync.WaitGroup
		for i := range pages {
			posts.Go(func() { pages[i] = b.post(action, fields...) })
		}
		posts.Wait()
		s.say("%s %s%s: %s", b.name, what, how, pages[0].name())
		s.settle()
		// Of two answers at once, the one with the token came first.
		heard := s.heard.take()
		slices.SortStableFunc(heard, func(a, b answer) int { return len(b.JTI) - len(a.JTI) })
		for _, a := range heard {
			if q.address != "" {
				s.record(q, a)
			}
		}
		answers = append(answers, heard...)
	}
	post(map[int]string{2: ", twice at once"}[len(pages)])
	b.page, got = pages[0], s.collect()
	s.must(b.page.name() != "unavailable", "the portal failed:\n%s", s.log())
	s.must(alike(pages[0], pages[len(pages)-1]), "one form got two pages:\n%s\n%s", pages[0].content(), pages[len(pages)-1].content())
	s.must(len(got) <= 1 && len(s.holds)+len(s.resets) <= holds+resets+1, "one form led to %d messages, %d holds and %d tokens", len(got), len(s.holds)-holds, len(s.resets)-resets)
	pages, holds, resets = pages[:1], len(s.holds), len(s.resets)
	for range again {
		post(" again")
		s.must(alike(b.page, pages[0]), "the same form got another page:\n%s\n%s", b.page.content(), pages[0].content())
		s.must(len(s.collect()) == 0 && len(s.holds) == holds && len(s.resets) == resets, "the same form led to another message, hold or token")
	}
	return answers, got
}

// alike takes "busy" for "sent": every request counts against its source, and a late one is not told so.
func alike(a, b page) bool {
	asked := func(p page) bool { return p.name() == "sent" || p.name() == "busy" }
	return a.content() == b.content() || a.name() != b.name() && asked(a) && asked(b)
}

func (s *story) sometimes() int { return pick(s, []int{0, 0, 1}) }

// ask types an address into the form on the page. Only the account's own mails may have spent its allowance.
func (b *browser) ask(typed string) {
	s, q := b.person.story, request{}
	b.opened, b.reported, b.appealed = nil, nil, strings.Contains(b.page.form("/reset"), `name="appeal"`)
	if typed == s.details.email {
		q.address = typed
	}
	owed := q.address != "" && s.hasAllowance() && !slices.ContainsFunc(s.holds, s.denied)
	answers, got := b.send(q, map[bool]string{false: "asks for ", true: "appeals for "}[b.appealed]+typed, "/reset", s.sometimes(), "identifier", typed)
	s.must(len(answers) > 0, "the request did not reach the gate")
	s.must(q.address != "" || len(got) == 0, "a name that matches no account led to mail")
	first := answers[0]
	s.must(!b.appealed || first.JTI == "" || first.Review != "", "an appeal gave a token without a verdict")
	crowded := first.Decision == string(schemas.DecisionChallenge) && s.askedFrom[b.network]
	if s.askedFrom[b.network] = true; owed && !crowded && !b.appealed {
		s.must(first.Review != "" || len(got) == 1 && got[0].is(resetMail), "the account has allowance left, and the request led to neither mail nor a hold")
	}
}

func (b *browser) start(typed string) {
	b.page = b.get("/reset")
	b.ask(typed)
}

// appeal takes the way to a person that the page offers, by the help page if need be.
func (b *browser) appeal(typed string) {
	if b.page.form("/reset/verify/review") != "" {
		b.person.lostFactor = true
		b.send(b.continuing(), "asks for a review", "/reset/verify/review", b.person.sometimes())
		return
	}
	if !b.page.links("/reset/review") {
		b.follow("/reset/help")
	}
	b.follow("/reset/review")
	b.ask(typed)
}

func (b *browser) continuing() request {
	return request{address: b.opened.email, takesBack: b.opened.takesBack, continues: b.opened}
}

// open follows the link of a reset or an approval.
func (b *browser) open(l letter) {
	s := b.person.story
	b.page, b.opened, b.reported, b.appealed = b.get(l.link), nil, nil, false
	if h := s.approvals[l.link]; h != nil {
		b.send(request{address: h.address, takesBack: h.takesBack}, fmt.Sprint("opens the approval of hold ", h.number), "/reset/resume", s.sometimes(), "secret", l.link)
		return
	}
	b.opened = s.reportLinks[l.report]
	b.send(request{}, fmt.Sprint("opens reset ", b.opened.number), "/reset/open", s.sometimes(), "secret", l.link)
}

func (b *browser) enterCode() {
	b.opened.shownBy = append(b.opened.shownBy, b)
	b.send(b.continuing(), "enters the code", "/reset/code", b.person.sometimes(), "code", b.opened.code)
	b.noteGrant("")
}

func (b *browser) enterPhoneCode(text letter) {
	b.send(b.continuing(), "enters the code from "+text.To, "/reset/verify/code", b.person.sometimes(), "code", text.code)
	b.noteGrant(text.To)
}

func (b *browser) noteGrant(verified string) {
	s, r := b.person.story, b.opened
	switch {
	case b.page.name() != "grant":
	case r.grant == "":
		r.grant, r.earner, r.earned, r.verified = b.page.grant(), b, s.now(), verified
	default:
		s.must(r.grant == b.page.grant() && r.earner == b, "reset %d gave a second grant, or showed its grant to another browser", r.number)
	}
}

// lastText returns the latest code that a phone in the person's hands got for the open reset.
func (p *person) lastText() (text letter, ok bool) {
	text = p.at.opened.text
	return text, slices.Contains(p.reads, text.To)
}

func (p *person) report(link string) {
	b, r := p.at, p.reportLinks[link]
	b.page, b.opened, b.reported = b.get(link), nil, r
	b.send(request{}, fmt.Sprint("reports reset ", r.number), "/reset/report", p.sometimes(), "secret", link)
	p.must(b.page.name() == "reported", "the report was not taken")
	if r.reported.IsZero() {
		r.reported, r.void = p.now(), "it was reported"
	}
}

func (p *person) inbox(wanted func(letter) bool) []letter {
	return those(p.letters, func(l letter) bool { return slices.Contains(p.reads, l.To) && wanted(l) })
}

// begin starts at the form, or with the report of a theft. An owner in earnest always reports one.
func (p *person) begin() {
	p.at, p.unread, p.done, p.stuck = pick(p.story, p.browsers), nil, false, false
	switch theft := p.theft; {
	case p == p.owner && theft != nil && (p.earnest || p.chance(70)):
		p.report(pick(p.story, p.inbox(func(l letter) bool { return p.reportLinks[l.report] == theft })).report)
	case !p.earnest && p.chance(25):
		p.at.page = p.at.get("/reset")
		p.at.appeal(p.typed())
	default:
		p.at.start(p.typed())
	}
}

// typed is the address that the person believes the account to have.
func (p *person) typed() string {
	if p == p.owner {
		return p.hers.email
	}
	return p.details.email
}

// promised reports whether the person holds an approval or a grant.
func (p *person) promised() bool {
	approved := func(l letter) bool { return l.is(approvedMail) || p.reportLinks[l.report].approval != nil }
	return p.at.page.name() == "grant" || slices.ContainsFunc(p.unread, approved)
}

// step does what the page says, or else what the latest mail does.
func (p *person) step() {
	b := p.at
	switch name := b.page.name(); {
	case name == "code":
		b.enterCode()
	case name == "verify" && b.page.form("/reset/verify/phone") != "" && slices.Contains(p.reads, p.details.phone):
		_, got := b.send(request{}, "asks for a phone code", "/reset/verify/phone", p.sometimes(), "channel", pick(p.story, []string{"sms", "voice"}))
		if len(got) > 0 {
			b.opened.text = got[0]
			p.must(got[0].To == p.phoneFor(b.opened.takesBack), "the code went to %s", got[0].To)
		} else if b.page.name() == "verify" {
			b.appeal(p.typed())
		}
	case name == "verify":
		b.appeal(p.typed())
	case name == "phone":
		if text, ok := p.lastText(); ok {
			b.enterPhoneCode(text)
		} else {
			b.follow("/reset/verify")
		}
	case name == "grant":
		p.done, p.recovery = p.spend(p, b.opened)
		p.stuck = !p.done
	case name == "reported":
		b.send(request{address: b.reported.email, takesBack: b.reported}, "takes the account back", "/reset/take-back", p.sometimes())
	case len(p.unread) > 0:
		p.openMail()
	case p.awaitVerdict():
	case b.appealed && p.justMailed():
		b.open(p.resets[len(p.resets)-1].letter) // "If you asked a moment ago, use that mail."
	case name == "held" || b.appealed:
		p.stuck = true
	default:
		b.appeal(p.typed())
	}
}

func (p *person) justMailed() bool {
	last := pick(p.story, p.resets[max(len(p.resets)-1, 0):])
	return last != nil && last.void == "" && last.asker == p.at && last.approval != nil && p.now().Sub(last.issued) <= time.Minute && slices.Contains(p.reads, last.letter.To)
}

// openMail prefers a link that the person asked for to one that someone else did.
func (p *person) openMail() {
	own := those(p.unread, func(l letter) bool {
		if h := p.approvals[l.link]; h != nil {
			return slices.Contains(h.askers, p)
		}
		return p.reportLinks[l.report].asker.person == p
	})
	if len(own) == 0 && !p.earnest {
		own = p.unread
	}
	if p.unread = nil; len(own) == 0 {
		return
	}
	if p.chance(20) && (!p.earnest || !p.strayed) {
		p.at, p.strayed = pick(p.story, p.browsers), true
	}
	p.at.open(own[len(own)-1])
}

// awaitVerdict has the analyst look at the person's last hold. A willing one
// waives no factor that the owner could pass, unless she has said that she cannot.
func (p *person) awaitVerdict() bool {
	held := p.held
	if p.held = nil; held == nil {
		return false
	}
	switch v := p.verdict(held); {
	case v != nil && v.Type == schemas.ApproveReset && v.gave == nil && p.withdrawn(v) == "":
		p.unread = p.inbox(func(l letter) bool { return p.approvals[l.link] == held })
	case p.earnest:
		p.decide(held, schemas.ApproveReset, p.lostFactor)
	case p.chance(85):
		p.decide(held, schemas.ApproveReset, p.chance(60))
	default:
		p.decide(held, schemas.DenyReset, false)
	}
	return true
}

// aside lets a person do something in another tab, and leaves their attempt where it was.
func (p *person) aside(do func()) {
	at, held := p.at, p.held
	p.at = pick(p.story, p.browsers)
	was := *p.at
	do()
	// The tabs share their cookies, and so the reset whose factor is being checked.
	if name := p.at.page.name(); name != "verify" && name != "phone" {
		*p.at = was
	}
	p.at, p.held = at, held
}

func (p *person) reportAny() {
	if l := pickRecent(p.story, p.inbox(func(l letter) bool { return l.report != "" })); l.report != "" {
		p.aside(func() {
			if p.report(l.report); p.chance(40) {
				p.step()
			}
		})
	}
}

// reopen goes back to any link, however old.
func (p *person) reopen() {
	l := pickRecent(p.story, p.inbox(func(l letter) bool { return l.link != "" }))
	if l.link == "" {
		return
	}
	p.aside(func() {
		if p.at.open(l); p.at.page.name() == "code" {
			p.at.enterCode()
		}
	})
}

// guess sends one wrong code often enough to end the link, if each counted. Or it sends five that differ, which do.
func (p *person) guess() {
	b := p.at
	switch r := b.opened; {
	case b.page.name() == "code" && p.chance(30):
		for r.wrong < p.gate.CodeGuesses && b.page.name() == "code" {
			r.wrong++
			p.tick()
			b.page = b.post("/reset/code", "secret", r.letter.link, "code", fmt.Sprint(r.wrong))
		}
		if p.say("%s runs out of guesses: %s", b.name, b.page.name()); r.wrong == p.gate.CodeGuesses && r.grant == "" {
			r.void = "its guesses ran out"
		}
	case b.page.name() == "code" && r.wrong < 3:
		r.wrong++
		b.send(request{}, "enters a wrong code", "/reset/code", 5, "code", fmt.Sprint(r.wrong))
	case b.page.name() == "phone" && r.wrongPhone < 3:
		r.wrongPhone++
		b.send(request{}, "enters a wrong phone code", "/reset/verify/code", 5, "code", fmt.Sprint(r.wrongPhone))
	}
}

func (p *person) spendAny() {
	if r := pickRecent(p.story, those(p.resets, func(r *reset) bool { return r.earner != nil && r.earner.person == p })); r != nil {
		p.spend(p, r)
	}
}

// wander takes the person's attempt one step on, whoever's turn it is.
func (p *person) wander() {
	if p.at.page.body != "" && !p.done && !p.stuck {
		p.step()
	}
}

// pester is a stranger who asks for the account, at times from the owner's own network, or appeals from elsewhere.
func (s *story) pester() {
	stranger, appeals := &person{story: s, name: "a stranger"}, s.chance(40)
	for range pick(s, []int{1, 1, 4}) {
		if appeals {
			b := stranger.newBrowser("")
			b.page = b.get("/reset/help")
			b.appeal(s.details.email)
		} else {
			stranger.newBrowser(pick(s, []string{"", s.owner.at.network})).start(s.details.email)
		}
	}
}

func (s *story) lookAlike() {
	email := s.details.email
	typed := pick(s, []string{strings.Replace(email, ".", "", 1), strings.Replace(email, "@", "+x@", 1)})
	(&person{story: s, name: "a stranger"}).newBrowser("").start(typed)
}

// rescue is the owner getting in, from wherever the story stands, with no more
// time passing than her steps take. She has locked the thief out of her
// mailbox, but he and the strangers carry on.
func (s *story) rescue() {
	s.say("the owner must get in")
	p, reads, started := s.owner, s.thief.reads, s.now()
	s.thief.reads, s.thief.unread = slices.Clone(s.thief.has), nil
	// The analyst takes back what was aimed at her: a block, and the denial of a hold that she is on.
	s.liftAll(func(o *order) bool {
		return slices.Contains(o.Measures, schemas.MeasureBlockPasswordChange) || o.Type == schemas.DenyReset && slices.Contains(o.hold.askers, p)
	})
	p.earnest, p.strayed, p.lostFactor, p.held = true, false, false, nil
	stolen := s.theft != nil && s.details != s.theft.details
	// An earlier report has the better claim, and her own changes since then look like a thief's.
	outranked := stolen && slices.ContainsFunc(s.reports(), func(r *reset) bool { return r.number < s.theft.number && r.details != s.theft.details })
	p.begin()
	for steps := 0; !p.done; steps++ {
		s.must(steps < 30 && !p.stuck, "the owner has no way on from this page:\n%s", p.at.page.content())
		if s.chance(15) && s.now().Sub(started) < 3*time.Minute {
			acts := []func(){s.pester, s.lookAlike}
			if stolen && s.thief.owns(s.details.email) {
				acts = append(acts, s.entrench, s.changePassword, s.thief.reportAny, func() { s.thief.at.start(s.details.email) })
			}
			pick(s, acts)()
		}
		p.step()
	}
	s.must(p.recovery || !stolen || outranked, "the owner took her account back, and the platform was not told to undo the changes")
	if p.earnest = false; s.chance(70) {
		s.thief.reads = slices.Concat(reads, s.thief.has)
	}
}
