package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/schemas"
)

// row is one incident with what belongs to it, or a group of like findings.
type row struct {
	ID, Gravity, Title string
	Severity           schemas.Severity
	Opened             time.Time
	Accounts, Revoked  int
	// Taken and Doubted count the accounts taken over, and perhaps taken over.
	Taken, Doubted int
	// Lead is nil for a group.
	Lead *incident.Incident
	// Advice says what a group means.
	Advice string
	// Members are a group's findings, or an attack's spikes. More counts those left out.
	Members []member
	More    int
	// Names are the first few of the accounts.
	Names, TakenNames, DoubtedNames string
	// entries are the incidents that the row stands for.
	entries []*entry
}

type member struct {
	Opened  time.Time
	Subject string
	Summary string
}

var severityOrder = []schemas.Severity{schemas.SeverityCritical, schemas.SeverityHigh, schemas.SeverityMedium, schemas.SeverityLow}

// graver puts faults in the input first, since they qualify the rest, and groups after the incidents that they would crowd out.
func graver(a, b *row) int {
	class := func(r *row) int {
		switch {
		case r.ID == "faults":
			return 0
		case r.Gravity == string(schemas.StatusCleared):
			return 2
		}
		return 1
	}
	return cmp.Or(cmp.Compare(class(a), class(b)), cmp.Compare(slices.Index(severityOrder, a.Severity), slices.Index(severityOrder, b.Severity)),
		cmp.Compare(one(a.Lead == nil), one(b.Lead == nil)), cmp.Compare(b.Taken, a.Taken), cmp.Compare(b.Accounts, a.Accounts), a.Opened.Compare(b.Opened))
}

// rows groups the findings, gravest first. In a series spikes are all there is, so each has a row.
func (s *Summary) rows(series bool) (rows []*row) {
	var spikes, lone, surges, faults, withdrawn []*entry
	for _, e := range s.entries {
		switch {
		case e.Type == schemas.FindingInputHealth:
			faults = append(faults, e)
		case e.Withdrawn():
			withdrawn = append(withdrawn, e)
		case e.Type != schemas.FindingSpike || series:
			rows = append(rows, rowOf(e))
		case e.Action == schemas.ActionContain:
			spikes = append(spikes, e)
		default:
			surges = append(surges, e)
		}
	}
	for _, spike := range spikes {
		if at := slices.IndexFunc(rows, func(r *row) bool { return explains(r.Lead, &spike.Incident) }); at >= 0 {
			rows[at].take(spike)
		} else {
			lone = append(lone, spike)
		}
	}
	rows = slices.Concat(rows,
		groupOf("faults", "fault|s in the input", "Each qualifies whatever was found, or not found, while it lasted.", faults),
		groupOf("spikes", "spike|s that no campaign explains", "Each may be an attack that shares too little to be traced, or an honest rush of strangers.", lone),
		groupOf("surges", "surge|s of familiar people", "Look for an announcement or an outage.", surges),
		groupOf("withdrawn", "campaign|s withdrawn as honest", "Their people finished as usual, and their restrictions were lifted.", withdrawn),
		s.strays.row("takeovers", "other possible takeover", "A stranger finished a reset that a campaign asked for."),
		s.capped.row("capped", "finding|s past the hourly cap", "The cap on contained accounts left these to a person."),
		s.reports.row("reports", "report|s by owners", "Owners said that a reset was not theirs."),
		s.alerts.row("alerts", "alert|s on single accounts", "Each rests on a risk score alone, which honest travellers also earn; confirm with the owner."))
	slices.SortStableFunc(rows, graver)
	return rows
}

// explains reports whether an attack ran during a spike, and fast enough to make a good part of its excess.
func explains(attack, spike *incident.Incident) bool {
	if spike.Opened.After(attack.Time.Add(time.Hour)) || spike.Time.Add(10*time.Minute).Before(attack.Since) {
		return false
	}
	excess := float64(spike.Size)
	if len(spike.Evidence) > 0 {
		excess -= spike.Evidence[0].Expected
	}
	return float64(attack.Size)/max(attack.Time.Sub(attack.Since).Hours(), 1) >= excess/4
}

