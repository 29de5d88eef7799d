package eventfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"regexp"
	"strings"

	"github.com/resetguard/resetguard/internal/files/table"
	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/schemas"
)

// record is a piece of a file for the decoder, or a fault in place of one.
type record struct {
	line  int
	data  []byte
	fault string
}

// splitter returns a file's next record, valid until the next call, or io.EOF.
type splitter func() (record, error)

var (
	// page opens an API response that lists its events under one key.
	page = regexp.MustCompile(`^\{\s*(?:"[^"]*"\s*:\s*(?:"[^"]*"|\d+)\s*,\s*){0,6}"(?:value|records|events|logs)"\s*:\s*\[`)
	// firstJSON finds the first line that starts an object, or an array of them.
	firstJSON = regexp.MustCompile(`(?:^|[\r\n])[ \t]*(\{|\[\s*[\[{\]])`)
	// serverLog matches a line of a log in plain text, where a brace starts nothing.
	serverLog = regexp.MustCompile(`(?:INFO|WARN|DEBUG|ERROR) +\[`)
	// oneALine matches text whose first object ends on its line, or whose next line starts another.
	oneALine = regexp.MustCompile(`^\{[^\r\n]*(?:\}[ \t]*[\r\n]|[\r\n]+\{)`)
)

// Records calls visit for each record of a text in any of the forms that [Read]
// takes. The record is valid during the call. A fault is given in place of one that cannot be cut out.
func Records(r io.Reader, visit func(line int, record []byte, fault string)) error {
	text, err := textfile.Decode(r)
	if err != nil {
		return err
	}
	for next := split(text); ; {
		record, err := next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		visit(record.line, record.data, record.fault)
	}
}

// split picks the splitter that fits the start of the text.
func split(text *bufio.Reader) splitter {
	if rows := table.Find(text, isHeader); rows != nil {
		return splitRows(rows)
	}
	head := textfile.Head(text)
	if at := firstJSON.FindSubmatchIndex(head[:min(len(head), 4096)]); at != nil && !serverLog.Match(head[:at[2]]) {
		if start := head[at[2]:]; !oneALine.Match(start) || page.Match(start) {
			return (&values{text: text, line: 1}).next
		}
	}
	return splitLines(textfile.NewLines(text, schemas.MaxRecordBytes))
}

func splitLines(lines *textfile.Lines) splitter {
	return func() (record, error) {
		for {
			line, err := lines.Next()
			if err != nil || len(bytes.TrimSpace(line)) > 0 {
				return record{line: lines.Number, data: line}, err
			}
		}
	}
}

// values splits pretty-printed or concatenated objects, and steps inside arrays
// and pages so that those may be of any size.
type values struct {
	text   *bufio.Reader
	line   int
	inPage bool
	data   []byte
}

func (v *values) next() (record, error) {
	for {
		head, err := v.text.Peek(1)
		if err != nil {
			return record{}, err
		}
		switch c := head[0]; {
		case c == '{':
			ahead, _ := v.text.Peek(1024) // shorter at the end of the file
			opening := page.Find(ahead)
			if opening == nil {
				return v.object(0)
			}
			v.line, v.inPage = v.line+bytes.Count(opening, []byte("\n")), true
			_, _ = v.text.Discard(len(opening))
		case c == ']' && v.inPage:
			v.inPage = false
			if _, err := v.object(2); err != nil { // the rest of the page
				return record{}, err
			}
		case strings.IndexByte(" \t\r\n,[]\x1a\x1e", c) >= 0:
			if c == '\n' {
				v.line++
			}
			_, _ = v.text.Discard(1)
		default:
			return v.stray()
		}
	}
}

// object reads until the brackets that are open have closed. If they never do,
// it stops before a "{" at the start of a line where no value can stand.
func (v *values) object(depth int) (record, error) {
	r := record{line: v.line}
	v.data = v.data[:0]
	var previous, significant byte
	for quoted, escaped := false, false; ; {
		c, err := v.text.ReadByte()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return r, err
		}
		if c == '{' && previous == '\n' && depth > 0 && strings.IndexByte("[,:", significant) < 0 {
			_ = v.text.UnreadByte() // cannot fail after ReadByte
			break
		}
		if len(v.data) <= schemas.MaxRecordBytes {
			v.data = append(v.data, c)
		}
		switch previous = c; {
		case c == '\n':
			v.line, quoted, escaped = v.line+1, false, false
		case escaped:
			escaped = false
		case quoted:
			quoted, escaped = c != '"', c == '\\'
		case c == '"':
			quoted = true
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
		if c > ' ' {
			significant = c
		}
		if depth == 0 {
			break
		}
	}
	r.data = v.data
	return r, nil
}

// stray passes on text between values, up to the next value or line.
func (v *values) stray() (record, error) {
	v.data = v.data[:0]
	for len(v.data) < 1024 {
		head, err := v.text.Peek(1)
		if err != nil || head[0] == '\n' || head[0] == '{' {
			break
		}
		v.data = append(v.data, head[0])
		_, _ = v.text.Discard(1)
	}
	if string(v.data) == "\ufeff" { // files joined with cat
		return v.next()
	}
	return record{line: v.line, data: v.data}, nil
}
