package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/spike"
)

const (
	// maxWhys bounds the reasons given for each kind of record that was not read, and the files named.
	maxWhys = 5
	// fewDisordered is how many events must be out of order for that to be said.
	fewDisordered = 10
	timeLayout    = "2006-01-02 15:04:05"
	// limits holds on the fullest log.
	limits = "Even on a full log, fewer than six accounts are no campaign, and an attacker who holds the mailboxes can pass for a crowd."
)

// opening is what a run saw, and what it therefore could not have detected.
type opening struct {
	// Warning is set if there was no request to judge.
	Warning           string
	Read, Span, Kinds string
	// Unread counts what gave no event, and Reasons says why.
	Unread  phrases
	Reasons []eventfile.Reason
	// Files has the errors of the first few that could not be read.
	Files     []string
	MoreFiles int
	Columns   string
	Basis     string
	Shares    []clueShare
	Blind     []blindSpot
	// series is set for counts, and empty if there was nothing to judge at all.
	series, empty bool
}

type clueShare struct{ Name, Share string }

type blindSpot struct{ Cause, Effect string }

func (o *opening) blind(holds bool, cause, effect string) {
	if holds {
		o.Blind = append(o.Blind, blindSpot{cause, effect})
	}
}

func (s *Summary) opening(t Totals) opening {
	in := t.Input
	if in == nil {
		in = &Input{}
	}
	o := opening{Read: counted(t.Events, "event"), series: in.Counts > 0, empty: t.Requests+t.Tokens == 0}
	if !t.First.IsZero() {
		o.Span = fmt.Sprintf("from %s to %s UTC", t.First.UTC().Format(timeLayout), t.Last.UTC().Format(timeLayout))
	}
	if o.empty {
		o.Warning = "No reset request was read, so no attack could have been found. Check that the export includes reset requests, and what was skipped."
	} else if t.Requests == 0 {
		o.Warning = "No reset request was read. Tokens stood in for them, so a request that got no token went unseen, and so did a token that nobody asked for."
	}
	o.blind(o.empty, "No requests", "campaigns, spikes and takeovers are all judged from them")
	o.describeFiles(in, t)
	if o.series {
		o.Read = fmt.Sprintf("%s of %s", counted(in.Counts, "count"), counted(t.Requests, "request"))
		o.blind(true, "Counts alone", "only spikes can show, and no campaign, takeover or key anomaly; replay reads events")
	} else {
		o.describeEvents(t)
	}
	if at := slices.IndexFunc(s.entries, func(e *entry) bool { return e.Type == schemas.FindingInputHealth }); at >= 0 {
		cause, _, _ := strings.Cut(s.entries[at].Summary, "; ")
		o.blind(true, counted(s.seen[schemas.FindingInputHealth], "fault|s in the input"),
			"meanwhile, what could not be trusted was left out. The first: "+strings.TrimSuffix(cause, "."))
	}
	if !o.empty {
		o.describeHistory(t)
	}
	return o
}

func (o *opening) describeFiles(in *Input, t Totals) {
	var files interface{ Unwrap() []error }
	if errors.As(in.Err, &files) && !errors.Is(in.Err, context.Canceled) {
		faults := files.Unwrap()
		for _, fault := range faults[:min(len(faults), maxWhys)] {
			o.Files = append(o.Files, textfile.Printable(fault.Error()))
		}
		o.MoreFiles = len(faults) - len(o.Files)
		o.blind(true, counted(len(faults), "file|s not read in full"), "an attack in what is missing went unseen")
	} else {
		o.blind(in.Err != nil, "The run stopped early", "the rest of the input was not judged")
	}
	o.Unread.count(t.Duplicates, "duplicate|s dropped")
	if tally := in.Tally; tally != nil {
		bad, skipped := tally.Counts[ingest.Rejected], tally.Counts[ingest.Skipped]
		o.Unread.count(bad, "bad record")
		o.Unread.count(skipped, "record|s skipped")
		o.Unread.count(tally.Counts[ingest.Trimmed], "field|s ignored")
		o.Reasons, o.Columns = tally.Reasons(maxWhys), tally.Columns()
		o.blind(bad > 0, counted(bad, "bad record"), "any requests among them were not judged")
		o.blind(skipped > t.Events, "Most records were skipped", "that is usual in a platform's whole log, but any resets among them were not judged")
		o.blind(o.Columns != "", "Columns unused", `nothing in them was judged; "resetguard map FILE" drafts a mapping for them`)
	}
	o.blind(t.Late > 0, counted(t.Late, "event|s over 24 hours out of order"), "they did not count; --sort puts them in order")
	o.blind(t.Behind-t.Late >= fewDisordered, counted(t.Behind-t.Late, "event|s minutes or hours out of order"),
		"takeovers among them can go unseen, and limits count later requests against them; --sort puts them in order")
	o.blind(t.Duplicates > t.Events/10, percent(t.Duplicates, t.Events)+" of events repeat an id", "that is usual where exports overlap, but if the ids are not unique, real events were dropped")
	o.blind(t.Future > 0, counted(t.Future, "event|s dated well after the next"), "they were counted at their neighbours' time")
	o.blind(t.Forgotten > 0, counted(t.Forgotten, "profile|s dropped to save memory"), "those accounts had no history; --max-profiles keeps more")
	o.blind(t.Cost != nil && t.Cost.Crowded, "Too many askers at once",
		"the earliest were forgotten, so limits were laxer than a live gate's, and a campaign's first requests may count as outside it")
}

