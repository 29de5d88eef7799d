package eventfile

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/resetguard/resetguard/internal/files/table"
)

// isHeader knows the header of a table of canonical events, whatever stands below it.
func isHeader(cells []string) bool {
	return table.Column(cells, "type") >= 0 && (table.Column(cells, "time") >= 0 || table.Column(cells, "id") >= 0)
}

// splitRows writes each row as a JSON object, keyed by the header and in its order.
func splitRows(rows *table.Keyed) splitter {
	var data []byte
	return func() (record, error) {
		if n := rows.Swallowed; n > 0 {
			rows.Swallowed = 0
			return record{line: rows.Line, fault: fmt.Sprintf("a quoted cell holds %d lines that look like rows, which were not read; if its quote was cut off, close it", n)}, nil
		}
		cells, err := rows.Next()
		r, header := record{line: rows.Line}, rows.Header
		if errors.Is(err, table.ErrQuote) || errors.Is(err, table.ErrTooLong) {
			r.fault, err = err.Error(), nil
		}
		data = append(data[:0], '{')
		for i, cell := range cells {
			switch {
			case table.Blank(cell):
			case i >= len(header):
				r.fault = fmt.Sprintf("the row has %d cells and the header %d; quote cells that hold the separator", len(cells), len(header))
			case cell == "NA" && !strings.Contains(strings.ToLower(header[i]), "country"):
			case rounded(header[i], cell):
				r.fault = fmt.Sprintf("a spreadsheet has rounded the number in column %d; export that column as text", i+1)
			default:
				data = appendString(appendKey(data, header, i), cell)
			}
		}
		data = append(data, '}')
		r.data = data
		return r, err
	}
}

var (
	exponent   = regexp.MustCompile(`^\d(?:[.,](\d+))?[eE]\+(\d+)$`)
	identifies = regexp.MustCompile(`(?i)(?:id|identifier|account|user|name|device|jti)$`)
)

// rounded reports whether a cell in exponent form has lost digits, or stands where
// only the exact text would do. A measure below 1,000, such as a latitude, is as good as any.
func rounded(column, cell string) bool {
	if len(cell) > 32 || !strings.Contains(cell, "+") {
		return false
	}
	parts := exponent.FindStringSubmatch(cell)
	if parts == nil {
		return false
	}
	power, _ := strconv.Atoi(parts[2]) // the largest int if it is too long
	return power > max(len(parts[1]), 2) || identifies.MatchString(column)
}

// appendKey starts the field for a column in an open object.
func appendKey(object []byte, columns []string, i int) []byte {
	if len(object) > 1 {
		object = append(object, ',')
	}
	if columns[i] == "" {
		return fmt.Appendf(object, `"column %d":`, i+1)
	}
	return append(appendString(object, columns[i]), ':')
}

// appendString quotes s for JSON. Unlike the library, it keeps bytes that are not UTF-8.
func appendString(data []byte, s string) []byte {
	const hex = "0123456789abcdef"
	data = append(data, '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			data = append(data, '\\', c)
		case c == '\n':
			data = append(data, '\\', 'n')
		case c < ' ':
			data = append(data, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		default:
			data = append(data, c)
		}
	}
	return append(data, '"')
}
