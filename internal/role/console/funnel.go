package console

import (
	"net/http"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

// stage is one number of a funnel.
type stage struct {
	Name, Title, Means string
	Count              int
	Current            bool
}

// stageWords go with situation.Stages.
var stageWords = [len(situation.Stages)]struct{ title, means string }{
	{"Asked", "The finding names these accounts."},
	{"Mailed", "A token was issued for the request. Whether its mail arrived is not known."},
	{"Revoked", "A gate or your platform reported that it revoked the token. An order to revoke does not count."},
	{"Finished by the owner", "The reset was finished, and the detector did not take it for a stranger's."},
	{"Taken over", "The reset was finished from a device and network that the account does not know."},
	{"Recovered", "After the takeover, a reset that took a second factor or an approval was finished from elsewhere. A recovery by your help desk is not seen."},
}

// funnel is what the template of that name shows.
type funnel struct {
	situation.Funnel
	Case   *situation.Case
	Stages []stage
	// Tokenless is set if requests were seen, and no token.
	Tokenless bool
	MaxListed int
}

func (c *Console) funnelOf(found *situation.Case, current string) *funnel {
	f := &funnel{Funnel: c.situation.Funnel(found.ID, current), Case: found, MaxListed: situation.MaxListed}
	for i, name := range situation.Stages {
		f.Stages = append(f.Stages, stage{name, stageWords[i].title, stageWords[i].means, f.Counts[i], name == current})
	}
	f.Tokenless = f.Counts[1] == 0 && f.Counts[0] > f.Unseen
	f.Stages[0].Count += found.Unlisted
	f.Stages[4].Count = found.Takeovers
	return f
}

// memberColumns look an account up as its row is written, so that no list of 100,000 members is built.
func (c *Console) memberColumns(id string) []column[string] {
	var m situation.Member
	var columns []column[string]
	add := func(name string, of func() any) {
		columns = append(columns, column[string]{name, func(account string) any {
			if m.Account != account {
				m = c.situation.Member(id, account)
			}
			return of()
		}})
	}
	addOrigin := func(name string, at *situation.Moment) {
		add(name+"_at", func() any { return at.Time })
		add(name+"_ip", func() any { text, _ := at.IP.MarshalText(); return string(text) }) // empty if there is none
		add(name+"_country", func() any { return at.Country })
		add(name+"_device", func() any { return at.Device })
	}
	add("account", func() any { return m.Account })
	add("named_at", func() any { return m.Named })
	addOrigin("asked", &m.Asked)
	add("mailed_at", func() any { return m.Mailed.Time })
	add("revoked_at", func() any { return m.Revoked.Time })
	addOrigin("finished", &m.Finished)
	addOrigin("taken_over", &m.TakenOver)
	add("takeover", func() any { return m.Takeover })
	add("doubtful", func() any { return m.Doubtful })
	add("sign_out", func() any {
		if m.SignOut == nil {
			return ""
		}
		return string(m.SignOut.State)
	})
	add("recovered_at", func() any { return m.Recovered.Time })
	return columns
}

// stageOf returns the stage that a request names, the first by default, and what is wrong with it.
func stageOf(r *http.Request) (name, fault string) {
	if name = r.FormValue("stage"); name == "" {
		return situation.Stages[0], ""
	} else if !slices.Contains(situation.Stages[:], name) {
		return name, "is not one of " + strings.Join(situation.Stages[:], ", ")
	}
	return name, ""
}

func (c *Console) caseAccounts(v visit) {
	found, known := c.situation.Case(v.PathValue("id"))
	name, fault := stageOf(v.Request)
	if !known {
		c.fail(v, http.StatusNotFound, noSuchFinding)
		return
	} else if fault != "" {
		c.fail(v, http.StatusBadRequest, "The stage "+fault+".")
		return
	}
	f := c.funnelOf(&found, name)
	l := listed(v, "accounts", f.Accounts, c.memberColumns(found.ID)...)
	if l == nil {
		return
	}
	members := make([]situation.Member, len(l.Rows))
	for i, account := range l.Rows {
		members[i] = c.situation.Member(found.ID, account)
	}
	data := map[string]any{"Case": &found, "List": l, "Members": members, "Here": v.URL.RequestURI(), "Stage": stage{Name: name, Title: "Accounts"}}
	if found.Type == schemas.FindingCampaign {
		data["Funnel"], data["Stage"] = f, f.Stages[slices.Index(situation.Stages[:], name)]
	}
	c.render(v, http.StatusOK, "finding-accounts", titleOf(found)+": accounts", data)
}
