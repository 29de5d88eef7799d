package engine

import (
	"math/bits"
	"math/rand/v2"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/schemas"
)

// SeenCapacity is how many of the latest event ids a [Seen] remembers.
const SeenCapacity = 1 << 19

// A slot of the index holds a place in the ring plus one, under some bits of
// its hash that spare most looks at the ring.
const (
	placeBits = 20
	placeMask = 1<<placeBits - 1
)

// scatter keeps whoever chooses ids from choosing their slots. It changes no result.
var scatter = rand.Uint64() | 1

// Seen drops duplicates. It is a ring of hashes, so that storing it means
// overwriting a few slots and never deleting. Its zero value is empty.
type Seen struct {
	// Ring grows to SeenCapacity. Count is how many ids were ever added.
	Ring  []uint64
	Count uint64
	// index is probed linearly, and at most half full. A map takes four times the memory.
	index []uint32
}

// Duplicate reports whether the event was seen before, and remembers it.
func (s *Seen) Duplicate(e *schemas.Event) bool {
	if len(s.index) <= 2*min(len(s.Ring), SeenCapacity-1) {
		s.index = make([]uint32, min(2<<bits.Len(uint(len(s.Ring))), 2*SeenCapacity))
		for place, hash := range s.Ring {
			s.index[s.find(hash)] = entry(hash, place)
		}
	}
	// Events are sharded by account, so only within an account can an id be
	// told from another on any number of shards alike.
	hash := xxhash.Sum64String(e.ID) ^ bits.RotateLeft64(xxhash.Sum64String(e.Account), 31)
	slot := s.find(hash)
	if s.index[slot] != 0 {
		return true
	}
	place := int(s.Count % SeenCapacity)
	if place < len(s.Ring) {
		s.vacate(s.find(s.Ring[place]))
		s.Ring[place], slot = hash, s.find(hash)
	} else {
		s.Ring = append(s.Ring, hash)
	}
	s.index[slot] = entry(hash, place)
	s.Count++
	return false
}

func entry(hash uint64, place int) uint32 { return uint32(hash)<<placeBits | uint32(place+1) }

func (s *Seen) home(hash uint64) int {
	slot, _ := bits.Mul64(hash*scatter, uint64(len(s.index)))
	return int(slot)
}

// find returns the slot that holds the hash, or the free one where it belongs.
func (s *Seen) find(hash uint64) int {
	for slot := s.home(hash); ; slot = (slot + 1) & (len(s.index) - 1) {
		if held := s.index[slot]; held == 0 || held&^placeMask == uint32(hash)<<placeBits && s.Ring[held&placeMask-1] == hash {
			return slot
		}
	}
}

// vacate frees a slot, and moves back the entries that could then not be found.
func (s *Seen) vacate(free int) {
	mask := len(s.index) - 1
	for slot := (free + 1) & mask; s.index[slot] != 0; slot = (slot + 1) & mask {
		if home := s.home(s.Ring[s.index[slot]&placeMask-1]); (slot-home)&mask >= (slot-free)&mask {
			s.index[free], free = s.index[slot], slot
		}
	}
	s.index[free] = 0
}
