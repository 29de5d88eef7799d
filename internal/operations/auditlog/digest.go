package auditlog

import (
	"bufio"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/netip"
	"os"
	"slices"

	"github.com/segmentio/encoding/json"

	"github.com/resetguard/resetguard/internal/requester/address"
	"github.com/resetguard/resetguard/schemas"
)

// digest is the rows of a segment's first bytes.
type digest struct {
	rows  []row
	bytes int64
}

// row is some of what an entry names, with hashes for texts. It has no pointer for the collector to follow.
type row struct {
	ip                                           [16]byte
	device, deviceStart, domain, mail, reference uint64
	offset                                       uint32
	// bits is the length of the network at ip, as IPv6.
	bits       uint8
	hasNetwork bool
}

// named is a row before it is hashed. Its tags are those of an event.
type named struct {
	IP         netip.Addr `json:"ip"`
	Device     string     `json:"device_hash"`
	Domain     string     `json:"email_domain"`
	Mail       string     `json:"email_hash"`
	Identifier string     `json:"identifier"`
	Reference  string     `json:"review"`
	network    netip.Prefix
}

func (f *Finder) hash(text string) uint64 {
	if text == "" {
		return 0
	}
	return maphash.String(f.seed, text) | 1
}

func (f *Finder) rowOf(n named, offset int64) row {
	if n.IP.IsValid() {
		n.network = netip.PrefixFrom(n.IP, n.IP.BitLen())
	}
	return row{
		ip: n.network.Addr().As16(), bits: uint8(n.network.Bits() + 128 - n.network.Addr().BitLen()), hasNetwork: n.network.IsValid(),
		device: f.hash(n.Device), deviceStart: f.hash(n.Device[:min(len(n.Device), DeviceStart)]),
		domain: f.hash(n.Domain), mail: f.hash(n.Mail), reference: f.hash(n.Reference), offset: uint32(offset),
	}
}

func (r *row) network() netip.Prefix {
	ip := netip.AddrFrom16(r.ip).Unmap()
	return netip.PrefixFrom(ip, int(r.bits)-128+ip.BitLen())
}

func (f *Finder) matcher(by By, value string) (func(*row) bool, error) {
	hash := f.hash(value) | 1
	switch by {
	case ByNetwork:
		network, err := address.ParseNetwork(value)
		return func(r *row) bool { return r.hasNetwork && network.Overlaps(r.network()) }, err
	case ByDevice:
		return func(r *row) bool { return r.device == hash }, nil
	case ByDeviceStart:
		hash = f.hash(value[:min(len(value), DeviceStart)]) | 1
		return func(r *row) bool { return r.deviceStart == hash }, nil
	case ByDomain:
		return func(r *row) bool { return r.domain == hash }, nil
	case ByMail:
		return func(r *row) bool { return r.mail == hash }, nil
	case ByReference:
		return func(r *row) bool { return r.reference == hash }, nil
	}
	return nil, fmt.Errorf("entries cannot be found by %.60q", by)
}

// offsets returns those of a segment's entries that have a matching row, in order.
func (f *Finder) offsets(l *Log, segment uint64, keep bool, matches func(*row) bool) (offsets []uint32, err error) {
	d := new(digest)
	if keep {
		f.mu.Lock()
		defer f.mu.Unlock()
		d = f.kept(l, segment)
	}
	if err := f.extend(d, l, segment); err != nil {
		return nil, err
	}
	for i := range d.rows {
		if matches(&d.rows[i]) {
			offsets = append(offsets, d.rows[i].offset)
		}
	}
	return slices.Compact(offsets), nil
}

// kept is called with the lock held. A new segment makes it drop those that are out of reach.
func (f *Finder) kept(l *Log, segment uint64) *digest {
	if f.digests == nil || f.log != l.Log {
		f.log, f.digests = l.Log, map[uint64]*digest{}
	}
	if f.digests[segment] == nil {
		for old := range f.digests {
			next, listed := slices.BinarySearch(l.segments, old)
			if next++; !listed || next < len(l.segments) && l.Size-l.segments[next] >= f.reach {
				delete(f.digests, old)
			}
		}
		f.digests[segment] = new(digest)
	}
	return f.digests[segment]
}

// extend reads the committed lines that the digest lacks.
func (f *Finder) extend(d *digest, l *Log, segment uint64) error {
	file, err := os.Open(l.path(segment, linesFile))
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewReaderSize(io.NewSectionReader(file, d.bytes, max(l.limit(segment)-d.bytes, 0)), 1<<14)
	var names []named
	for {
		line, err := readLine(lines)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			names, err = appendNamed(names[:0], line)
		}
		if err != nil {
			return noEntry(file, d.bytes, err)
		}
		for _, n := range names {
			d.rows = append(d.rows, f.rowOf(n, d.bytes))
		}
		d.bytes += int64(len(line)) + 1
	}
}

// appendNamed decodes no more of a line than it must. Its texts are valid as long as the line is.
func appendNamed(names []named, line []byte) ([]named, error) {
	var e struct {
		Event    named                                 `json:"event"`
		Finding  struct{ Sources []schemas.Attribute } `json:"finding"`
		Command  *schemas.Command                      `json:"command"`
		Activity struct{ Command string }              `json:"activity"`
	}
	if _, err := json.Parse(line, &e, json.ZeroCopy); err != nil {
		return nil, err
	}
	if names = append(names, e.Event); e.Event.Identifier != e.Event.Mail && e.Event.Identifier != "" {
		names = append(names, named{Mail: e.Event.Identifier})
	}
	if c := e.Command; c != nil {
		names = append(names, named{network: c.Network, Device: c.Device, Domain: c.Domain, Reference: c.ID}, named{Reference: c.Review}, named{Reference: c.Command})
	}
	if e.Activity.Command != "" {
		names = append(names, named{Reference: e.Activity.Command})
	}
	for _, source := range e.Finding.Sources {
		switch source.Kind {
		case schemas.KindDevice:
			names = append(names, named{Device: source.Value})
		case schemas.KindDomain:
			names = append(names, named{Domain: source.Value})
		case schemas.KindAddress, schemas.KindSubnet, schemas.KindProvider:
			network, _ := address.ParseNetwork(source.Value) // an autonomous system is none
			names = append(names, named{network: network})
		}
	}
	return names, nil
}
