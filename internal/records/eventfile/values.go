package eventfile

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/schemas"
)

// maxLists is how many pages may be open, one inside another.
const maxLists = 4

// values splits pretty-printed or concatenated objects, and steps inside arrays
// and pages so that those may be of any size.
type values struct {
	text io.Reader
	line int
	// ahead has been read and not consumed. It lies in buffer; err is what comes after it.
	ahead, buffer []byte
	err           error

	lists []list
	row   []byte
}

// have reads until n bytes are ahead, and reports whether the text has so many.
func (v *values) have(n int) bool {
	for len(v.ahead) < n && v.err == nil {
		if len(v.ahead) == cap(v.ahead) {
			if size := 2*len(v.ahead) + 32<<10; len(v.buffer) < size {
				v.buffer = make([]byte, size)
			}
			v.ahead = v.buffer[:copy(v.buffer, v.ahead)]
		}
		var read int
		read, v.err = v.text.Read(v.ahead[len(v.ahead):cap(v.ahead)])
		v.ahead = v.ahead[:len(v.ahead)+read]
	}
	return len(v.ahead) >= n
}

// take consumes n bytes, which stay valid until more is read.
func (v *values) take(n int) record {
	r := record{line: v.line, data: v.ahead[:n]}
	v.ahead, v.line = v.ahead[n:], v.line+bytes.Count(r.data, []byte("\n"))
	return r
}

// fieldList opens a result of CloudWatch Logs Insights, which is an array and yet one record.
var fieldList = regexp.MustCompile(`^\[\s*\{\s*"field"\s*:`)

func (v *values) next() (record, error) {
	for v.have(1) {
		switch c, inPage := v.ahead[0], len(v.lists) > 0; {
		case c == '{', c == '"' && inPage, c == '[' && (inPage || v.opensFieldList()):
			if r, ok := v.value(); ok {
				return r, nil
			}
		case c == ']' && inPage:
			v.skip(&brackets{depth: v.lists[len(v.lists)-1].depth})
			v.lists = v.lists[:len(v.lists)-1]
		case strings.IndexByte(" \t\r\n,[]\x1a\x1e", c) >= 0:
			v.take(1)
		case c == mark[0] && v.have(len(mark)) && bytes.HasPrefix(v.ahead, []byte(mark)): // files joined with cat
			v.take(len(mark))
		default:
			return v.stray(inPage), nil
		}
	}
	if len(v.lists) > 0 && errors.Is(v.err, io.EOF) {
		v.lists = nil
		return record{line: v.line, fault: "the page ends before its list does"}, nil
	}
	return record{}, v.err
}

func (v *values) opensFieldList() bool {
	v.have(128)
	return fieldList.Match(v.ahead[:min(len(v.ahead), 128)])
}

// value returns the value that is ahead, unless that is a page, which it enters.
func (v *values) value() (r record, ok bool) {
	var b brackets
	n := b.scan(v.ahead)
	for !b.ended && n <= schemas.MaxRecordBytes && v.have(n+1) {
		n += b.scan(v.ahead[n:])
	}
	large := n > schemas.MaxRecordBytes
	if v.ahead[0] == '{' && len(v.lists) < maxLists {
		if l, start := findList(v.ahead[:n], large || b.depth > 0); start > 0 {
			v.take(start)
			v.lists = append(v.lists, l)
			return r, false
		}
	}
	switch r = v.take(n); {
	case large:
		v.skip(&b)
		r.data, r.fault = nil, "the record is larger than the limit of 1 MiB"
	case b.depth > 0 && !b.ended:
		v.lists = nil // the record's own fault tells of the cut
	case r.data[0] == '[' && len(v.lists) > 0 && v.lists[len(v.lists)-1].columns != nil:
		v.row, r.fault = appendRow(v.row[:0], v.lists[len(v.lists)-1].columns, r.data)
		r.data = v.row
	}
	return r, true
}

// skip consumes the rest of a value.
func (v *values) skip(b *brackets) {
	for !b.ended && v.have(1) {
		v.take(b.scan(v.ahead))
	}
}

// stray passes on text between values, up to the next value or line.
func (v *values) stray(inPage bool) record {
	ends := []byte("\n{")
	if inPage {
		ends = []byte("\n{[]\"")
	}
	n := 1
	for n < 1024 && v.have(n+1) && !slices.Contains(ends, v.ahead[n]) {
		n++
	}
	return v.take(n)
}

// brackets follows a value to its end, where the brackets that are open have closed.
// If they never do, it ends before a "{" at the start of a line where no value can stand.
type brackets struct {
	depth                  int
	quoted, escaped, ended bool
	previous, significant  byte
}

// scan returns how much of data belongs to the value.
func (b *brackets) scan(data []byte) int {
	for i, c := range data {
		if c == '{' && b.previous == '\n' && b.depth > 0 && strings.IndexByte("[,:", b.significant) < 0 {
			b.ended = true
			return i
		}
		switch b.previous = c; {
		case c == '\n':
			b.quoted, b.escaped = false, false
		case b.escaped:
			b.escaped = false
		case b.quoted:
			b.quoted, b.escaped = c != '"', c == '\\'
		case c == '"':
			b.quoted = true
		case c == '{' || c == '[':
			b.depth++
		case c == '}' || c == ']':
			b.depth--
		}
		if c > ' ' {
			b.significant = c
		}
		if b.depth == 0 && !b.quoted {
			b.ended = true
			return i + 1
		}
	}
	return len(data)
}
