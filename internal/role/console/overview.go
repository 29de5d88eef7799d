package console

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/resetguard/resetguard/internal/operations/draw"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/schemas"
)

// The overview shows so many cases and faults, and marks so many on its chart.
const onOverview, maxMarks = 8, 300

// canaryOverdue is three of the gates' default intervals.
const canaryOverdue = 90 * time.Second

func (c *Console) overview(v visit) {
	days := map[string]int{"1": 1, "7": 7, "14": 14}[v.FormValue("days")]
	if days == 0 {
		days = 3
	}
	hours, cases := c.situation.Hours(time.Duration(days)*24*time.Hour), c.situation.CasesWhere(func(found *situation.Case) bool { return !found.Inside })
	var taken, others, faults []*situation.Case
	var marks []draw.Mark
	revoked := 0
	for i := range cases {
		found := &cases[i]
		switch {
		case !found.Open():
		case found.Takeovers > 0: // no flood of lesser findings may hide these
			taken = append(taken, found)
		default:
			others = append(others, found)
		}
		if found.Type == schemas.FindingInputHealth && found.Stands() && found.Open() {
			faults = append(faults, found)
		}
		if len(hours) > 0 && len(marks) < maxMarks && !found.Opened.Before(hours[0].Start) && (found.Type != schemas.FindingAccountRisk || found.Action == schemas.ActionContain) {
			marks = append(marks, draw.Mark{Time: found.Opened, Class: found.Gravity(), Title: found.Summary, Link: "/console/findings/" + found.ID, Accounts: found.Size})
		}
		if time.Since(found.Time) < 24*time.Hour {
			revoked += found.Revoked
		}
	}
	open := slices.Concat(taken, others)
	data := map[string]any{
		"Days": days, "Spans": []int{1, 3, 7, 14}, "InForce": len(standing(c.situation.InForce(time.Now()))),
		"Troubles": len(c.situation.Troubles(time.Now())), "Unconfirmed": c.situation.Unconfirmed(),
		"Cases": open[:min(len(open), onOverview)], "Open": len(open), "Faults": faults[:min(len(faults), onOverview)], "MoreFaults": max(len(faults)-onOverview, 0),
	}
	if data["Timeline"], data["Revoked"] = draw.Timeline(hours, marks), revoked; len(hours) > 0 {
		data["Hour"] = hours[len(hours)-1]
	}
	if at := c.situation.Canary(); at != nil {
		age := max(time.Since(*at), 0)
		data["Canary"], data["Blind"] = age.Round(time.Second).String(), age > canaryOverdue
	}
	if lag, err := c.lag(v.Context()); err == nil {
		data["Lag"] = []int64{lag}
	}
	c.render(v, http.StatusOK, "overview", "Overview", data)
}

// lag is how many events the detector has yet to take in.
func (c *Console) lag(ctx context.Context) (events int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	admin, topic := kadm.NewClient(c.client), c.Cluster.Name(schemas.TopicEvents)
	done, err1 := admin.FetchOffsets(ctx, c.Cluster.Name("detector.route"))
	starts, err2 := admin.ListStartOffsets(ctx, topic)
	ends, err3 := admin.ListCommittedOffsets(ctx, topic)
	for partition, end := range ends[topic] {
		events += max(end.Offset-max(done[topic][partition].At, starts[topic][partition].Offset), 0)
	}
	if errors.Is(err1, kerr.GroupIDNotFound) {
		err1 = nil
	}
	return events, errors.Join(err1, err2, err3)
}
