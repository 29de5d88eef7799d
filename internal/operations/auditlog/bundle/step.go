package bundle

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/schemas"
)

// maxText is how many characters of a text are shown. The entry has the rest.
const maxText = 1000

// step is an entry in words.
type step struct {
	Seq                                  uint64
	Time                                 time.Time
	Kind, Actor, Action, Outcome, Detail string
	Accounts, Tokens                     int
	// Confirmed is a command's state, and Carriers what each of them reported.
	Confirmed string
	Carriers  []string
	// rank puts a finding or a person's decision before the commands that carry it out.
	rank int
}

func newStep(e *auditlog.Entry) *step {
	s := &step{Seq: e.Seq, Time: e.Time.UTC(), Kind: e.Kind, Actor: "audit", Detail: e.Note}
	switch {
	case e.Event != nil:
		s.Actor, s.Action, s.Tokens = "", string(e.Event.Type), 1
		s.Detail = list("jti", e.Event.JTI, "account", e.Event.Account, "reasons", strings.Join(e.Event.Reasons, " "))
	case e.Finding != nil:
		f := e.Finding
		s.rank = -1
		s.Actor, s.Action, s.Outcome, s.Detail = "detector", string(f.Type), cmp.Or(string(f.Status), string(f.Action)), f.Summary
		for _, term := range f.Terms {
			s.Detail += fmt.Sprintf(" [%s %+.1f: %s]", term.Name, term.Weight, term.Says)
		}
		if s.Accounts, s.Tokens = len(f.Accounts), len(f.JTIs); f.Shadow {
			s.Outcome += ", in shadow"
		}
	case e.Command != nil:
		s.describeCommand(e.Command, cmp.Or(e.Signature, new(auditlog.Signature)))
	case e.Activity != nil:
		s.describeActivity(e.Activity)
		if e.Activity.Kind == activity.Outcome { // only one that does not count becomes a step
			s.Actor, s.Outcome, s.Detail = "unknown, claiming to be "+s.Actor, "refused: "+cmp.Or(e.Signature, &auditlog.Signature{Problem: "it was logged unchecked"}).Problem, ""
		}
	}
	for _, field := range []*string{&s.Kind, &s.Actor, &s.Action, &s.Outcome, &s.Detail} {
		*field = readable(*field)
	}
	return s
}

func (s *step) describeCommand(c *schemas.Command, signature *auditlog.Signature) {
	s.Actor, s.Action, s.Accounts, s.Tokens = cmp.Or(c.Operator, "detector"), string(c.Type), len(c.Accounts), len(c.JTIs)
	switch s.Outcome = "signed"; {
	case !signature.Good:
		s.Actor, s.Outcome = "unknown, claiming to be "+s.Actor, "refused: "+signature.Problem
	case c.Shadow:
		s.Outcome = "signed, in shadow"
	}
	source := c.Device + c.Domain
	if c.Network.IsValid() {
		source = c.Network.String()
	}
	treatment := string(c.Treatment)
	if c.Suspected {
		treatment += " on suspicion"
	}
	var waiveFactor string
	if c.WaiveFactor {
		waiveFactor = "true"
	}
	s.Detail = list("key", c.KeyID, "level", string(c.Level), "cohort", string(c.Cohort), "source", source, "treatment", treatment,
		"measures", strings.Trim(fmt.Sprint(c.Measures), "[]"), "lifts", c.Command, "review", c.Review, "waive_factor", waiveFactor,
		"expires", c.ExpiresAt.UTC().Format(time.RFC3339), "reason", c.Reason)
}

func (s *step) describeActivity(a *activity.Activity) {
	s.Kind, s.Actor, s.Action, s.Outcome, s.Accounts = a.Kind, a.Actor, a.Action, a.Outcome, len(a.Accounts)
	pairs := []string{"key", a.KeyID}
	for _, name := range slices.Sorted(maps.Keys(a.Detail)) {
		if name != "public_key" {
			pairs = append(pairs, name, show(a.Detail[name]))
		}
	}
	s.Detail = list(pairs...)
	switch a.Kind {
	case activity.Analyst:
		s.rank, s.Accounts = -1, 0 // it may list only some; its commands have them all
	case activity.Key:
		s.Outcome = "" // the state when it was noticed is not this step's
	}
}

// list joins names and values, leaving out those that are empty.
func list(pairs ...string) string {
	var parts []string
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			parts = append(parts, pair[0]+": "+pair[1])
		}
	}
	return strings.Join(parts, ", ")
}

// readable keeps someone else's text from hiding or reordering what is around it.
func readable(text string) string {
	short := fmt.Sprintf("%.*s", maxText, text)
	if len(short) < len(text) {
		short += "…"
	}
	return textfile.Printable(short)
}
