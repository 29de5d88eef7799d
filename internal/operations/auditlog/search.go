package auditlog

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/requester/address"
)

// Query selects the entries that match all of its fields that are set.
type Query struct {
	// JTI, Account, KeyID and Finding match an entry that names the value
	// anywhere. Address also matches a command or finding about a network around it.
	JTI, Account, Address, KeyID, Finding string
	// Kind is one of the kinds of entry.
	Kind string
	// From and Until bound Entry.Time. Until itself is left out.
	From, Until time.Time
	// Limit, if set, turns the order to newest first and stops after so many.
	Limit int
}

// Search visits the committed entries that match, in the log's order, until visit
// fails. It reads the index, and only the entries that the index points at. It
// checks no proof: that is for [Log.Verify]. Without a log it returns [ErrNoLog].
func Search(dir string, q Query, visit func(*Entry) error) error {
	l, err := Read(dir)
	if err != nil {
		return err
	}
	defer l.Close()
	return l.Search(q, func(e *Entry, _ []byte) error { return visit(e) })
}

// Search is [Search] at the log's checkpoint. It also gives each entry's line,
// which is valid during the call.
func (l *Log) Search(q Query, visit func(*Entry, []byte) error) error {
	s, err := newSearch(q)
	if err != nil {
		return err
	}
	return s.run(l, visit)
}

// Matcher returns a function that tells whether the query selects an entry.
func (q Query) Matcher() (func(*Entry) bool, error) {
	s, err := newSearch(q)
	if err != nil {
		return nil, err
	}
	return s.matches, nil
}

type search struct {
	Query
	// terms has the most telling first.
	terms []term
	ip    netip.Addr
	found int
	// read counts the entries that were decoded.
	read int
}

func newSearch(q Query) (*search, error) {
	s := &search{Query: q}
	if q.Address != "" {
		var err error
		if s.ip, err = address.ParseIP(q.Address); err != nil {
			return nil, fmt.Errorf("%.60q is not an IP address", q.Address)
		}
		q.Address = s.ip.String()
	}
	switch q.Kind {
	case KindEvent:
		q.Kind = "" // nearly every entry is one, so the index does not say
	case "", KindFinding, KindCommand, KindActivity, KindNotice:
	default:
		return nil, fmt.Errorf("the kind %.60q is not event, finding, command, activity or notice", q.Kind)
	}
	s.terms = slices.DeleteFunc([]term{
		{byJTI, q.JTI}, {byAccount, q.Account}, {byFinding, q.Finding}, {byAddress, q.Address}, {byKind, q.Kind}, {byKey, q.KeyID},
	}, func(t term) bool { return t.value == "" })
	return s, nil
}

func (s *search) done() bool { return s.Limit > 0 && s.found >= s.Limit }

func (s *search) run(l *Log, visit func(*Entry, []byte) error) error {
	segments := slices.Clone(l.segments)
	if s.Limit > 0 {
		slices.Reverse(segments)
	}
	for _, segment := range segments {
		offsets, err := s.candidates(l, segment)
		var lines *os.File
		if err == nil && len(offsets) > 0 {
			lines, err = os.Open(l.path(segment, linesFile))
		}
		if errors.Is(err, fs.ErrNotExist) && l.prunedSince(segment) {
			continue
		}
		if lines != nil {
			err = s.fetch(lines, offsets, visit)
			_ = lines.Close() // it was only read
		}
		if err != nil || s.done() {
			return err
		}
	}
	return nil
}

func (l *Log) prunedSince(segment uint64) bool {
	now, err := Read(l.dir)
	return err == nil && now.First > segment
}

// candidates returns the offsets that the index lists under both the first term
// and the span of time, in the order to visit them.
func (s *search) candidates(l *Log, segment uint64) ([]uint32, error) {
	x, err := l.openIndex(segment)
	if err != nil {
		return nil, err
	}
	defer x.file.Close()
	list := func(spans ...span) ([]uint32, error) {
		var offsets []uint32
		err := x.each(spans, func(p posting) bool {
			offsets = append(offsets, p.offset)
			return true
		})
		slices.Sort(offsets)
		return slices.Compact(offsets), err
	}
	times := span{timeKey(s.From), firstIDKey - 1}
	if !s.Until.IsZero() {
		times.high = timeKey(s.Until)
	}
	spans := []span{times}
	if len(s.terms) > 0 {
		spans = []span{{s.terms[0].key(), s.terms[0].key()}}
		if s.terms[0].field == byAddress {
			spans = append(spans, span{anyNetwork.key(), anyNetwork.key()})
		}
	}
	offsets, err := list(spans...)
	// For a few entries, reading them costs less than listing a long span of time.
	if bounded := !s.From.IsZero() || !s.Until.IsZero(); err == nil && bounded && len(s.terms) > 0 && len(offsets) > 100 {
		var timely []uint32
		timely, err = list(times)
		offsets = slices.DeleteFunc(offsets, func(offset uint32) bool {
			_, found := slices.BinarySearch(timely, offset)
			return !found
		})
	}
	if s.Limit > 0 {
		slices.Reverse(offsets)
	}
	return offsets, err
}

func (s *search) fetch(lines *os.File, offsets []uint32, visit func(*Entry, []byte) error) error {
	reader := bufio.NewReaderSize(nil, 2048)
	for _, offset := range offsets {
		reader.Reset(io.NewSectionReader(lines, int64(offset), math.MaxUint32))
		line, err := readLine(reader)
		var e *Entry
		if err == nil {
			e, err = decodeEntry(line)
		}
		if err != nil {
			return noEntry(lines, int64(offset), err)
		}
		if s.read++; !s.matches(e) {
			continue
		}
		s.found++
		if err := visit(e, line); err != nil || s.done() {
			return err
		}
	}
	return nil
}

func (s *search) matches(e *Entry) bool {
	if s.Kind != "" && e.Kind != s.Kind || !s.From.IsZero() && e.Time.Before(s.From) || !s.Until.IsZero() && !e.Time.Before(s.Until) {
		return false
	}
	return !slices.ContainsFunc(s.terms, func(wanted term) bool { return !s.has(e, wanted) })
}

func (s *search) has(e *Entry, wanted term) bool {
	for t := range e.terms() {
		if t == wanted {
			return true
		}
	}
	return wanted.field == byAddress && slices.ContainsFunc(e.networks(), func(n netip.Prefix) bool { return n.Contains(s.ip) })
}