func rowOf(e *entry) *row {
	r := &row{
		ID: e.ID, Gravity: e.Gravity(), Title: e.Summary, Severity: e.Severity, Opened: e.Opened, Lead: &e.Incident, entries: []*entry{e},
		Accounts: distinct(e.targets), Revoked: e.Revoked, Taken: distinct(e.taken.accounts),
	}
	r.Doubted = distinct(e.taken.accounts, e.doubted.accounts) - r.Taken
	r.Names, r.TakenNames, r.DoubtedNames = firstOf(e.Accounts, r.Accounts), firstOf(e.taken.names(), r.Taken), firstOf(e.doubted.names(), r.Doubted)
	if r.Taken > 0 { // as each of those findings is
		r.Severity = schemas.SeverityCritical
	} else if r.Doubted > 0 && r.Severity != schemas.SeverityCritical {
		r.Severity = schemas.SeverityHigh
	}
	// The first clause says what happened; the evidence follows it.
	for _, end := range []string{" (", "; ", ", and "} {
		r.Title, _, _ = strings.Cut(r.Title, end)
	}
	if e.Type == schemas.FindingCampaign {
		r.Title = "Campaign: " + r.Title
	}
	return r
}

func (r *row) take(e *entry) {
	if r.entries = append(r.entries, e); len(r.Members) == maxExamples {
		r.More++
		return
	}
	summary := e.Summary
	if e.Status == schemas.StatusEnded {
		summary += fmt.Sprintf(" Ended at %s.", e.Time.Format(timeLayout))
	}
	r.Members = append(r.Members, member{e.Opened, e.ID, summary})
}

// groupOf returns one row, or none for no entries.
func groupOf(id, noun, advice string, entries []*entry) []*row {
	if len(entries) == 0 {
		return nil
	}
	r := &row{ID: id, Title: counted(len(entries), noun), Advice: advice, Opened: entries[0].Opened, Gravity: entries[0].Gravity()}
	slices.SortStableFunc(entries, func(a, b *entry) int {
		return cmp.Compare(slices.Index(severityOrder, a.Severity), slices.Index(severityOrder, b.Severity))
	})
	r.Severity = entries[0].Severity
	var taken [][]uint64
	for _, e := range entries {
		r.take(e)
		r.Revoked, taken = r.Revoked+e.Revoked, append(taken, e.taken.accounts)
	}
	r.Taken = distinct(taken...)
	return []*row{r}
}

func (p *pile) row(id, noun, advice string) []*row {
	if p.count == 0 {
		return nil
	}
	f := p.first[0]
	r := &row{
		ID: id, Title: counted(p.count, noun), Advice: advice, Opened: f.Time, Gravity: string(f.Action), Severity: f.Severity,
		Accounts: distinct(p.accounts), More: p.count - len(p.first),
	}
	for _, f := range p.first {
		r.Members = append(r.Members, member{f.Time, firstOf(f.Accounts, len(f.Accounts)), f.Summary})
	}
	return []*row{r}
}

func (p *pile) names() (names []string) {
	for _, f := range p.first {
		names = append(names, f.Accounts...)
	}
	return names
}

// firstOf lists the first few of a total.
func firstOf(names []string, total int) string {
	list := phrases(slices.Clone(names[:min(len(names), maxExamples, total)]))
	list.count(total-len(list), "other")
	return list.String()
}

// Label is what the row asks for.
func (r *row) Label() string {
	if r.Gravity == string(schemas.StatusCleared) {
		return "withdrawn"
	}
	return r.Gravity
}

// Facts sums up an incident with what belongs to it.
func (r *row) Facts() string {
	var facts phrases
	facts.count(r.Accounts, "account")
	facts.say(r.Taken > 0, "%s taken over", commas(r.Taken))
	facts.say(r.Doubted > 0, "%s perhaps taken over", commas(r.Doubted))
	facts.count(r.Revoked, "token|s revoked")
	if r.Lead != nil {
		facts.count(len(r.entries)-1, "spike")
	}
	return facts.String()
}

// Course says how soon a campaign was found.
func (r *row) Course() string {
	in := r.Lead
	if in.Type != schemas.FindingCampaign {
		return ""
	}
	return fmt.Sprintf("Found at %d accounts, %s after it began; it went on for %s.",
		in.OpenedAt, in.Opened.Sub(in.Since).Round(time.Second), in.Time.Sub(in.Since).Round(time.Second))
}
