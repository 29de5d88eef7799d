package situation

import (
	"encoding/csv"
	"io"
	"time"

	"github.com/resetguard/resetguard/internal/files/table"
	"github.com/resetguard/resetguard/schemas"
)

// WriteLabels writes what is known of accounts as CSV, for tune and replay.
// False positives are honest. Denied resets, and the accounts of campaigns that
// were isolated, or contained and not withdrawn, are attacks. An account has one
// label for a case: the verdict on its takeover, or else that on the campaign.
func (s *Situation) WriteLabels(w io.Writer) error {
	rows := [][]string{{"account", "label", "time", "episode", "by"}}
	add := func(account string, verdict Verdict, at, episode string) {
		label := "attack"
		if verdict.Word == FalsePositive {
			label = "honest"
		}
		rows = append(rows, []string{table.Guard(account), label, at, table.Guard(episode), table.Guard(verdict.By)})
	}
	for _, c := range s.Cases() {
		if c.Inside {
			continue
		}
		labelled := c.Verdict.Word != "" || c.Type == schemas.FindingCampaign && c.Action == schemas.ActionContain && !c.Withdrawn()
		acquittals := s.acquittals(c.ID)
		for _, account := range c.Accounts {
			if own, acquitted := acquittals[account]; acquitted {
				add(account, own.Verdict, "", own.finding)
			} else if labelled {
				add(account, c.Verdict, "", c.ID)
			}
		}
	}
	for _, h := range s.Holds(time.Now(), time.Time{}) {
		if h.Verdict.Word == Denied || h.Verdict.Word == FalsePositive && h.Verdict.WithdrawnBy != ByReport {
			add(h.Account, h.Verdict, h.Time.Format(time.RFC3339), "held resets")
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// acquittal is the verdict that a takeover was the owner after all.
type acquittal struct {
	Verdict
	finding string
}

// acquittals returns those of a case, by account.
func (s *Situation) acquittals(id string) map[string]acquittal {
	s.mu.RLock()
	defer s.mu.RUnlock()
	all := map[string]acquittal{}
	if c := s.known(id); c != nil {
		for account, t := range c.roll.takeovers {
			if s.acquitted(t) {
				all[account] = acquittal{s.verdicts[t.finding].standing(), t.finding}
			}
		}
	}
	return all
}
