package eventfile

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"unicode/utf8"

	"github.com/resetguard/resetguard/internal/files/archive"
	"github.com/resetguard/resetguard/internal/files/table"
	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/schemas"
)

// record is a piece of a file for the decoder, or a fault in place of one.
type record struct {
	line  int
	data  []byte
	fault string
	// legacy is set if data was not UTF-8.
	legacy bool
}

// mark is the byte-order mark.
const mark = "\ufeff"

// splitter returns a file's next record, valid until the next call, or io.EOF.
type splitter func() (record, error)

var (
	// firstJSON finds the first line that starts an object, or an array of them.
	firstJSON = regexp.MustCompile(`(?:^|[\r\n])[ \t]*(\{|\[\s*[\[{\]])`)
	// serverLog matches a line of a log in plain text, where a brace starts nothing.
	serverLog = regexp.MustCompile(`(?:INFO|WARN|DEBUG|ERROR) +\[`)
	// oneALine matches text whose first object ends on its line, or whose next line starts another.
	oneALine = regexp.MustCompile(`^\{[^\r\n]*(?:\}[ \t]*[\r\n]|[\r\n]+\{)`)
)

// maxKeyedGrowth allows for the header being repeated in each row.
const maxKeyedGrowth = 8

// Records calls visit for each record of data in any of the forms that [Read] takes, which may be or expand
// to maxBytes. The record is valid during the call. A fault is given in place of one that cannot be cut
// out. Records stops at the first error, also visit's.
func Records(ctx context.Context, data io.Reader, maxBytes int64, visit func(line int, record []byte, fault string) error) (err error) {
	var size int64
	archive.Walk(ctx, data, archive.Options{MaxBytes: maxBytes}, func(f archive.File) bool {
		var next splitter
		for next, err = open(f); err == nil; {
			var r record
			r, err = next()
			if size += int64(len(r.data)); maxBytes > 0 && size > maxKeyedGrowth*maxBytes {
				err = fmt.Errorf("its rows, each with the names of its columns, are longer than the limit of %d KiB", maxKeyedGrowth*maxBytes>>10)
			} else if err == nil {
				err = visit(r.line, r.data, r.fault)
			}
		}
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return err == nil
	})
	return err
}

// open returns the splitter for a file, which gives its records as UTF-8.
func open(f archive.File) (splitter, error) {
	if form, ok := errors.AsType[archive.FormError](f.Err); ok {
		return nil, fmt.Errorf("%w: it looks like %w", ErrNoEvents, form)
	} else if f.Err != nil {
		return nil, f.Err
	}
	text, err := textfile.Decode(f.Data)
	if err != nil {
		return nil, err
	} else if looks := textfile.Foreign(textfile.Head(text)); looks != "" {
		return nil, fmt.Errorf("%w: it looks like %s", ErrNoEvents, looks)
	}
	next := split(text)
	return func() (record, error) {
		r, err := next()
		// Schema Registry's framing starts with a zero byte, and is not text.
		if r.legacy = !utf8.Valid(r.data) && r.data[0] != 0; r.legacy {
			r.data = textfile.FromWindows1252(r.data)
		}
		return r, err
	}, nil
}

// split picks the splitter that fits the start of the text.
func split(text *bufio.Reader) splitter {
	if rows := table.Find(text, isHeader); rows != nil {
		return splitRows(rows)
	}
	head := textfile.Head(text)
	if at := firstJSON.FindSubmatchIndex(head[:min(len(head), 4096)]); at != nil && !serverLog.Match(head[:at[2]]) {
		start := head[at[2]:]
		line, _, _ := bytes.Cut(start, []byte("\n"))
		if _, list := findList(line, false); list > 0 || !oneALine.Match(start) && !bytes.HasPrefix(start, dockerOpen) {
			return (&values{text: text, line: 1}).next
		}
	}
	return joinPieces(splitLines(textfile.NewLines(text, schemas.MaxRecordBytes)))
}

// splitLines gives each line that is not blank. One too long for a record may be a page, or an array.
func splitLines(lines *textfile.Lines) splitter {
	var long *values
	return func() (record, error) {
		for {
			if long != nil {
				if r, err := long.next(); !errors.Is(err, io.EOF) {
					return r, err
				}
				long = nil
			}
			line, err := lines.Next()
			if len(line) > schemas.MaxRecordBytes && firstJSON.Match(line[:64]) {
				long = &values{text: lines.Whole(), line: lines.Number}
			} else if err != nil || len(bytes.TrimSpace(bytes.TrimPrefix(line, []byte(mark)))) > 0 {
				return record{line: lines.Number, data: line}, err
			}
		}
	}
}
