package archive

import (
	"archive/zip"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

const (
	// A zip is read from its end. One that is not a file of its own is kept in memory
	// up to zipInMemory, and in a temporary file up to zipOnDisk.
	zipInMemory = 8 << 20
	zipOnDisk   = 4 << 30
	// maxIndexBytes bounds the list of members, which the library holds in memory.
	maxIndexBytes = 32 << 20
)

func (w *walker) openZip(name string, data io.Reader, depth int) error {
	if f, ok := w.source.(*os.File); ok && depth == 0 {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			w.bytes[0] = info.Size()
			return w.openMembers(name, &zipSource{ReaderAt: f, progress: w.Progress}, info.Size(), depth)
		}
	}
	start, err := io.ReadAll(io.LimitReader(data, zipInMemory+1))
	if err != nil {
		return err
	} else if len(start) <= zipInMemory {
		return w.openMembers(name, &zipSource{ReaderAt: bytes.NewReader(start)}, int64(len(start)), depth)
	}
	f, err := os.CreateTemp("", "resetguard-zip-")
	if err != nil {
		return fmt.Errorf("keep the zip in a temporary file (TMPDIR says where): %w", err)
	}
	if os.Remove(f.Name()) != nil { // where it can go at once, no way of ending leaves it behind
		defer os.Remove(f.Name())
	}
	defer f.Close()
	size, err := io.Copy(f, io.LimitReader(io.MultiReader(bytes.NewReader(start), data), zipOnDisk+1))
	if err != nil {
		return err
	} else if size > zipOnDisk {
		return errors.New("a zip of over 4 GiB is read only as a file of its own; save it as one")
	}
	return w.openMembers(name, &zipSource{ReaderAt: f}, size, depth)
}

// zipSource bounds what is read before the members are.
type zipSource struct {
	io.ReaderAt
	progress io.Writer
	indexed  bool
	read     int
}

func (z *zipSource) ReadAt(p []byte, at int64) (int, error) {
	if !z.indexed {
		if z.read += len(p); z.read > maxIndexBytes {
			return 0, errMembers
		}
	}
	n, err := z.ReaderAt.ReadAt(p, at)
	if z.indexed && z.progress != nil {
		_, _ = z.progress.Write(p[:n]) // only a display
	}
	return n, err
}

func (w *walker) openMembers(name string, source *zipSource, size int64, depth int) error {
	index, err := zip.NewReader(source, size)
	switch source.indexed = true; {
	case errors.Is(err, errMembers), err == nil && len(index.File) > maxMembers:
		return errMembers
	case err != nil:
		return FormError("a zip archive that is damaged or cut short; export it again")
	case slices.ContainsFunc(index.File, func(f *zip.File) bool { return f.Name == "[Content_Types].xml" || f.Name == "META-INF/manifest.xml" }):
		return FormError("a spreadsheet (xlsx, ods) or an office document; export it as CSV")
	}
	const methodBzip2 = 12
	index.RegisterDecompressor(methodBzip2, func(r io.Reader) io.ReadCloser { return io.NopCloser(bzip2.NewReader(r)) })
	var outcome error = errEmpty
	for _, entry := range index.File {
		inner, err := w.member(name, entry.Name, entry.Mode().IsRegular() && !strings.HasSuffix(entry.Name, `\`))
		if err != nil || w.over {
			return err
		} else if inner != "" {
			outcome = nil
			w.fail(inner, w.openMember(inner, entry, depth))
		}
	}
	return outcome
}

func (w *walker) openMember(name string, entry *zip.File, depth int) error {
	if entry.Flags&1 != 0 {
		return FormError("encrypted data; unpack the zip with its password first")
	}
	data, err := entry.Open()
	if errors.Is(err, zip.ErrAlgorithm) {
		return FormError("data packed by a rare method, such as Deflate64 or LZMA; unpack the zip first")
	} else if err != nil {
		return err
	}
	defer data.Close()
	w.open(name, data, depth+1)
	return nil
}
