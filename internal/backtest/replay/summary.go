package replay

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxIncidents is how many of each type are kept, so that a flood of one hides no other.
	maxIncidents = 10_000
	// maxNamed bounds the hashes kept to count each account once.
	maxNamed = 4 << 20
	// maxExamples is how many of a row's accounts or like findings are shown.
	maxExamples = 20
)

// Summary gathers a run's outputs for a person to read.
type Summary struct {
	entries []*entry
	byID    map[string]*entry
	seen    map[schemas.FindingType]int
	// Findings on single accounts are too many to keep. strays are takeovers whose campaign is not kept.
	alerts, reports, capped, strays pile
	// observations counts the findings that ask for nothing, and dropped those past maxIncidents.
	observations, dropped int
	revoked, shadowed     int
	named                 int
}

// entry is an incident with the accounts that it named, and those of them whose reset a stranger finished.
type entry struct {
	incident.Incident
	targets        []uint64
	taken, doubted pile
}

// pile is like findings on single accounts.
type pile struct {
	count    int
	accounts []uint64
	first    []*schemas.Finding
}

// Add fits [Options.Output].
func (s *Summary) Add(o engine.Output) error {
	if c := o.Command; c != nil {
		s.revoked += len(c.JTIs)
		s.shadowed += one(c.Shadow)
		if e := s.byID[c.Finding]; e != nil {
			e.Record(c)
		}
		return nil
	}
	f := o.Finding
	switch e := s.byID[f.ID]; {
	case e != nil:
		s.update(e, f)
	case f.Action == schemas.ActionObserve:
		s.observations++
	case f.Type == schemas.FindingAccountRisk:
		p := s.pileOf(f)
		if p.count, p.accounts = p.count+1, s.name(p.accounts, f); len(p.first) < maxExamples {
			p.first = append(p.first, f)
		}
	case s.seen[f.Type] == maxIncidents:
		s.dropped++
	default:
		if s.byID == nil {
			s.byID, s.seen = map[string]*entry{}, map[schemas.FindingType]int{}
		}
		e = &entry{}
		s.entries, s.byID[f.ID] = append(s.entries, e), e
		s.seen[f.Type]++
		s.update(e, f)
	}
	return nil
}

// update counts the accounts that [incident.Incident] would list, if its lists had no end.
func (s *Summary) update(e *entry, f *schemas.Finding) {
	before := e.Gravity()
	if e.Update(f); f.Status != "" {
		return
	}
	if f.Type == schemas.FindingCampaign && before != e.Gravity() {
		s.named, e.targets = s.named-len(e.targets), nil
	}
	if f.Type != schemas.FindingCampaign || f.Action == e.Action {
		e.targets = s.name(e.targets, f)
	}
}

func (s *Summary) name(hashes []uint64, f *schemas.Finding) []uint64 {
	for _, account := range f.Accounts[:min(len(f.Accounts), maxNamed-s.named)] {
		hashes = append(hashes, xxhash.Sum64String(account))
		s.named++
	}
	return hashes
}

func (s *Summary) pileOf(f *schemas.Finding) *pile {
	taken := f.Action == schemas.ActionContain
	switch {
	case !taken && f.Severity == schemas.SeverityCritical:
		return &s.capped
	case taken || f.Severity == schemas.SeverityHigh:
		e := s.byID[f.Campaign]
		if e == nil {
			return &s.strays
		} else if taken {
			return &e.taken
		}
		return &e.doubted
	case len(f.Evidence) == 1 && f.Evidence[0].Value == "reported_by_owner":
		return &s.reports
	}
	return &s.alerts
}

// distinct counts the accounts in the lists, each once.
func distinct(lists ...[]uint64) int {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return len(slices.Compact(all))
}
