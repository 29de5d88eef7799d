// Package eventfile reads events from files as people export them: JSON lines,
// arrays, API pages, tables or lines of text; plain, compressed or in archives; one
// file, a folder or standard input; oldest or newest first.
package eventfile

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/files/archive"
	"github.com/resetguard/resetguard/schemas"
)

// Options says how to read.
type Options struct {
	Decoder ingest.Options
	// Stdin is read for the path "-".
	Stdin io.Reader
	// Note hears of each record that did not simply yield an event.
	Note func(file string, line int, note ingest.Note)
	// Progress, if set, is written the bytes read from disk, from another goroutine.
	Progress io.Writer
	// Merge delivers the events of all files in one order of time. Without it a
	// file is sorted only if it starts out of order or is an archive.
	Merge bool
}

// Visit receives events in batches. It may keep a batch until it calls done.
type Visit func(events []schemas.Event, done func()) error

// List replaces each folder by the files below it but for our own reports, and returns
// their total size, or -1 if that cannot be known.
func List(paths []string) (files []string, size int64, err error) {
	sized := true
	for _, root := range paths {
		if root == "-" {
			files, sized = append(files, root), false
			continue
		}
		info, err := os.Stat(root)
		if err != nil {
			return nil, 0, err
		}
		if !info.IsDir() {
			files, size, sized = append(files, root), size+info.Size(), sized && info.Mode().IsRegular()
			continue
		}
		before := len(files)
		err = fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || name == "." {
				return err
			}
			path, hidden := filepath.Join(root, name), archive.Hidden(entry.Name())
			if hidden && entry.IsDir() {
				return fs.SkipDir
			} else if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && !hidden && !isReport(path) {
				files, size = append(files, path), size+info.Size()
			}
			return nil
		})
		if err != nil {
			return nil, 0, fmt.Errorf("%s: %w", root, err)
		} else if len(files) == before {
			return nil, 0, fmt.Errorf("%s: the folder holds no files", root)
		}
	}
	if !sized {
		size = -1
	}
	return files, size, nil
}

func isReport(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false // reading it will say why
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(f, 256))
	return bytes.HasPrefix(head, []byte("<")) && bytes.Contains(head, []byte(`<meta name="generator" content="resetguard">`))
}

// maxFaults is how many unreadable files are named.
const maxFaults = 100

// ErrNoEvents marks a file in which nothing could be read.
var ErrNoEvents = errors.New("no readable event")

// Read delivers the events of the files. A file that cannot be read to its end,
// or that holds no readable record, does not stop the others: its error is
// returned last.
func Read(ctx context.Context, files []string, o Options, visit Visit) error {
	if _, err := ingest.NewDecoder(o.Decoder); err != nil {
		return err
	}
	sorted := &sorter{visit: visit}
	defer sorted.close()
	var faults []error
	var file outcome
	place := 0
	for c := range decodeAll(ctx, files, o) {
		if c.file.place != place && !o.Merge {
			if err := sorted.drain(ctx); err != nil {
				return err
			}
		}
		if place = c.file.place; !file.begun && len(c.events) > 0 {
			sorted.begin(c.events, o.Merge || c.file.member)
		}
		if file.add(c, o); c.last {
			if fault := file.fault(c.err); fault != nil && len(faults) < maxFaults {
				faults = append(faults, fmt.Errorf("%s: %w", c.file.name, fault))
			} else if fault != nil {
				faults = append(faults[:maxFaults], errors.New("and more files like these"))
			}
			file = outcome{}
		}
		if err := sorted.add(c.events, c.release); err != nil {
			return err
		}
	}
	if err := sorted.drain(ctx); err != nil {
		return err
	}
	return errors.Join(faults...)
}

func nameOf(file string) string {
	if file == "-" {
		return "standard input"
	}
	return file
}

// outcome is what a file has yielded so far.
type outcome struct {
	begun, understood, legacy bool
	firstFault                string
}

// add passes on the chunk's notes.
func (f *outcome) add(c *chunk, o Options) {
	f.begun = f.begun || len(c.events) > 0
	for _, n := range c.notes {
		switch {
		case n.Note == legacyText && f.legacy:
			continue
		case n.Note == legacyText:
			f.legacy = true
		case n.Kind != ingest.Rejected:
			f.understood = true
		case f.firstFault == "":
			f.firstFault = fmt.Sprintf("line %d: %s", n.line, n.Reason)
		}
		o.Note(c.file.name, n.line, n.Note)
	}
}

// fault returns what is wrong with a file that ended with err.
func (f *outcome) fault(err error) error {
	if err == nil && !f.begun && !f.understood {
		return fmt.Errorf("%w: %s", ErrNoEvents, cmp.Or(f.firstFault, "it is empty, or only a header"))
	}
	return err
}
