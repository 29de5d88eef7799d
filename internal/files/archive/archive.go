// Package archive finds the files in compressed data and archives: gzip, bzip2,
// zstd, zip and tar, one inside another. It tells them by their content.
package archive

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/resetguard/resetguard/internal/files/textfile"
)

const (
	// maxDepth is how many layers may lie around a file. A tar.gz is two.
	maxDepth   = 6
	maxMembers = 100_000
	// Data may expand to freeBytes, and maxRatio times its size beyond that. A gzipped log cannot reach the ratio.
	freeBytes = 64 << 20
	maxRatio  = 2000
	// lineBytes is the least that a line counts for in that, since tiny ones are slow to read.
	lineBytes = 32
	// maxWindow is the most memory that zstd data may ask for, as in the zstd program.
	maxWindow = 128 << 20
)

// File is what lies under the last layer.
type File struct {
	// Name is "" for the data itself, "/member" for a member of an archive, "/inner.zip/member" and so on.
	Name string
	// Data is valid during the visit. It is nil if Err is set.
	Data io.Reader
	// Err says why the file, or the rest of the archive of that name, cannot be read.
	Err error
}

// FormError is the Err of a file that cannot be opened at all. It names the form, and the next step.
type FormError string

func (e FormError) Error() string { return string(e) }

// Options says how to walk.
type Options struct {
	// MaxBytes, if set, is the most that the data may be or expand to.
	MaxBytes int64
	// Progress, if set, is written the bytes read from the source.
	Progress io.Writer
}

// Walk visits each file in the source until visit returns false. Damage costs only the
// member that has it. Passing a limit, or the end of ctx, ends the walk after one error.
func Walk(ctx context.Context, source io.Reader, o Options, visit func(File) bool) {
	w := &walker{ctx: ctx, Options: o, visit: visit, source: source}
	if o.Progress != nil {
		source = io.TeeReader(source, o.Progress)
	}
	w.open("", source, 0)
}

type walker struct {
	Options
	ctx    context.Context
	visit  func(File) bool
	source io.Reader

	// bytes counts what each layer has yielded, the source first, and then what the files have.
	bytes   [maxDepth + 2]int64
	lines   int64
	members int
	// halt is what ends the walk; over is set once it has ended.
	halt error
	over bool
}

// meter enforces the limits on one stream. Its error stays, so that peeking cannot lose it.
type meter struct {
	*walker
	r     io.Reader
	count *int64
	err   error
}

func (m *meter) Read(p []byte) (n int, err error) {
	if m.err != nil {
		return 0, m.err
	}
	n, m.err = m.r.Read(p)
	if m.count == &m.bytes[maxDepth+1] {
		m.lines += int64(bytes.Count(p[:n], []byte("\n")))
	}
	switch *m.count += int64(n); {
	case m.halt != nil:
	case m.ctx.Err() != nil:
		m.halt = m.ctx.Err()
	case m.MaxBytes > 0 && *m.count > m.MaxBytes:
		m.halt = fmt.Errorf("longer than the limit of %d KiB", m.MaxBytes>>10)
	case max(*m.count, m.lines*lineBytes) > freeBytes+maxRatio*m.bytes[0]:
		m.halt = fmt.Errorf("it expands to over %d times its size; if you trust it, unpack it first", maxRatio)
	}
	if m.halt != nil {
		n, m.err = 0, m.halt
	} else if errors.Is(m.err, io.ErrUnexpectedEOF) {
		m.err = errCut
	}
	return n, m.err
}

var (
	errCut = errors.New("the data ends too early; what came before was read")

	bzip2Start = regexp.MustCompile(`^BZh[1-9](?:1AY&SY|\x17rE8P)`)
)

// open takes off one layer. It is the only way down, and refuses to pass maxDepth.
func (w *walker) open(name string, r io.Reader, depth int) {
	if depth > maxDepth {
		w.halt = fmt.Errorf("packed in more than %d layers; unpack it first", maxDepth)
		w.fail(name, w.halt)
		return
	}
	data := bufio.NewReader(&meter{walker: w, r: r, count: &w.bytes[depth]})
	head, _ := data.Peek(262) // an error comes again when the data is read
	switch {
	case len(head) == 262 && string(head[257:]) == "ustar" && bytes.IndexByte(head[:257], 0) >= 0:
		w.fail(name, w.openTar(name, tar.NewReader(data), depth))
	case bytes.HasPrefix(head, []byte("PK\x03\x04")), bytes.HasPrefix(head, []byte("PK\x05\x06")):
		w.fail(name, w.openZip(name, data, depth))
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		if inner, err := gzip.NewReader(data); err != nil {
			w.fail(name, fmt.Errorf("damaged gzip data: %w", err))
		} else {
			w.open(name, inner, depth+1)
		}
	case bzip2Start.Match(head):
		w.open(name, bzip2.NewReader(data), depth+1)
	case bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")), bytes.HasPrefix(head, []byte("\x50\x2a\x4d\x18")):
		window := int64(maxWindow)
		if w.MaxBytes > 0 {
			window = min(window, w.MaxBytes)
		}
		inner, err := zstd.NewReader(data, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(uint64(window)))
		if w.fail(name, err); err == nil {
			defer inner.Close()
			w.open(name, inner, depth+1)
		}
	default:
		w.deliver(File{Name: name, Data: &meter{walker: w, r: data, count: &w.bytes[maxDepth+1]}})
	}
}

func (w *walker) deliver(f File) {
	w.over = w.over || !w.visit(f) || w.halt != nil
}

// fail reports err, if there is one.
func (w *walker) fail(name string, err error) {
	if err != nil {
		w.deliver(File{Name: name, Err: err})
	}
}

var (
	errEmpty   = FormError("an archive that holds no files")
	errMembers = errors.New("more than 100,000 members; unpack it and name the folder")
)

// member counts an entry of an archive, and returns its name, or "" if it is not to be read.
func (w *walker) member(archive, entry string, regular bool) (string, error) {
	if w.members++; w.members > maxMembers {
		w.halt = errMembers
		return "", w.halt
	}
	entry = path.Clean("/" + strings.ReplaceAll(entry, `\`, "/"))
	if !regular || slices.ContainsFunc(strings.Split(entry, "/"), Hidden) {
		return "", nil
	}
	return archive + textfile.Printable(entry[:min(len(entry), 1024)]), nil
}

// Hidden reports whether a file or folder of that name is one that people do not see.
func Hidden(name string) bool {
	return strings.HasPrefix(name, ".") || name == "__MACOSX" || name == "Thumbs.db" || name == "desktop.ini"
}

func (w *walker) openTar(name string, entries *tar.Reader, depth int) error {
	var outcome error = errEmpty
	for !w.over {
		entry, err := entries.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return errCut
		} else if err != nil {
			return err
		}
		if inner, err := w.member(name, entry.Name, entry.Typeflag == tar.TypeReg || entry.Typeflag == tar.TypeGNUSparse); err != nil {
			return err
		} else if inner != "" {
			outcome = nil
			w.open(inner, entries, depth+1)
		}
	}
	return outcome
}
