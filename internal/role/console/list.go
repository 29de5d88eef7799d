package console

import (
	"encoding/csv"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/files/table"
)

// perPage is how many rows of a list a page shows.
const perPage = 100

// column is one field of a list's export. Of gives a string, a number, a boolean, a time or a list of strings.
type column[T any] struct {
	Name string
	Of   func(T) any
}

// list is one page of rows, with the way to the others. The template "pager" shows that.
type list[T any] struct {
	Name string
	Rows []T
	// From and To count from 1.
	From, To, Total int
	// These are links, or empty.
	First, Previous, Next, Last, CSV, JSON string
}

// listed returns the page of rows that the visit asks for with NAME-page. If it asks for
// export=NAME instead, listed answers with every row, and returns nil.
func listed[T any](v visit, name string, rows []T, columns ...column[T]) *list[T] {
	query := v.URL.Query()
	if query.Get("export") == name {
		if query.Get("format") == "json" {
			v.w.Header().Set("Content-Disposition", `attachment; filename="`+name+`.json"`)
			writeJSON(v.w, map[string]any{name: objectsOf(rows, columns)})
		} else {
			writeCSV(v.w, name, rows, columns)
		}
		return nil
	}
	link := func(pairs ...string) string {
		other := v.URL.Query()
		for i := 0; i < len(pairs); i += 2 {
			other.Set(pairs[i], pairs[i+1])
		}
		return v.URL.EscapedPath() + "?" + other.Encode()
	}
	to := func(page int) string { return link(name+"-page", strconv.Itoa(page)) + "#" + name }
	page, _ := strconv.Atoi(query.Get(name + "-page")) // anything else is the first
	last := max((len(rows)+perPage-1)/perPage, 1)
	page = min(max(page, 1), last)
	l := &list[T]{Name: name, From: (page-1)*perPage + 1, To: min(page*perPage, len(rows)), Total: len(rows)}
	l.Rows, l.CSV, l.JSON = rows[l.From-1:l.To], link("export", name, "format", "csv"), link("export", name, "format", "json")
	if page > 1 {
		l.First, l.Previous = to(1), to(page-1)
	}
	if page < last {
		l.Next, l.Last = to(page+1), to(last)
	}
	return l
}

// objectsOf leaves out a time that is zero.
func objectsOf[T any](rows []T, columns []column[T]) []map[string]any {
	objects := make([]map[string]any, len(rows))
	for i, row := range rows {
		objects[i] = make(map[string]any, len(columns))
		for _, c := range columns {
			if at, isTime := c.Of(row).(time.Time); !isTime || !at.IsZero() {
				objects[i][c.Name] = c.Of(row)
			}
		}
	}
	return objects
}

// writeCSV keeps a spreadsheet from running any cell.
func writeCSV[T any](w http.ResponseWriter, name string, rows []T, columns []column[T]) {
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="`+name+`.csv"`)
	out, cells := csv.NewWriter(w), make([]string, len(columns))
	defer out.Flush()
	for i, c := range columns {
		cells[i] = c.Name
	}
	err := out.Write(cells) // fails only when the client has left
	for i := 0; i < len(rows) && err == nil; i++ {
		for at, c := range columns {
			cells[at] = cellOf(c.Of(rows[i]))
		}
		err = out.Write(cells)
	}
}

func cellOf(value any) string {
	switch v := value.(type) {
	case int, int64, float64, bool:
		return fmt.Sprint(v)
	case time.Time:
		if v.IsZero() {
			return ""
		}
		return v.UTC().Format(time.RFC3339)
	case []string:
		return table.Guard(strings.Join(v, " "))
	}
	return table.Guard(fmt.Sprint(value))
}
