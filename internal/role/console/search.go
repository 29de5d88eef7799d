package console

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/schemas"
)

const (
	maxSearchBytes = 1024
	// maxWords is how many words of a pasted line are tried.
	maxWords = 4
)

// match is something that a search found. Its name is never what was typed, unless
// that is a network or is on record, so an e-mail address or a pasted token is not repeated.
type match struct{ Kind, Name, Link string }

// inquiry is one search.
type inquiry struct {
	*Console
	before uint64
	cases  []situation.Case
	holds  []*situation.Hold
	orders []*containment.Order
	seen   map[string]bool

	Matches []match
	// Missing says why the audit log was not searched, and Earlier where the search of it stopped.
	Missing string
	Earlier uint64
	// Secret is set for what looks like a reset link or token.
	Asked, Secret bool
}

func (c *Console) search(v visit) {
	text, now := strings.TrimSpace(v.FormValue("q")), time.Now()
	if _, kept := c.situation.Case(text); kept { // reading its entries first would take as long as its page
		http.Redirect(v.w, v.Request, "/console/findings/"+url.PathEscape(text), http.StatusSeeOther)
		return
	}
	q := &inquiry{
		Console: c, seen: map[string]bool{}, Asked: text != "", Secret: strings.Contains(text, "://") || strings.Contains(text, "eyJ"),
		cases: c.situation.Cases(), holds: slices.Concat(c.situation.Queue(now, time.Time{})), orders: slices.Concat(c.situation.InForce(now), c.situation.InShadow(now)),
	}
	q.before, _ = strconv.ParseUint(v.FormValue("before"), 10, 64) // anything else is the latest
	if q.Asked && len(text) <= maxSearchBytes {
		q.try(text)
		if len(q.Matches) == 0 && !q.Secret {
			for _, word := range tellingWords(text) {
				q.try(word)
			}
		}
		if len(q.Matches) == 0 {
			q.tryEvidence(text)
		}
	}
	if len(q.Matches) == 1 {
		http.Redirect(v.w, v.Request, q.Matches[0].Link, http.StatusSeeOther)
		return
	}
	// The list has no links to pages or exports, since they would repeat what was typed.
	total := len(q.Matches)
	q.Matches = q.Matches[:min(total, perPage)]
	c.render(v, http.StatusOK, "search", "Search", map[string]any{"Inquiry": q, "Total": total})
}

// tellingWords picks from a line such as "challenge network 192.0.2.0/24" its last word, and those that look like ids.
func tellingWords(text string) (words []string) {
	all := strings.Fields(text)
	for i, word := range all {
		word = strings.TrimRight(strings.TrimLeft(word, `"'“‘(<`), `"'”’)>,;:.`)
		for _, label := range []string{"mailto:", schemas.CohortDomain + ":", schemas.CohortKey + ":"} {
			word = strings.TrimPrefix(word, label)
		}
		if word != "" && word != text && len(words) < maxWords && (i == len(all)-1 || len(word) > 5 && strings.ContainsAny(word, "0123456789.@")) {
			words = append(words, word)
		}
	}
	return words
}

func (q *inquiry) add(kind, name, link string) {
	if m := (match{kind, name, link}); !q.seen[link] {
		q.seen[link], q.Matches = true, append(q.Matches, m)
	}
}

func (q *inquiry) addSource(s source) { q.add(s.kind(), s.name, s.link()) }

func (q *inquiry) addEntries(kind string, by auditlog.By, value string) {
	q.add(kind, value, "/console/entries?"+url.Values{"by": {string(by)}, "q": {value}}.Encode())
}

// logged reports whether the audit log has a value, and shows the latest such entries to visit, if there is one.
func (q *inquiry) logged(by auditlog.By, value string, visit func(*auditlog.Entry)) bool {
	found, err := q.finder.Find(by, value, q.before)
	if err != nil {
		q.Missing = missing(err)
		return false
	}
	defer found.Close()
	q.Earlier = max(q.Earlier, found.Earlier)
	for i := 0; visit != nil && i < min(len(found.Places), recentEntries); i++ {
		if e, err := found.Entry(found.Places[i]); err != nil {
			q.Missing = missing(err)
		} else {
			visit(e)
		}
	}
	return len(found.Places) > 0
}

