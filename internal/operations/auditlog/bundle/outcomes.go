package bundle

import (
	"cmp"
	"encoding/json"
	"slices"

	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/internal/records/outcome"
)

// confirm gives each command's step the state that verified reports give it at the end of the period.
// It follows gather, by when it is known which keys have been revoked.
func (ev *evidence) confirm() error {
	err := ev.log.Search(auditlog.Query{Kind: auditlog.KindActivity, Until: ev.Until}, func(e *auditlog.Entry, _ []byte) error {
		if e.Activity == nil || e.Activity.Kind != activity.Outcome || e.Signature == nil || !e.Signature.Good || ev.revoked[e.Signature.KeyID] {
			return nil
		}
		value, err := json.Marshal(e.Activity)
		if err != nil {
			return err
		}
		report, err := outcome.Parse(value)
		if err != nil {
			return err
		}
		announces := len(report.Results) == 0
		report.Results = slices.DeleteFunc(report.Results, func(r outcome.Result) bool { return ev.book.Command(r.Command) == nil })
		if len(report.Results) > 0 {
			ev.cited[e.Seq] = true
		} else if !announces {
			return nil
		}
		if ev.book.Take(report); len(ev.cited) > maxSteps {
			return errTooMuch
		}
		return nil
	})
	for id, s := range ev.ordered {
		o := ev.book.Outcome(cmp.Or(ev.Until, ev.Created), id)
		s.Confirmed = string(o.State)
		for _, c := range o.Carriers {
			s.Carriers = append(s.Carriers, readable(c.String()))
		}
	}
	return err
}
