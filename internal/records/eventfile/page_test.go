package eventfile

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

func TestPagesOfAnySizeGiveTheirRecords(t *testing.T) {
	pad := strings.Repeat("x", 30_000)
	object, row := `{"a":"]}","b":"`+pad+`"}`, `["]}",null,"`+pad+`"]`
	fields := `[{"field":"a","value":"` + pad + `"}]`
	for _, c := range []struct{ page, item, want string }{
		{`{"@odata.context":"x","value":[%],"@odata.nextLink":"]"}`, object, object},
		{`{"Records":[%]}`, object, object},
		{`{"messageType":"DATA_MESSAGE","subscriptionFilters":["f"],"logEvents":[%]}`, object, object},
		{`{"meta":{"page":{}},"data":[%],"links":{}}`, object, object},
		{`{"took":1,"_shards":{"failures":[{}]},"hits":{"total":{"value":1},"hits":[%]},"aggregations":{}}`, object, object},
		{`{"fields":[{"name":"a"}],"messages":[],"results":[%]}`, object, object},
		{`{"results":[%],"status":"Complete"}`, fields, fields},
		{`[%]`, fields, fields},
		{`{"tables":[{"name":"t","columns":[{"name":"a"},{"name":"c"},{"name":"b"}],"rows":[%]}]}`, row, object},
		{`{"preview":false,"fields":["a","c","b"],"rows":[%]}`, row, object},
	} {
		page := strings.Replace(c.page, "%", c.item+strings.Repeat(","+c.item, 35), 1)
		var pretty bytes.Buffer
		_ = json.Indent(&pretty, []byte(page), "", " ")
		for _, text := range []string{page + pretty.String(), object + "\n" + page + "\n" + page} {
			got := cut(t, text)
			if strings.HasPrefix(text, object) {
				got = got[1:]
			}
			if len(got) != 72 || slices.ContainsFunc(got, func(r string) bool { return r != c.want && strings.Join(strings.Fields(r), "") != c.want }) {
				t.Errorf("%s: %d records, %.60q", c.page, len(got), got[:min(len(got), 2)])
			}
		}
	}
}

func TestAnEventWithAListIsNotTakenForAPage(t *testing.T) {
	for _, event := range []string{`{"id":"e","type":"x","events":[{"a":1}]}`, `{"data":[{"a":1}],"type":"x"}`, "{\n\"results\": [{}],\n\"user\": 1}"} {
		if got := cut(t, event+event); !slices.Equal(got, []string{event, event}) {
			t.Errorf("got %q", got)
		}
	}
	if got := cut(t, `{"type":"x","logs":[`+strings.Repeat("{},", 400_000)+`{}]}{}`); len(got) != 2 || !strings.Contains(got[0], "larger than") {
		t.Errorf("a large event gave %d records", len(got))
	}
}

func TestAPageThatIsCutOrRaggedSaysSo(t *testing.T) {
	got := cut(t, `{"tables":[{"columns":["a"],"rows":[[1]]},{"columns":["b"],"rows":[[1,2],[3],`)
	if want := []string{`{"a":1}`, "!the row has 2 cells and the table 1 columns", `{"b":3}`, "!the page ends before its list does"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestLinesThatARuntimeSplitAreJoined(t *testing.T) {
	docker := func(text, stream string) string { return `{"log":"` + text + `","stream":"` + stream + `","time":"t"}` }
	const at = "2026-01-25T14:00:00.1Z "
	long := strings.Repeat("x", dockerPiece)
	for _, c := range [][2][]string{
		{{docker(long, "stdout"), docker(`e\n`, "stderr"), docker(long, "stdout"), docker(`y\n`, "stdout")}, {docker(`e\n`, "stderr"), docker(long+long+`y\n`, "stdout")}},
		{{at + "stdout P a ", at + "stderr F e", at + "stdout F b", at + "stdout F c"}, {at + "stderr F e", at + "stdout F a b", at + "stdout F c"}},
		{{at + "stdout P a"}, {"!the log ends in the middle of a line that the runtime has split"}},
	} {
		if got := cut(t, strings.Join(c[0], "\n")); !slices.Equal(got, c[1]) {
			t.Errorf("got %.80q, want %.80q", got, c[1])
		}
	}
}

func FuzzRecords(f *testing.F) {
	for _, seed := range []string{
		`{"tables":[{"columns":["a"],"rows":[[1]]}]}`, `{"hits":{"hits":[{},"x"]}}`, `[[{"field":"a"}]]`, "a,b\n\"1\n\",\xe9", "#Fields: a b\n1 2",
		"2026-01-25T14:00:00Z stdout P a\n2026-01-25T14:00:00Z stdout F b", zipOf("a", "{}"), tarOf("a", zipped("{}")), zstdOf("{}"), bzip2Event,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		records := 0
		_ = Records(t.Context(), strings.NewReader(text), 1<<16, func(line int, _ []byte, _ string) error {
			if records++; line < 1 || records > 1<<17 {
				t.Fatalf("record %d is on line %d", records, line)
			}
			return nil
		})
	})
}
