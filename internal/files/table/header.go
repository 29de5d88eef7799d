package table

import (
	"bufio"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/resetguard/resetguard/internal/files/textfile"
)

var (
	// value matches what a column's name does not hold: a time, a date, an address, a pair or a sentence.
	value = regexp.MustCompile(`(?:^|[ T:])\d\d?:\d\d|\d[-/.]\d+[-/.]\d|^\S+@\S+\.[a-z]{2,3}$|[="]|\s.*\s.*[.!]$|(?:\S+\s+){8}`)
	// startsJSON matches a line that opens an object, or an array of them.
	startsJSON = regexp.MustCompile(`^\s*(?:\{|\[\s*(?:[\[{\]]|$))`)
	// logLine matches the start of a server's log, an access log, logfmt, or JSON after a time.
	logLine = regexp.MustCompile(`^\S*\s?\d\d:\d\d:\d\d,\d{3}\]? |^[^\s",;|]+ (?:\S+ \S+ \[|\{)|^\w+=\S* `)
	// w3cFields matches the line that names the columns of a W3C extended log.
	w3cFields = regexp.MustCompile(`^#[Ff]ields:?\s`)
)

// Keyed reads the rows below a header.
type Keyed struct {
	*Reader
	// Header names the cells of the row last returned. A W3C log may change it midway.
	Header []string

	w3c bool
}

// Find returns the table that r's text starts with, whatever its columns are called. If
// the text is something else it returns nil and has consumed nothing. The header is
// the first row for which sure holds, or else the widest row of names that the rows below it fit.
func Find(r *bufio.Reader, sure func(cells []string) bool) *Keyed {
	var widest, above int
	var separator byte
	lines, inCell := firstLines(r), false
search:
	for i, line := range lines {
		if startsJSON.MatchString(line) {
			break
		} else if w3cFields.MatchString(line) && widest == 0 {
			return &Keyed{Reader: newReader(r, i, ' '), w3c: true}
		}
		for _, s := range []byte(separators) {
			cells := cellsOf(line, s)
			if sure(cells) && !inCell {
				widest, above, separator = len(cells), i, s
				break search
			}
			if n := names(cells); n > widest && !inCell && below(lines[i+1:], cells) && fits(r, i, s) {
				widest, above, separator = n, i, s
			}
		}
		inCell = widest > 0 && inCell != (strings.Count(line, `"`)%2 == 1)
	}
	if widest == 0 {
		return nil
	}
	t := &Keyed{Reader: newReader(r, above, separator)}
	t.Header, _ = t.Reader.Next() // it has just been peeked
	t.width = len(t.Header)
	return t
}

// names counts the cells that could name a column. It is 0 if any could not.
func names(cells []string) (n int) {
	for _, cell := range cells {
		if lettered := strings.ContainsFunc(cell, unicode.IsLetter); len(cell) > 200 || !lettered && len(cell) > 3 || value.MatchString(cell) {
			return 0
		} else if lettered {
			n++
		}
	}
	return n
}

// below reports whether the lines could stand below the header. A table of one
// column shows itself only by its name or by quoting its cells.
func below(lines, header []string) bool {
	if len(lines) == 0 {
		return false
	} else if len(header) == 1 {
		return Column(header, "_raw", "message", "@message") == 0 || strings.HasPrefix(lines[0], `"{`)
	}
	return !startsJSON.MatchString(lines[0]) && (len(header) > 3 || !slices.ContainsFunc(lines, logLine.MatchString))
}

// fits reports whether at least half of the first rows are about as wide as the header.
func fits(r *bufio.Reader, above int, separator byte) bool {
	rows := newReader(headOf(r), above, separator)
	header, _ := rows.Next()
	good, bad := 0, 0
	for good+bad < 10 {
		cells, err := rows.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil && len(textfile.Head(r)) == r.Size() && rows.lines.Spent() {
			return good >= bad // the row goes on past what can be peeked
		}
		if len(cells) > len(header)/2 && strings.Join(cells[min(len(header), len(cells)):], "") == "" {
			good++
		} else {
			bad++
		}
	}
	return good > 0 && good >= bad
}

// Next returns the next row that is not a header, or io.EOF.
func (t *Keyed) Next() ([]string, error) {
	for t.w3c {
		data, err := t.lines.Next()
		if t.Line = t.lines.Number; err != nil {
			return nil, err
		} else if len(data) > maxRowBytes {
			return nil, ErrTooLong
		}
		switch line := strings.TrimSpace(strings.TrimPrefix(string(data), "\ufeff")); {
		case w3cFields.MatchString(line):
			t.Header = strings.Fields(line)[1:]
		case line == "" || line[0] == '#':
		case strings.Contains(line, "\t"):
			return strings.Split(line, "\t"), nil
		default:
			if cells := cellsOf(line, ' '); len(cells) == len(t.Header) {
				return cells, nil
			}
			return strings.Fields(line), nil // a visitor's quote hides no request
		}
	}
	for {
		// Joined exports repeat what stands above their rows.
		cells, err := t.Reader.Next()
		if err != nil || !slices.Equal(cells, t.Header) && (len(cells) > 1 || !strings.HasPrefix(cells[0], "#TYPE ")) {
			return cells, err
		}
	}
}
