package situation

import "hash/maphash"

// maxSeen is how many sightings are sure to be remembered. Twice as many may be.
const maxSeen = 500_000

// sighting is a command or a token of a case. A command's shadow is not the command.
type sighting struct {
	finding, command, token string
	shadow                  bool
}

// seen remembers the latest sightings by their hashes, so that none counts twice.
type seen struct{ recent, older map[uint64]struct{} }

var seenSeed = maphash.MakeSeed()

// first notes a sighting, and reports whether it is new.
func (s *seen) first(of sighting) bool {
	key := maphash.Comparable(seenSeed, of)
	if _, known := s.recent[key]; known {
		return false
	}
	_, known := s.older[key]
	if s.recent == nil || len(s.recent) >= maxSeen {
		s.older, s.recent = s.recent, map[uint64]struct{}{}
	}
	s.recent[key] = struct{}{}
	return !known
}
