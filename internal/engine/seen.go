package engine

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/schemas"
)

// SeenCapacity is how many of the latest event ids a [Seen] remembers.
const SeenCapacity = 1 << 19

// Seen drops duplicates. It is a ring of hashes, so that storing it means
// overwriting a few slots and never deleting. Its zero value is empty.
type Seen struct {
	// Ring grows to SeenCapacity. Count is how many ids were ever added.
	Ring  []uint64
	Count uint64
	set   map[uint64]struct{}
}

// Duplicate reports whether the event was seen before, and remembers it.
func (s *Seen) Duplicate(e *schemas.Event) bool {
	if s.set == nil {
		s.set = make(map[uint64]struct{}, len(s.Ring))
		for _, hash := range s.Ring {
			s.set[hash] = struct{}{}
		}
	}
	// Events are sharded by account, so only within an account can an id be
	// told from another on any number of shards alike.
	hash := xxhash.Sum64String(e.ID) ^ bits.RotateLeft64(xxhash.Sum64String(e.Account), 31)
	size := len(s.set)
	if s.set[hash] = struct{}{}; len(s.set) == size {
		return true
	}
	if slot := s.Count % SeenCapacity; slot < uint64(len(s.Ring)) {
		delete(s.set, s.Ring[slot])
		s.Ring[slot] = hash
	} else {
		s.Ring = append(s.Ring, hash)
	}
	s.Count++
	return false
}
