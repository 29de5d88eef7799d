package auditlog

import (
	"bufio"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"sync"
)

// By is a kind of value that a [Finder] looks for.
type By string

// The stored index has the first four.
const (
	ByAccount By = "account"
	ByJTI     By = "jti"
	ByKey     By = "key"
	ByFinding By = "finding"
	// ByNetwork finds the events from a network, and the commands and findings about any that overlaps it.
	ByNetwork By = "network"
	ByDevice  By = "device"
	// ByDeviceStart finds the devices whose hashes share their first [DeviceStart] bytes with the value.
	ByDeviceStart By = "device-start"
	ByDomain      By = "domain"
	// ByMail takes the hash of an e-mail address, or of a name that matched no account.
	ByMail By = "mail"
	// ByReference takes a command's id or a held reset's reference.
	ByReference By = "reference"
)

// DeviceStart is the least of a device's hash that finds it.
const DeviceStart = 8

// reach is about how many entries one look goes through, or finds by the stored index.
const reach = 1 << 19

var indexed = map[By]byte{ByAccount: byAccount, ByJTI: byJTI, ByKey: byKey, ByFinding: byFinding}

// Finder counts and places entries without reading them, so that a page reads only its own.
// Since the stored index is part of the format, what that lacks is worked out
// from the latest entries and kept in memory. It is safe for concurrent use.
type Finder struct {
	dir   string
	reach uint64
	seed  maphash.Seed

	mu sync.Mutex
	// digests are those of the segments within reach, in the log of that id.
	log     string
	digests map[uint64]*digest
}

// NewFinder returns a finder in the log in dir, which need not exist yet.
func NewFinder(dir string) *Finder { return &Finder{dir: dir, reach: reach, seed: maphash.MakeSeed()} }

// Place is where an entry is.
type Place struct {
	segment uint64
	offset  uint32
}

// Found is the result of one look. It is not safe for concurrent use. Close it after use.
type Found struct {
	// Places has the last logged first.
	Places []Place
	// Earlier, unless it is 0, is the entry before which nothing was looked at.
	Earlier uint64

	log *Log
	// file holds the lines of the segment that was read last.
	file    *os.File
	segment uint64
	reader  *bufio.Reader
}

// Find looks at the latest entries, or at those before an [Found.Earlier]. Without a log it returns [ErrNoLog].
func (f *Finder) Find(by By, value string, before uint64) (*Found, error) {
	l, err := Read(f.dir)
	if err != nil {
		return nil, err
	}
	found, end := &Found{log: l}, l.Size
	if before > 0 {
		end = min(before, end)
	}
	field, stored := indexed[by]
	matches, err := f.matcher(by, value)
	if !stored && err != nil {
		return nil, err
	}
	segments := slices.DeleteFunc(slices.Clone(l.segments), func(s uint64) bool { return s >= end })
	for i, segment := range slices.Backward(segments) {
		var offsets []uint32
		if stored {
			offsets, err = (&search{terms: []term{{field, value}}}).candidates(l, segment)
		} else {
			offsets, err = f.offsets(l, segment, before == 0, matches)
		}
		if errors.Is(err, fs.ErrNotExist) && l.prunedSince(segment) {
			break
		} else if err != nil {
			return nil, err
		}
		for _, offset := range slices.Backward(offsets) {
			found.Places = append(found.Places, Place{segment, offset})
		}
		if i > 0 && (uint64(len(found.Places)) >= f.reach || !stored && end-segment >= f.reach) {
			found.Earlier = segment
			break
		}
	}
	return found, nil
}

// Warm reads what has been logged since the last look, so that the next need not.
func (f *Finder) Warm() {
	_, _ = f.Find(ByReference, "", 0) // that look will meet any error too
}

// Release frees the memory until the next look.
func (f *Finder) Release() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.digests = nil
}

// Entry reads the entry at one of the places.
func (f *Found) Entry(at Place) (e *Entry, err error) {
	if f.file == nil || f.segment != at.segment {
		f.Close()
		if f.file, err = os.Open(f.log.path(at.segment, linesFile)); err != nil {
			return nil, err
		}
		f.segment, f.reader = at.segment, bufio.NewReaderSize(nil, 2048)
	}
	f.reader.Reset(io.NewSectionReader(f.file, int64(at.offset), math.MaxUint32))
	line, err := readLine(f.reader)
	if err == nil {
		e, err = decodeEntry(line)
	}
	if err != nil {
		return nil, noEntry(f.file, int64(at.offset), err)
	}
	return e, nil
}

// Close releases the file that entries were read from.
func (f *Found) Close() {
	if f.file != nil {
		_ = f.file.Close() // it was only read
		f.file = nil
	}
}

func noEntry(lines *os.File, offset int64, cause error) error {
	return fmt.Errorf("%s has no entry at byte %d (%w); run \"resetguard audit verify\"", lines.Name(), offset, cause)
}
