package console

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
)

func visitTo(t *testing.T, target string) (visit, *httptest.ResponseRecorder) {
	w := httptest.NewRecorder()
	return visit{Request: httptest.NewRequestWithContext(t.Context(), http.MethodGet, target, nil), w: w}, w
}

func TestPagingReachesEveryRowOnce(t *testing.T) {
	for _, total := range []int{0, 1, perPage, 2*perPage + 1} {
		rows, seen := make([]int, total), 0
		for target := "/x?type=a&rows-page=-3"; target != ""; {
			v, _ := visitTo(t, target)
			l := listed(v, "rows", rows)
			testkit.Equal(t, []any{v.FormValue("type"), l.From}, fmt.Sprint([]any{"a", seen + 1}))
			if seen, target = seen+len(l.Rows), l.Next; target != "" {
				target = target[:len(target)-len("#rows")]
			}
		}
		testkit.Equal(t, seen, total)
	}
}

func TestAnExportKeepsTextAsText(t *testing.T) {
	rows := []string{`=cmd|"x"`, "@a,\nb"}
	columns := []column[string]{{"account", func(s string) any { return s }}, {"n", func(string) any { return -1 }}, {"at", func(string) any { return time.Time{} }}}
	for format, want := range map[string]string{
		"csv":  "account,n,at\n\"'=cmd|\"\"x\"\"\",-1,\n\"'@a,\nb\",-1,\n",
		"json": `{"rows":[{"account":"=cmd|\"x\"","n":-1},{"account":"@a,\nb","n":-1}]}` + "\n",
	} {
		v, w := visitTo(t, "/x?export=rows&format="+format)
		testkit.Equal(t, listed(v, "rows", rows, columns...) == nil, true)
		testkit.Equal(t, w.Body.String(), want)
	}
}
