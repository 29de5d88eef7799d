package scoring

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// profileFormat is the first byte of a stored profile. Unsigned varints follow,
// in the order of [Profile.visit], so that an unused place costs one byte.
const profileFormat = 1

var errProfileCut = errors.New("stored profile is cut short")

// visit passes every field through f and stores the result.
func (p *Profile) visit(f func(uint32) uint32) {
	for _, list := range [][]uint32{p.devices[:], p.networks[:], p.agents[:]} {
		for i := range list {
			list[i] = f(list[i])
		}
	}
	for _, list := range [][]uint16{p.families[:], p.countries[:]} {
		for i := range list {
			list[i] = uint16(f(uint32(list[i])))
		}
	}
	for _, v := range []*uint16{&p.failedLogins, &p.requestFamily} {
		*v = uint16(f(uint32(*v)))
	}
	for _, v := range []*float32{&p.lat, &p.lon} {
		*v = math.Float32frombits(f(math.Float32bits(*v)))
	}
	for _, v := range []*uint32{&p.domain, &p.seenAt, &p.placeAt, &p.failedAt, &p.requestAt, &p.createdAt, &p.privilegeAt, &p.emailAt, &p.mfaAt} {
		*v = f(*v)
	}
}

// AppendBinary appends the profile's stored form to b. It never fails.
func (p *Profile) AppendBinary(b []byte) ([]byte, error) {
	b = append(b, profileFormat)
	unchanged := *p
	unchanged.visit(func(v uint32) uint32 {
		b = binary.AppendUvarint(b, uint64(v))
		return v
	})
	return b, nil
}

// UnmarshalBinary reads a stored profile.
func (p *Profile) UnmarshalBinary(b []byte) error {
	if len(b) == 0 {
		return errProfileCut
	}
	if b[0] != profileFormat {
		return fmt.Errorf("stored profile has format %d, but this release reads format %d: run a newer release", b[0], profileFormat)
	}
	b = b[1:]
	var err error
	p.visit(func(uint32) uint32 {
		v, n := binary.Uvarint(b)
		if n <= 0 {
			err = errProfileCut
			return 0
		}
		b = b[n:]
		return uint32(v)
	})
	return err
}
