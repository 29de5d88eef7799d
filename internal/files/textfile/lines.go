package textfile

import (
	"bufio"
	"bytes"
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
	long  []byte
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
	line, err := l.r.ReadSlice(l.end)
	if errors.Is(err, bufio.ErrBufferFull) {
		l.long = append(l.long[:0], line...)
		for errors.Is(err, bufio.ErrBufferFull) {
			line, err = l.r.ReadSlice(l.end)
			l.long = append(l.long, line[:min(len(line), max(l.limit+3-len(l.long), 0))]...)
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
