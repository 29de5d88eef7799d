package situation

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

func TestReopeningUndoesAnEarlierFalsePositiveAndAnAccountHasOneLabel(t *testing.T) {
	dismiss := func(minute int, finding string) any {
		return given("fp", minute, schemas.Command{Type: schemas.Lift, Finding: finding})
	}
	reopen := func(minute int, finding string) any {
		return given("re", minute, schemas.Command{Type: schemas.UpdateCase, Change: schemas.CaseReopen, Finding: finding})
	}
	isolate := given("iso", 4, schemas.Command{Type: schemas.RestrictAccounts, Finding: "campaign-1", Reason: isolateReason})
	const unjudged = "true 1 [ann,attack,,campaign-1,]"
	for i, c := range []struct {
		commands []any
		want     string
	}{
		{[]any{dismiss(4, "campaign-1")}, "false 1 [ann,honest,,campaign-1,fp]"},
		{[]any{dismiss(4, "campaign-1"), reopen(5, "campaign-1")}, unjudged},
		{[]any{reopen(4, "campaign-1"), dismiss(5, "campaign-1")}, "false 1 [ann,honest,,campaign-1,fp]"},
		{[]any{dismiss(4, "t-ann")}, "true 0 [ann,honest,,t-ann,fp]"},
		{[]any{dismiss(4, "t-ann"), reopen(5, "t-ann")}, unjudged},
		{[]any{dismiss(4, "t-ann"), takeoverAt(6, "ann", schemas.ActionContain)}, unjudged},
		{[]any{isolate, reopen(5, "campaign-1")}, "true 1 [ann,attack,,campaign-1,iso]"},
	} {
		items := append([]any{campaignAt(1, "ann"), takeoverAt(3, "ann", schemas.ActionContain)}, c.commands...)
		for range 2 {
			s, read := reading()
			read(items...)
			var labels strings.Builder
			testkit.Succeed(t, s.WriteLabels(&labels))
			if got := fmt.Sprint(caseNow(s).Open(), caseNow(s).Takeovers, strings.Fields(labels.String())[1:]); got != c.want {
				t.Errorf("%d: got %s, want %s", i, got, c.want)
			}
			slices.Reverse(items)
		}
	}
}
