package engine

import (
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/resetguard/resetguard/schemas"
)

func TestSeenRemembersExactlyTheLatestIDs(t *testing.T) {
	var seen Seen
	random, addedAt, added := rand.New(rand.NewPCG(1, 1)), make([]int, 2*SeenCapacity), 0
	for step := range 3 * SeenCapacity {
		if step%400_000 == 0 { // as after a restart
			seen = Seen{Ring: seen.Ring, Count: seen.Count}
		}
		id := random.IntN(len(addedAt))
		want := addedAt[id] > 0 && added-addedAt[id] < SeenCapacity
		if got := seen.Duplicate(&schemas.Event{ID: strconv.Itoa(id)}); got != want {
			t.Fatalf("step %d: duplicate is %v", step, got)
		} else if !got {
			added++
			addedAt[id] = added
		}
	}
}
