package eventfile

import (
	"bytes"
	"regexp"
	"slices"

	"github.com/resetguard/resetguard/schemas"
)

// A container runtime writes a long line in pieces. These match a line up to its text, or from the end of it.
var (
	criStart   = regexp.MustCompile(`^\d{4}-\d\d-\d\dT\S+ std(out|err) ([PF]) `)
	dockerEnd  = regexp.MustCompile(`^","stream":"std(out|err)"`)
	dockerOpen = []byte(`{"log":"`)
)

// dockerPiece is the size at which Docker cuts a line.
const dockerPiece = 16 << 10

// piece is a line of a container's log. Its text lies between start and end.
type piece struct {
	stream, start, end int
	last               bool
}

// pieceOf reports false for any other line. Unless awaited, it may do so for a line that is whole.
func pieceOf(line []byte, awaited bool) (p piece, ok bool) {
	var at []int
	switch {
	case (awaited || len(line) > dockerPiece) && bytes.HasPrefix(line, dockerOpen):
		p.start, p.end = len(dockerOpen), bytes.LastIndex(line, []byte(`","stream":"`))
		if p.end < p.start {
			return p, false
		}
		text, newline := bytes.CutSuffix(line[p.start:p.end], []byte(`\n`))
		escapes := len(text) - len(bytes.TrimRight(text, `\`))
		p.last, line = newline && escapes%2 == 0 || p.end-p.start < dockerPiece, line[p.end:]
		at = dockerEnd.FindSubmatchIndex(line)
	case line[0] != '{' && (awaited || bytes.Contains(line[:min(len(line), 48)], []byte(" P "))):
		if at = criStart.FindSubmatchIndex(line); at != nil {
			p.start, p.end, p.last = at[1], len(line), line[at[4]] == 'F'
		}
	}
	if at != nil && line[at[2]] == 'e' {
		p.stream = 1
	}
	return p, at != nil
}

// joinPieces gives each line that was split as the runtime would have written it whole.
func joinPieces(next splitter) splitter {
	var held [2]record // the text so far, by stream
	return func() (record, error) {
		for {
			r, err := next()
			waiting := slices.IndexFunc(held[:], func(r record) bool { return r.line > 0 })
			if err != nil && waiting >= 0 {
				r, held[waiting] = record{line: held[waiting].line, fault: "the log ends in the middle of a line that the runtime has split"}, record{}
				return r, nil
			} else if err != nil || len(r.data) == 0 {
				return r, err
			}
			p, ok := pieceOf(r.data, waiting >= 0)
			h := &held[p.stream]
			if !ok || p.last && h.line == 0 {
				return r, nil
			} else if h.line == 0 {
				h.line = r.line
			}
			if len(h.data) <= schemas.MaxRecordBytes {
				h.data = append(h.data, r.data[p.start:p.end]...)
			}
			if p.last {
				r, *h = record{line: h.line, data: slices.Concat(r.data[:p.start], h.data, r.data[p.end:])}, record{}
				return r, nil
			}
		}
	}
}
