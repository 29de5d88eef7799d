package textfile

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
)

// Lines reads text line by line in bounded memory. Lines end with LF, CRLF or,
// if the text starts out that way, CR alone.
type Lines struct {
	// Number is that of the line last returned, from 1.
	Number int

	r     *bufio.Reader
	end   byte
	limit int
	// long is the start of a line that did not fit r's buffer. The rest is unread if cut is set.
	long []byte
	cut  bool
}

// NewLines returns a reader that cuts a line longer than limit to limit+1 bytes.
func NewLines(r *bufio.Reader, limit int) *Lines {
	l := &Lines{r: r, end: '\n', limit: limit}
	if head := Head(r); bytes.Count(head, []byte("\r")) > 0 && bytes.Count(bytes.TrimRight(head, "\r\n"), []byte("\n")) == 0 {
		l.end = '\r'
	}
	return l
}

// Head returns the start of r's text without consuming it.
func Head(r *bufio.Reader) []byte {
	head, _ := r.Peek(r.Size()) // an error comes again when the text is read
	return head
}

// Next returns the next line without its end, valid until the next call, or io.EOF.
func (l *Lines) Next() ([]byte, error) {
	for l.cut {
		if _, err := l.slice(); err != nil {
			return nil, err
		}
	}
	line, err := l.slice()
	if l.cut {
		for l.long = append(l.long[:0], line...); l.cut && len(l.long) < l.limit+3; l.long = append(l.long, line...) {
			line, err = l.slice()
		}
		line = l.long
	}
	if err != nil && (len(line) == 0 || !errors.Is(err, io.EOF)) {
		return nil, err
	}
	l.Number++
	for len(line) > 0 && (line[len(line)-1] == '\n' || line[len(line)-1] == '\r' || line[len(line)-1] == 0x1a) {
		line = line[:len(line)-1]
	}
	return line[:min(len(line), l.limit+1)], nil
}

// Spent reports whether no line is left.
func (l *Lines) Spent() bool {
	_, err := l.r.Peek(1)
	return err != nil
}

// slice reads to the end of the line or of the buffer.
func (l *Lines) slice() ([]byte, error) {
	part, err := l.r.ReadSlice(l.end)
	if l.cut = errors.Is(err, bufio.ErrBufferFull); l.cut {
		err = nil
	}
	return part, err
}

// Whole reads all of the line last returned, which must have been cut to the limit.
func (l *Lines) Whole() io.Reader { return &wholeLine{lines: l, part: l.long} }

type wholeLine struct {
	lines *Lines
	part  []byte
	err   error
}

func (w *wholeLine) Read(p []byte) (int, error) {
	if len(w.part) == 0 && w.lines.cut {
		w.part, w.err = w.lines.slice()
	} else if len(w.part) == 0 {
		return 0, cmp.Or(w.err, io.EOF)
	}
	n := copy(p, w.part)
	w.part = w.part[n:]
	return n, nil
}
