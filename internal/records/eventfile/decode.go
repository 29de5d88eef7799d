package eventfile

import (
	"context"
	"errors"
	"io"
	"iter"
	"os"
	"runtime"
	"sync"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/files/archive"
	"github.com/resetguard/resetguard/schemas"
)

// A chunk is cut at whichever of these it reaches first.
const (
	chunkBytes   = 256 << 10
	chunkRecords = 2048
)

// chunk is a run of records on its way through a decoder.
type chunk struct {
	file    *origin
	data    []byte
	records []span
	// last is set at the end of the file, and err if that came early.
	last bool
	err  error

	events  []schemas.Event
	notes   []note
	decoded chan struct{}
}

// origin is a file, or a member of one.
type origin struct {
	name string
	// place is that of the file among those given.
	place  int
	member bool
}

type span struct {
	line, end int
	fault     string
	legacy    bool
}

type note struct {
	line int
	ingest.Note
}

var legacyText = ingest.Note{Kind: ingest.Trimmed, Reason: "the text is not UTF-8 and was read as Windows-1252; if it is in another code page, save it as UTF-8"}

var chunks = sync.Pool{New: func() any { return &chunk{decoded: make(chan struct{}, 1)} }}

func (c *chunk) release() {
	*c = chunk{data: c.data[:0], records: c.records[:0], events: c.events[:0], decoded: c.decoded}
	chunks.Put(c)
}

// decodeAll decodes on every core but one, which is left to the reader of its events. It
// yields the chunks in file order. All reading is left to another goroutine, so that
// it ends with ctx even while a read is blocked.
func decodeAll(ctx context.Context, files []string, o Options) iter.Seq[*chunk] {
	return func(yield func(*chunk) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		workers := min(max(runtime.GOMAXPROCS(0)-1, 1), 8)
		// Whatever enters ordered fits in work, so sending there never blocks.
		ordered, work := make(chan *chunk, 2*workers), make(chan *chunk, 2*workers+2)
		go func() {
			defer close(ordered)
			defer close(work)
			cutFiles(ctx, files, o, func(c *chunk) bool {
				select {
				case ordered <- c:
					work <- c
					return true
				case <-ctx.Done():
					return false
				}
			})
		}()
		for range workers {
			go func() {
				for c := range work {
					// What a decoder remembers must not depend on which worker had the last chunk.
					decoder, _ := ingest.NewDecoder(o.Decoder) // Read has checked the options
					c.decode(decoder)
					c.decoded <- struct{}{}
				}
			}()
		}
		for {
			select {
			case <-ctx.Done():
				return
			case c := <-ordered:
				if c == nil {
					return
				} else if <-c.decoded; !yield(c) {
					return
				}
			}
		}
	}
}

// cutFiles leaves out files with no records, as a log just rotated is, unless there are no others.
func cutFiles(ctx context.Context, files []string, o Options, send func(*chunk) bool) {
	var empty *chunk
	var sent *origin
	for i := 0; i < len(files) && ctx.Err() == nil; i++ {
		cutFile(ctx, files[i], i, o, func(c *chunk) bool {
			if c.file != sent && len(c.records) == 0 && c.err == nil {
				empty = c
				return ctx.Err() == nil
			}
			sent = c.file
			return send(c)
		})
	}
	if sent == nil && empty != nil {
		send(empty)
	}
}

// cutFile sends the records of a file, or of each of its members, until send returns false.
func cutFile(ctx context.Context, path string, place int, o Options, send func(*chunk) bool) {
	cut := func(f archive.File) bool {
		file := &origin{name: nameOf(path) + f.Name, place: place, member: f.Name != ""}
		next, err := open(f)
		for {
			c, _ := chunks.Get().(*chunk)
			c.file, c.err = file, err
			last := err != nil || !c.fill(next)
			if c.last = last; !send(c) {
				return false
			} else if last {
				return true
			}
		}
	}
	source := o.Stdin
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			cut(archive.File{Err: errors.Unwrap(err)})
			return
		}
		defer f.Close()
		source = f
	}
	archive.Walk(ctx, source, archive.Options{Progress: o.Progress}, cut)
}

// fill reports whether the file goes on.
func (c *chunk) fill(next splitter) (more bool) {
	for len(c.data) < chunkBytes && len(c.records) < chunkRecords {
		r, err := next()
		if err != nil {
			if !errors.Is(err, io.EOF) {
				c.err = err
			}
			return false
		}
		c.data = append(c.data, r.data...)
		c.records = append(c.records, span{r.line, len(c.data), r.fault, r.legacy})
	}
	return true
}

func (c *chunk) decode(decoder *ingest.Decoder) {
	start := 0
	for _, r := range c.records {
		var notes []ingest.Note
		before := len(c.events)
		if r.fault != "" {
			notes = []ingest.Note{{Kind: ingest.Rejected, Reason: r.fault}}
		} else {
			c.events, notes = decoder.Decode(c.data[start:r.end], c.events)
		}
		if r.legacy && len(c.events) > before {
			c.notes = append(c.notes, note{r.line, legacyText})
		}
		for _, n := range notes {
			c.notes = append(c.notes, note{r.line, n})
		}
		start = r.end
	}
}
