package console

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// recentEntries is how many of a history's entries are read for every page of it.
	recentEntries = 1000
	// warmFor is how long after anyone's visit the finder is kept ready.
	warmFor = 30 * time.Minute
)

func (c *Console) keepFinderWarm(ctx context.Context) {
	for sleep.For(ctx, time.Second) {
		if time.Since(time.Unix(c.visited.Load(), 0)) < warmFor {
			c.finder.Warm()
		} else {
			c.finder.Release()
		}
	}
}

// history is what the audit log has on one thing. The template "history" shows it.
type history struct {
	// Missing says why there is none.
	Missing string
	// Earlier links to what lies beyond one look, and Before is where this look began.
	Earlier string
	Before  uint64
	Entries *list[auditlog.Place]
	Hits    []hit
	// Recent counts the entries that were read for events.
	Recent int
	// events has the latest first.
	events []*schemas.Event
}

// hit is an entry of the audit log, in words.
type hit struct {
	Seq                                       uint64
	Time                                      time.Time
	What, Detail                              string
	Account, Address, Device, Domain, Country string
	JTI, Review, Finding, Command             string
	Outcome                                   *situation.Outcome
}

func missing(err error) string {
	if errors.Is(err, auditlog.ErrNoLog) {
		return "There is no audit log here. Run the console in the process that has the audit role."
	}
	return fmt.Sprintf("The audit log cannot be read: %v.", err)
}

// lookBack returns the visit's "before", and a link to the same page with another.
func lookBack(v visit) (before uint64, link func(uint64) string) {
	query := v.URL.Query()
	before, _ = strconv.ParseUint(query.Get("before"), 10, 64) // anything else is the latest
	return before, func(earlier uint64) string {
		query.Set("before", strconv.FormatUint(earlier, 10))
		query.Del("entries-page")
		return v.URL.EscapedPath() + "?" + query.Encode() + "#entries"
	}
}

// historyOf returns nil if it has answered with an export.
func (c *Console) historyOf(v visit, by auditlog.By, value string) *history {
	before, link := lookBack(v)
	found, err := c.finder.Find(by, value, before)
	if err != nil && v.FormValue("export") == "entries" {
		c.fail(v, http.StatusNotFound, missing(err))
		return nil
	} else if err != nil {
		return &history{Missing: missing(err)}
	}
	defer found.Close()
	h := &history{Before: before, Recent: min(len(found.Places), recentEntries)}
	if found.Earlier > 0 {
		h.Earlier = link(found.Earlier)
	}
	read := func(at auditlog.Place) *auditlog.Entry {
		e, err := found.Entry(at)
		if err != nil {
			return &auditlog.Entry{Kind: "unreadable", Note: err.Error()}
		}
		return e
	}
	// The log takes topics and partitions in turns, so its order is only roughly that of time.
	recent, entries := found.Places[:h.Recent], map[auditlog.Place]*auditlog.Entry{}
	for _, at := range recent {
		entries[at] = read(at)
	}
	slices.SortStableFunc(recent, func(a, b auditlog.Place) int { return entries[b].Time.Compare(entries[a].Time) })
	for _, at := range recent {
		if e := entries[at].Event; e != nil {
			h.events = append(h.events, e)
		}
	}

	var last *hit // each column of an export asks for the same entry
	var lastAt auditlog.Place
	hitAt := func(at auditlog.Place) *hit {
		if last == nil || at != lastAt {
			last, lastAt = hitOf(read(at)), at
		}
		return last
	}
	if h.Entries = listed(v, "entries", found.Places, hitColumns(hitAt)...); h.Entries == nil {
		return nil
	}
	for _, at := range h.Entries.Rows {
		shown := *hitAt(at)
		if shown.Command != "" && by == auditlog.ByAccount {
			shown.Outcome = new(c.situation.OutcomeFor(shown.Command, value))
		} else if shown.Command != "" {
			shown.Outcome = new(c.situation.Outcome(shown.Command))
		}
		h.Hits = append(h.Hits, shown)
	}
	return h
}

func hitColumns(hitAt func(auditlog.Place) *hit) (columns []column[auditlog.Place]) {
	for _, c := range []column[*hit]{
		{"time", func(h *hit) any { return h.Time }},
		{"what", func(h *hit) any { return h.What }},
		{"account", func(h *hit) any { return h.Account }},
		{"address", func(h *hit) any { return h.Address }},
		{"country", func(h *hit) any { return h.Country }},
		{"device", func(h *hit) any { return h.Device }},
		{"domain", func(h *hit) any { return h.Domain }},
		{"detail", func(h *hit) any { return h.Detail }},
		{"jti", func(h *hit) any { return h.JTI }},
		{"review", func(h *hit) any { return h.Review }},
		{"finding", func(h *hit) any { return h.Finding }},
		{"command", func(h *hit) any { return h.Command }},
		{"entry", func(h *hit) any { return int64(h.Seq) }},
	} {
		columns = append(columns, column[auditlog.Place]{c.Name, func(at auditlog.Place) any { return c.Of(hitAt(at)) }})
	}
	return columns
}

func hitOf(entry *auditlog.Entry) *hit {
	h := &hit{Seq: entry.Seq, Time: entry.Time, What: entry.Kind, Detail: entry.Note}
	join := func(parts ...string) string {
		return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), " · ")
	}
	switch {
	case entry.Event != nil:
		e := entry.Event
		h.What, h.Account, h.Detail = string(e.Type), e.Account, join(string(e.Decision), strings.Join(e.Reasons, ", "), string(e.Initiator))
		if h.Device, h.Domain, h.Country, h.JTI, h.Review = e.DeviceHash, e.EmailDomain, e.Geo.Country, e.JTI, e.Review; e.IP.IsValid() {
			h.Address = e.IP.String()
		}
	case entry.Finding != nil:
		f := entry.Finding
		h.What, h.Finding, h.Detail = join(string(f.Type), string(f.Status)), f.ID, f.Summary
	case entry.Command != nil && (entry.Signature == nil || !entry.Signature.Good):
		h.What, h.Detail = "refused command", join(string(entry.Command.Type)+" was obeyed by nobody", cmp.Or(entry.Signature, &auditlog.Signature{}).Problem)
	case entry.Command != nil:
		c := entry.Command
		h.What, h.Finding, h.Command, h.Review, h.Detail = string(c.Type), c.Finding, c.ID, c.Review, join(c.Operator, c.Reason)
		if c.Network.IsValid() || c.Device != "" || c.Domain != "" || c.Level != "" || len(c.Measures) > 0 {
			h.Detail = join(operator.Describe(c), h.Detail)
		}
	case entry.Activity != nil:
		a := entry.Activity
		h.What, h.Finding, h.Detail = a.Action, a.Finding, strings.TrimSpace(a.Outcome+" by "+a.Actor)
	}
	return h
}

// entries is the page of what has no other: a token, a key, a command, a finding that is no longer kept.
func (c *Console) entries(v visit) {
	by, value := auditlog.By(v.FormValue("by")), v.FormValue("q")
	kinds := []auditlog.By{auditlog.ByJTI, auditlog.ByKey, auditlog.ByFinding, auditlog.ByReference}
	if value == "" || !slices.Contains(kinds, by) && (by != auditlog.ByMail || !pseudonym.IsHash(value)) {
		c.fail(v, http.StatusBadRequest, "This link is incomplete. Use the search box.")
	} else if h := c.historyOf(v, by, value); h != nil {
		c.render(v, http.StatusOK, "entries", "Audit log", map[string]any{"By": by, "Value": value, "History": h})
	}
}