func (o *opening) describeEvents(t Totals) {
	var kinds phrases
	for i, kind := range eventTypes {
		kinds.say(t.Coverage.types[i] > 0, "%s %s", commas(t.Coverage.types[i]), kind)
	}
	o.Kinds = kinds.String()
	c, basis := t.Coverage.basis()
	if c.all == 0 {
		return
	}
	o.Basis = basis
	for _, clue := range []struct {
		name string
		has  int
		// enough is the percentage below which more is missing than people's habits explain.
		enough int
		effect string
	}{
		{"an account", c.account, 75, "without one, no victim or takeover can be named, and a request counts half toward a campaign"},
		{"an address", c.address, 90, "without one, requests from one address, subnet or provider cannot be tied together"},
		{"a device", c.device, 50, "without one, bots that change address show only as a swarm or a spike, and takeovers are seldom proven"},
		{"login history", c.history, 50, "without it, a swarm that shares nothing is only a spike, and a stranger looks like the owner"},
		{"a finish", c.finish, 10, "if the log leaves finishes out, takeovers go unseen and an attack from one network is only challenged"},
	} {
		share := percent(clue.has, c.all)
		o.Shares = append(o.Shares, clueShare{clue.name, share})
		cause := fmt.Sprintf("Only %s of %s have %s", share, basis, clue.name)
		if clue.has == 0 {
			cause = fmt.Sprintf("No %s has %s", strings.TrimSuffix(basis, "s"), clue.name)
		}
		o.blind(100*clue.has < clue.enough*c.all, cause, clue.effect)
	}
	for _, hole := range t.Coverage.hourly.holes(t.First, t.Last) {
		o.blind(true, hole, "the rest of the log has them, so this part may be incomplete, and an attack in it unseen")
	}
	// Finished resets give accounts a history too, but no feed of logins can be told from them.
	o.blind(t.Coverage.of(schemas.LoginSucceeded) == 0 && 2*c.history >= c.all, "No logins", "accounts are known only by their earlier resets, or by device_known")
	o.blind(2*c.operator > c.all, fmt.Sprintf("Operators made %s of %s", percent(c.operator, c.all), basis), "those join no campaign")
	o.blind(t.Tokens == 0, "No tokens", "key anomalies cannot show, and there is no token to revoke")
}

func (o *opening) describeHistory(t Totals) {
	based := slices.ContainsFunc(t.Hours, func(h spike.Hour) bool { return h.Baseline > 0 })
	warm := slices.ContainsFunc(t.Hours, func(h spike.Hour) bool { return h.Baseline > 0 && !h.Warming })
	o.blind(!based, "Too little history for a baseline", "no spike could be found; that takes over an hour of requests, and two weeks to know the weekly rhythm")
	o.blind(based && !warm, "The baseline was still warming", "it takes two weeks to know the weekly rhythm, so a spike may be missed or mistaken")
	o.blind(!o.series && t.Last.Sub(t.First) < 48*time.Hour, "Under two days of events", "little is known of what is usual, so an attack that fills the log can pass for ordinary traffic")
}

// WriteOpening prints what the run saw, and what it therefore could not have detected.
func (s *Summary) WriteOpening(w io.Writer, t Totals) {
	if t.Input != nil {
		t.Input.told = true
	}
	o := s.opening(t)
	if o.Warning != "" {
		fmt.Fprintf(w, "WARNING: %s\n\n", o.Warning)
	}
	fmt.Fprintf(w, "Read %s.\n", strings.TrimSpace(o.Read+" "+o.Span))
	var lines, names, shares phrases
	lines.say(o.Kinds != "", "%s.", o.Kinds)
	lines.say(len(o.Unread) > 0, "Left out: %s.", o.Unread)
	for _, reason := range o.Reasons {
		lines.say(true, "%9s × %s", commas(reason.Count), reason.Why)
	}
	for _, fault := range o.Files { // the command ends with their errors
		name, _, _ := strings.Cut(fault, ": ")
		names = append(names, name)
	}
	names.count(o.MoreFiles, "other")
	lines.say(len(names) > 0, "Files not read in full: %s.", names)
	lines.say(o.Columns != "", "Columns unused: %s.", o.Columns)
	for _, share := range o.Shares {
		shares = append(shares, share.Name+" "+share.Share)
	}
	lines.say(len(shares) > 0, "Share of %s with %s.", o.Basis, shares)
	indent(w, lines...)
	if len(o.Blind) > 0 {
		fmt.Fprintln(w, "\nWhat it could not have detected")
	}
	for _, spot := range o.Blind {
		indent(w, spot.Cause+": "+spot.Effect+".")
	}
}

// indent prints lines that may hold an attacker's text.
func indent(w io.Writer, lines ...string) {
	for _, line := range lines {
		fmt.Fprintf(w, "  %s\n", textfile.Printable(line))
	}
}
