package replay

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/resetguard/resetguard/schemas"
)

// telling is all that is said of a run, in the text and in the report alike.
type telling struct {
	opening
	// Verdict is one sentence, and Caveat what it must not be read without. Tone is contain, review, unsure or normal.
	Verdict, Caveat, Tone string
	Attacks, Suspected    int
	// Targeted counts the accounts that attacks named, and Suspects those that only suspected ones did.
	Targeted, Suspects, Taken, Doubted, Revoked int
	// Named and Finished are unset where targets or takeovers could not have shown, so that a zero would mislead.
	Named, Finished bool
	Bill            *bill
	Rows            []*row
	Notes           phrases
}

func (s *Summary) telling(t Totals) *telling {
	v := &telling{opening: s.opening(t), Revoked: s.revoked, Bill: billOf(t)}
	v.Rows = s.rows(v.series)
	var targeted, suspects, taken, doubted [][]uint64
	for _, e := range s.entries {
		if taken = append(taken, e.taken.accounts); e.Withdrawn() || e.Type != schemas.FindingCampaign && e.Type != schemas.FindingKeyAnomaly {
			continue
		}
		if doubted = append(doubted, e.doubted.accounts); e.Action == schemas.ActionContain {
			v.Attacks, targeted = v.Attacks+1, append(targeted, e.targets)
		} else {
			v.Suspected, suspects = v.Suspected+1, append(suspects, e.targets)
		}
	}
	v.Targeted, v.Taken = distinct(targeted...), distinct(taken...)
	v.Suspects = distinct(slices.Concat(targeted, suspects)...) - v.Targeted
	v.Doubted = distinct(append(slices.Concat(taken, doubted), s.strays.accounts)...) - v.Taken
	clues, _ := t.Coverage.basis()
	v.Named, v.Finished = clues.account+v.Targeted+v.Suspects > 0, clues.finish+v.Taken+v.Doubted > 0
	v.judge()

	v.Notes.say(s.observations > 0, "Not listed: %s; --output jsonl has every finding.", counted(s.observations, "observation|s that asked for nothing"))
	v.Notes.say(s.dropped > 0, "Past %s incidents of a type, %s went uncounted.", commas(maxIncidents), counted(s.dropped, "finding"))
	v.Notes.say(s.named == maxNamed, "Only the first %s accounts named were counted.", commas(maxNamed))
	v.Notes.say(s.shadowed > 0, "%s of the commands are in shadow and would not be enforced.", commas(s.shadowed))
	return v
}

func (v *telling) judge() {
	var found phrases
	found.count(v.Attacks, "attack")
	found.count(v.Suspected, "suspected attack")
	spikes, others := 0, 0
	for _, r := range v.Rows {
		if r.ID == "spikes" || r.Lead != nil && r.Lead.Type == schemas.FindingSpike {
			spikes += len(r.entries)
		} else if r.ID != "withdrawn" {
			others++
		}
	}
	if v.series {
		found.count(spikes, "spike")
	} else {
		found.count(spikes, "spike|s that no campaign explains")
	}
	v.Caveat = limits
	if len(v.Blind) > 0 {
		v.Caveat = fmt.Sprintf("There may be more: the run had %s.", counted(len(v.Blind), "blind spot"))
	}
	switch {
	case len(found) > 0:
		v.Verdict, v.Tone = fmt.Sprintf("Found %s.", found.and()), "review"
		if v.Attacks > 0 {
			v.Tone = "contain"
		}
		return
	case v.empty:
		v.Verdict, v.Tone = "No verdict: there was nothing to judge.", "unsure"
	case v.series:
		v.Verdict, v.Tone = "No spike was found in these counts.", "unsure"
	case len(v.Blind) > 0:
		v.Verdict, v.Tone = "No attack was found in what could be seen.", "unsure"
	case others > 0:
		v.Verdict, v.Tone = "No attack was found, but lesser findings want a look.", "normal"
	default:
		v.Verdict, v.Tone = "No attack was found.", "normal"
	}
	if len(v.Blind) > 0 {
		v.Caveat = fmt.Sprintf("This is no all-clear: the run had %s.", counted(len(v.Blind), "blind spot"))
	}
}

const (
	unmeasured = "Not measured; replay --decisions runs the gate's policy and measures it."
	presumed   = "Requests outside campaigns are presumed honest."
	assumed    = "The log does not say who has a second factor or would pass a challenge, so each request is answered as a first attempt by an account whose factors are not stated."
)

// bill is a [Cost] in words.
type bill struct {
	// Hindered is the share of the requests outside campaigns that were not plainly allowed, and Parts splits it.
	Hindered string
	Parts    phrases
	Lost     string
	Lines    []billLine
}

type billLine struct {
	Name, Outside, Inside string
	// Reason marks a part of the line above.
	Reason bool
}

func billOf(t Totals) *bill {
	c := t.Cost
	if c == nil {
		return nil
	}
	out, in := &c.Outside, &c.Inside
	b := &bill{Lost: counted(out.Lost, "token|s lost"), Lines: []billLine{{Name: "requests", Outside: commas(out.Requests), Inside: commas(in.Requests)}}}
	shares := func(name string, outside, inside int, reason bool) {
		cell := func(n, of int) string { return fmt.Sprintf("%s (%s)", percent(n, of), commas(n)) }
		b.Lines = append(b.Lines, billLine{name, cell(outside, out.Requests), cell(inside, in.Requests), reason})
	}
	hindered := 0
	for _, kind := range []struct {
		schemas.Decision
		name string
	}{{schemas.DecisionChallenge, "challenged"}, {schemas.DecisionStepUp, "stepped up"}, {schemas.DecisionReview, "held"}, {schemas.DecisionDeny, "denied"}} {
		n, outside, inside := out.Decisions[kind.Decision], out.Reasons[kind.Decision], in.Reasons[kind.Decision]
		hindered += n
		b.Parts.say(n > 0, "%s %s", percent(n, out.Requests), kind.name)
		shares(kind.name, n, in.Decisions[kind.Decision], false)
		reasons := slices.AppendSeq(slices.Collect(maps.Keys(outside)), maps.Keys(inside))
		slices.SortFunc(reasons, func(a, b string) int {
			return cmp.Or(cmp.Compare(outside[b], outside[a]), cmp.Compare(inside[b], inside[a]), cmp.Compare(a, b))
		})
		for _, reason := range slices.Compact(reasons) {
			shares(reason, outside[reason], inside[reason], true)
		}
	}
	if b.Hindered = percent(hindered, out.Requests); t.Tokens+out.Revoked+in.Revoked == 0 {
		b.Lost = "tokens lost unknown"
		return b
	}
	b.Lines = append(b.Lines, billLine{Name: "tokens revoked", Outside: commas(out.Revoked), Inside: commas(in.Revoked)},
		billLine{Name: "lost: used afterwards", Outside: commas(out.Lost), Inside: commas(in.Lost), Reason: true})
	return b
}