// known reports whether the audit log or the topics have a subject.
func (q *inquiry) known(s *subject) bool {
	return q.logged(s.by, s.Name, nil) || len(s.stepUps) > 0 ||
		slices.ContainsFunc(q.holds, func(h *situation.Hold) bool { return s.made(&h.Event) }) ||
		slices.ContainsFunc(q.cases, func(found situation.Case) bool { return s.inCase(&found) }) ||
		slices.ContainsFunc(q.orders, func(o *containment.Order) bool {
			return slices.Contains(o.Accounts, s.Name) && s.by == auditlog.ByAccount || o.Device == s.Name && s.by == auditlog.ByDevice || o.Domain == s.Name && s.by == auditlog.ByDomain
		})
}

// try takes a text for each kind of thing that it could be.
func (q *inquiry) try(text string) {
	if q.known(q.accountSubject(text)) {
		q.add("Account", text, accountLink(text))
	}
	if s := parseSource(text); s.network.IsValid() {
		q.addSource(s)
		return
	}
	sources := []source{deviceSource(text), deviceSource(q.sessions.hasher.Device(text))}
	if domain, err := address.ParseDomain(text); err == nil {
		sources = append(sources, domainSource(domain))
	}
	for _, s := range sources {
		if q.known(s.subject()) {
			q.addSource(s)
		}
	}
	q.tryShortDevice(shortened(text))
	q.tryMail(text)
	q.tryID(text)
}

func shortened(text string) string { return strings.TrimRight(text, "….") }

func (q *inquiry) tryShortDevice(start string) {
	if len(start) < auditlog.DeviceStart {
		return
	}
	consider := func(hash string) {
		if strings.HasPrefix(hash, start) {
			q.addSource(deviceSource(hash))
		}
	}
	q.logged(auditlog.ByDeviceStart, start, func(e *auditlog.Entry) { consider(hitOf(e).Device) })
	for _, o := range q.orders {
		consider(o.Device)
	}
	for i := range q.holds {
		consider(q.holds[i].DeviceHash)
	}
}

// tryMail hashes the text as ingest would have.
func (q *inquiry) tryMail(text string) {
	hash, accounts := text, map[string]bool{}
	if !pseudonym.IsHash(text) {
		hash = q.sessions.hasher.Identifier(typed.Identifier(text))
	}
	consider := func(e *schemas.Event) {
		if e != nil && e.Account != "" && e.EmailHash == hash {
			accounts[e.Account] = true
		}
	}
	for i := range q.holds {
		consider(&q.holds[i].Event)
	}
	if q.logged(auditlog.ByMail, hash, func(e *auditlog.Entry) { consider(e.Event) }) && len(accounts) != 1 {
		q.addEntries("Every entry with that address or name", auditlog.ByMail, hash)
	}
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		q.add("Account", account, accountLink(account))
	}
}

func (q *inquiry) tryID(id string) {
	if found, kept := q.situation.Case(id); kept {
		q.addCase(&found)
	} else if q.logged(auditlog.ByFinding, id, nil) {
		q.addEntries("Finding", auditlog.ByFinding, id)
	}
	if held, kept := q.situation.Hold(time.Now(), id); kept {
		q.add("Held reset", id, accountLink(held.Account)+"#holds")
	} else if q.logged(auditlog.ByReference, id, nil) {
		q.addEntries("Command or held reset", auditlog.ByReference, id)
	} else if slices.ContainsFunc(q.orders, func(o *containment.Order) bool { return o.ID == id }) {
		q.add("Command", id, "/console/containment")
	}
	if q.logged(auditlog.ByJTI, id, nil) {
		q.addEntries("Token", auditlog.ByJTI, id)
	}
	if q.logged(auditlog.ByKey, id, nil) {
		q.addEntries("Key", auditlog.ByKey, id)
	}
}

func (q *inquiry) addCase(found *situation.Case) {
	q.add(cmp.Or(kindOf(found.Type), "Finding"), found.ID, "/console/findings/"+url.PathEscape(found.ID))
}

// tryEvidence finds what only a case's page prints, such as an autonomous system, a user agent or a label that was cut short.
func (q *inquiry) tryEvidence(text string) {
	start := shortened(text)
	for i := range q.cases {
		consider := func(a schemas.Attribute) {
			if a.Value != text && a.Kind+" "+a.Value != text && (len(start) < auditlog.DeviceStart || !strings.HasPrefix(a.Value, start)) {
				return
			} else if s, ok := sourceIn(a); ok {
				q.addSource(s)
			} else {
				q.addCase(&q.cases[i])
			}
		}
		for _, a := range q.cases[i].Sources {
			consider(a)
		}
		for _, e := range q.cases[i].Evidence {
			consider(e.Attribute)
		}
		for _, e := range q.cases[i].Edges {
			consider(e.Attribute)
		}
	}
}
