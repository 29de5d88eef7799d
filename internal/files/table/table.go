// Package table reads CSV as spreadsheets and databases export it: with commas,
// semicolons, tabs or bars, and with titles or blank rows above the header.
package table

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/files/textfile"
)

const (
	maxRowBytes = 1 << 20
	// maxTitleRows is how far down the header is looked for.
	maxTitleRows = 30
	// maxCellLines is how many lines a quoted cell may span.
	maxCellLines = 10_000
	separators   = ",;\t|"
)

// Errors in one row. Reading can go on after them.
var (
	ErrQuote   = errors.New("a quoted cell is never closed")
	ErrTooLong = errors.New("the row is larger than the limit of 1 MiB")
)

// Reader reads the rows from the header on.
type Reader struct {
	// Line is where the row last returned starts.
	Line int
	// Swallowed counts the lines inside that row's quotes that look like rows, if most do. They are never read as rows: they may be a visitor's text.
	Swallowed int

	// width is the header's, where it is known.
	width     int
	lines     *textfile.Lines
	separator byte
	ahead     []string
}

// Open finds the first row for which starts holds, under any separator, and
// returns a reader whose first row that is. If there is none it returns nil and
// has consumed nothing.
func Open(r *bufio.Reader, starts func(cells []string) bool) *Reader {
	for above, line := range firstLines(r) {
		for _, separator := range []byte(separators) {
			if cells := cellsOf(line, separator); cells != nil && starts(cells) {
				return newReader(r, above, separator)
			}
		}
	}
	return nil
}

// firstLines returns the lines among which the header is looked for, and consumes nothing.
func firstLines(r *bufio.Reader) (lines []string) {
	for head := textfile.NewLines(headOf(r), maxRowBytes); head.Number < maxTitleRows; {
		line, err := head.Next()
		if err != nil {
			break
		}
		lines = append(lines, string(line))
	}
	return lines
}

func headOf(r *bufio.Reader) *bufio.Reader { return bufio.NewReader(bytes.NewReader(textfile.Head(r))) }

// newReader starts below so many lines.
func newReader(r *bufio.Reader, above int, separator byte) *Reader {
	t := &Reader{lines: textfile.NewLines(r, maxRowBytes), separator: separator}
	for range above {
		_, _ = t.lines.Next() // these lines have just been peeked
	}
	return t
}

// Next returns the next row that has any content, with its cells trimmed, or io.EOF.
func (t *Reader) Next() ([]string, error) {
	for {
		cells, err := t.row()
		if err != nil || slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
			return cells, err
		}
	}
}

// row joins lines while a quoted cell is open. A stray quote costs its own line,
// not the rest of the file.
func (t *Reader) row() ([]string, error) {
	t.Line, t.Swallowed = t.lines.Number-len(t.ahead)+1, 0
	cut := cutter{separator: t.separator}
	for n, size := 0, 0; ; n++ {
		if len(t.ahead) == n {
			line, err := t.lines.Next()
			if err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
				return nil, err
			} else if err != nil {
				break
			}
			t.ahead = append(t.ahead, string(line))
		}
		if size += len(t.ahead[n]); size > maxRowBytes && n == 0 {
			t.ahead = t.ahead[1:]
			return nil, ErrTooLong
		} else if size > maxRowBytes || n == maxCellLines || !cut.add(t.ahead[n]) {
			break
		}
		if !cut.open {
			t.ahead, t.Swallowed = t.ahead[n+1:], t.rowsAmong(t.ahead[1:max(n, 1)])
			return cut.cells, nil
		} else if n == 0 && len(t.ahead) > 1 {
			break // the search for an earlier quote's end went through these lines in vain
		}
	}
	t.ahead = t.ahead[1:]
	return nil, ErrQuote
}

// rowsAmong counts the lines that are whole rows. It is 0 unless most are.
func (t *Reader) rowsAmong(lines []string) (rows int) {
	for _, line := range lines {
		if t.width > 2 && len(cellsOf(line, t.separator)) == t.width {
			rows++
		}
	}
	if 4*rows < 3*len(lines) {
		return 0
	}
	return rows
}

// cutter cuts the lines of one row into cells.
type cutter struct {
	separator byte
	cells     []string
	// open is set inside a quoted cell, of which quoted is the text so far.
	open   bool
	quoted []byte
}

// add reports false if text follows a closing quote.
func (c *cutter) add(line string) bool {
	padding := " \t"
	if c.separator == '\t' {
		padding = " "
	}
	if c.open {
		c.quoted = append(c.quoted, '\n')
	} else {
		line = strings.TrimPrefix(line, "\ufeff")
	}
	for more := true; more; {
		if !c.open {
			line, c.open = strings.CutPrefix(strings.TrimLeft(line, padding), `"`)
		}
		wasQuoted := c.open
		for c.open {
			text, rest, found := strings.Cut(line, `"`)
			if c.quoted = append(c.quoted, text...); !found {
				return true
			} else if line, c.open = strings.CutPrefix(rest, `"`); c.open {
				c.quoted = append(c.quoted, '"')
			}
		}
		var cell string
		if cell, line, more = strings.Cut(line, string(rune(c.separator))); wasQuoted {
			if strings.TrimSpace(cell) != "" {
				return false
			}
			cell, c.quoted = string(c.quoted), c.quoted[:0]
		}
		c.cells = append(c.cells, strings.TrimSpace(cell))
	}
	return true
}

// cellsOf returns the cells of a line that is a whole row, or nil.
func cellsOf(line string, separator byte) []string {
	if cut := (cutter{separator: separator}); cut.add(line) && !cut.open {
		return cut.cells
	}
	return nil
}

// Column returns the place of the first header cell that has one of the names,
// ignoring case, or -1.
func Column(header []string, names ...string) int {
	return slices.IndexFunc(header, func(cell string) bool { return slices.Contains(names, strings.ToLower(cell)) })
}

// Blank reports whether a cell is one of the ways in which exports write "no value".
func Blank(cell string) bool {
	return slices.Contains([]string{"", "-", `\n`, "null", "none", "nan", "n/a", "#n/a"}, strings.ToLower(cell))
}

// formulaStarts are the characters with which a spreadsheet takes a cell for a formula.
const formulaStarts = "=+-@\t\r'"

// Guard keeps a spreadsheet from running a cell that someone else wrote.
func Guard(cell string) string {
	if cell != "" && strings.IndexByte(formulaStarts, cell[0]) >= 0 {
		return "'" + cell
	}
	return cell
}

// Unguard undoes [Guard].
func Unguard(cell string) string {
	if len(cell) > 1 && cell[0] == '\'' && strings.IndexByte(formulaStarts, cell[1]) >= 0 {
		return cell[1:]
	}
	return cell
}
