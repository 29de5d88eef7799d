package eventfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

var (
	// listKeys are where API responses list their records, and holderKeys the objects that such a list may lie in.
	listKeys   = strings.Fields("value records Records events Events logEvents logs data results hits tables rows values responses")
	holderKeys = strings.Fields("hits response data")
	// pageKeys are what else those responses hold, beside keys about the next page.
	pageKeys = strings.Fields(`took timed_out _shards _scroll_id pit_id total max_score length start limit count
		preview init_offset messages fields highlighted columns name status statistics searchedLogStreams meta links`)
	// eventKeys show that an object is itself an event.
	eventKeys = strings.Fields("type time timestamp @timestamp")
)

// list is the list of records in a page.
type list struct {
	// depth is how many brackets of the page are open inside it.
	depth int
	// columns is set if its records are arrays of cells.
	columns []string
}

// findList returns the list in an object, and where its records start, or 0 if the object is a
// record. Where the decoder can be given the object whole, any key that no page is known to have
// leaves the choice to it. Of a partial object, only an event's own key before the list does.
func findList(object []byte, partial bool) (l list, start int) {
	holder := gjson.ParseBytes(object)
	for depth := 2; depth <= 4 && start == 0 && holder.IsObject(); depth++ {
		var inner, columns gjson.Result
		isPage := true
		holder.ForEach(func(key, value gjson.Result) bool {
			switch name := key.Str; {
			case value.IsArray() && slices.Contains(listKeys, name):
				items := strings.TrimLeft(value.Raw[1:], " \t\r\n")
				if name == "rows" || name == "values" {
					l.columns = columnNames(columns)
					isPage = l.columns != nil || !strings.HasPrefix(items, "[")
				}
				if start == 0 && (strings.HasPrefix(items, "{") || strings.HasPrefix(items, "[")) {
					l.depth, start = depth, value.Index+1
				}
			case value.IsObject() && slices.Contains(holderKeys, name):
				inner = value
			case name == "columns" || name == "fields":
				columns = value
			case partial:
				isPage = !slices.Contains(eventKeys, name)
			default:
				isPage = slices.Contains(pageKeys, name) || strings.HasPrefix(name, "@odata.") || strings.HasPrefix(strings.ToLower(name), "next")
			}
			return isPage && (start == 0 || !partial)
		})
		if holder = inner; !isPage {
			return list{}, 0
		}
	}
	return l, start
}

// columnNames reads a list of names, or of objects that have one.
func columnNames(columns gjson.Result) (names []string) {
	for _, column := range columns.Array() {
		if column.IsObject() {
			column = column.Get("name")
		}
		names = append(names, column.Str)
	}
	return names
}

// appendRow writes an array of cells as an object keyed by the columns.
func appendRow(object []byte, columns []string, row []byte) (_ []byte, fault string) {
	cells := gjson.ParseBytes(row).Array()
	if len(cells) != len(columns) {
		return object, fmt.Sprintf("the row has %d cells and the table %d columns", len(cells), len(columns))
	}
	object = append(object, '{')
	for i, cell := range cells {
		if cell.Type != gjson.Null {
			object = append(appendKey(object, columns, i), cell.Raw...)
		}
	}
	return append(object, '}'), ""
}
