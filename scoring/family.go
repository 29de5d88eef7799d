package scoring

import (
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"github.com/medama-io/go-useragent"
)

var (
	agentParser = sync.OnceValue(useragent.NewParser)

	// familyCache memoises agentFamily, since a few hundred user agents make up
	// nearly all traffic. A slot holds 48 bits of the agent's hash and its family.
	familyCache [4096]atomic.Uint64
)

// agentFamily identifies the operating system and browser in a user agent,
// whatever their versions. It is 0 when neither can be told.
func agentFamily(agent string) uint16 {
	if agent == "" {
		return 0
	}
	hash := xxhash.Sum64String(agent)
	slot := &familyCache[hash%uint64(len(familyCache))]
	if cached := slot.Load(); cached>>16 == hash>>16 {
		return uint16(cached)
	}
	var family uint16
	if ua := agentParser().Parse(agent); ua.OS() != "" || ua.Browser() != "" {
		family = uint16(xxhash.Sum64String(string(ua.OS())+"/"+string(ua.Browser()))) | 1
	}
	slot.Store(hash&^0xffff | uint64(family))
	return family
}
