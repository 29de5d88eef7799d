package operator

import (
	"context"

	"github.com/resetguard/resetguard/schemas"
)

func expectSurge(ctx context.Context, p *Plan) error {
	cohort, err := p.cohort(ctx)
	if kind, _ := cohort.Split(); kind == schemas.CohortKey {
		return wrong("a surge is of requests, which have no key; write country:BR or domain:example.com, or nothing for everyone")
	} else if err != nil {
		return err
	}
	p.order(schemas.ExpectSurge).Cohort = cohort
	p.say("For %s the detector expects many resets from %s. Their number alone raises no alarm and no level, and the baseline does not learn it.", Span(p.params.For), whom(cohort))
	p.say("A campaign that shares addresses, devices or the like is still found. An attack that shares nothing is not.")
	p.say("The gate's limits stay as they are: past --limit-global, or a network's limit, the answer is still a challenge.")
	for _, o := range p.desk.Situation.Ordered(p.now) {
		if o.Level.Rank() > 0 && (o.Cohort == "" || cohort == "" || o.Cohort == cohort) {
			p.warn("%s is already ordered, and stays until it ends or is lifted.", Describe(&o.Command))
			break
		}
	}
	return p.roomInDetector()
}
