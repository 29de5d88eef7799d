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
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/schemas"
)

// maxRows is how many rows a table shows.
const maxRows = 300

// canaryOverdue is three of the gates' default intervals.
const canaryOverdue = 90 * time.Second

func top[T any](rows []T) []T { return rows[:min(len(rows), maxRows)] }

func (c *Console) overview(v visit) {
	days := map[string]int{"1": 1, "7": 7, "14": 14}[v.FormValue("days")]
	if days == 0 {
		days = 3
	}
	hours, cases := c.situation.Hours(time.Duration(days)*24*time.Hour), c.situation.Cases()
	data := map[string]any{"Days": days, "Spans": []int{1, 3, 7, 14}, "Cases": cases[:min(len(cases), 8)], "InForce": len(standing(c.situation.InForce(time.Now())))}
	data["Faults"] = top(slices.DeleteFunc(slices.Clone(cases), func(found situation.Case) bool {
		return found.Type != schemas.FindingInputHealth || !found.Stands() || found.Verdict.Word != ""
	}))
	var marks []draw.Mark
	revoked := 0
	for _, found := range top(cases) {
		if len(hours) > 0 && !found.Opened.Before(hours[0].Start) && (found.Type != schemas.FindingAccountRisk || found.Action == schemas.ActionContain) {
			marks = append(marks, draw.Mark{Time: found.Opened, Class: found.Gravity(), Title: found.Summary, Link: "/console/findings/" + found.ID, Accounts: found.Size})
		}
		if time.Since(found.Time) < 24*time.Hour {
			revoked += found.Revoked
		}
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

func (c *Console) findings(v visit) {
	kind := schemas.FindingType(v.FormValue("type"))
	cases := slices.DeleteFunc(c.situation.Cases(), func(found situation.Case) bool { return kind != "" && found.Type != kind })
	c.render(v, http.StatusOK, "findings", "Findings", map[string]any{
		"Cases": top(cases), "Total": len(cases), "Type": kind,
		"Types": []schemas.FindingType{schemas.FindingCampaign, schemas.FindingSpike, schemas.FindingKeyAnomaly, schemas.FindingAccountRisk, schemas.FindingInputHealth},
	})
}

func (c *Console) finding(v visit) {
	found, known := c.situation.Case(v.PathValue("id"))
	if !known {
		c.fail(v, http.StatusNotFound, "There is no such finding among the latest. The audit log may still have it.")
		return
	}
	inForce := slices.DeleteFunc(standing(c.situation.InForce(time.Now())), func(o *containment.Order) bool { return o.Finding != found.ID })
	c.render(v, http.StatusOK, "finding", kindOf(found.Type), map[string]any{
		"Case": &found, "Graph": draw.Graph(found.Edges), "InForce": len(inForce), "Accounts": top(found.Accounts),
		"Swarm": slices.ContainsFunc(found.Evidence, func(e schemas.Evidence) bool { return e.Kind == schemas.KindRequester }),
	})
}

// queue is what waits for an analyst.
type queue struct {
	Holds, Decided []situation.Hold
	Cases          []situation.Case
}

func (c *Console) queue() (q queue) {
	since := time.Now().Add(-c.settings.ReviewLifetime)
	for _, h := range c.situation.Holds(time.Now(), since) {
		if h.Verdict.Word != "" {
			q.Decided = append(q.Decided, h)
		} else if !h.Spent {
			q.Holds = append(q.Holds, h)
		}
	}
	slices.SortStableFunc(q.Decided, func(a, b situation.Hold) int { return b.Verdict.Time.Compare(a.Verdict.Time) })
	// A risky request that the gate held is in the queue once, as the hold. A reset
	// that a stranger may have finished is another matter, whatever was held.
	q.Cases = slices.DeleteFunc(c.situation.Cases(), func(found situation.Case) bool {
		held := found.Type == schemas.FindingAccountRisk && found.Severity != schemas.SeverityHigh &&
			len(found.Accounts) == 1 && c.situation.Held(found.Accounts[0])
		lapsed := found.Time.Before(since) && found.Type != schemas.FindingInputHealth // a fault lasts until it is mended
		return found.Action != schemas.ActionReview || !found.Stands() || found.Verdict.Word != "" || lapsed || held
	})
	return q
}

func (c *Console) review(v visit) {
	q := c.queue()
	c.render(v, http.StatusOK, "review", "Review", map[string]any{
		"Holds": top(q.Holds), "Total": len(q.Holds),
		"Decided": top(q.Decided), "TotalDecided": len(q.Decided), "Cases": top(q.Cases),
	})
}

// standing lists orders, levels first and then the latest, without the renewals.
func standing(all []*containment.Order) (orders []*containment.Order) {
	seen := map[string]bool{}
	for _, o := range slices.Backward(all) {
		if identity := operator.Identity(&o.Command); !seen[identity] {
			seen[identity], orders = true, append(orders, o)
		}
	}
	slices.SortStableFunc(orders, func(a, b *containment.Order) int { return b.Level.Rank() - a.Level.Rank() })
	return orders
}

func (c *Console) containment(v visit) {
	orders := standing(c.situation.InForce(time.Now()))
	c.render(v, http.StatusOK, "containment", "Containment", map[string]any{"Orders": top(orders), "Total": len(orders), "Shadow": top(standing(c.situation.InShadow(time.Now())))})
}

func (c *Console) playbooks(v visit) {
	// The others act on one item, and are offered beside it.
	general := slices.DeleteFunc(slices.Clone(operator.All), func(p operator.Playbook) bool {
		return slices.ContainsFunc(p.Takes, func(name string) bool { return name == "finding" || name == "review" || name == "command" })
	})
	c.render(v, http.StatusOK, "playbooks", "Playbooks", general)
}

func (c *Console) labels(v visit) {
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="labels.csv"`)
	_ = c.situation.WriteLabels(v.w) // fails only when the client has left
}
