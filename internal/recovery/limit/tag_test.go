package limit

import (
	"slices"
	"testing"
	"time"
)

func TestATagNamesOnlyTheLatestGrantAndChangesNoCount(t *testing.T) {
	rules, before := Rules{{100, time.Hour}}, epoch.Add(-time.Second)
	var tagged, plain Log
	for i := range uint32(2 * maxEntries) {
		now := epoch.Add(time.Duration(i*2/3) * time.Second)
		tagged, plain = tagged.Add(rules, now), plain.Add(rules, now)
		if !slices.Equal(tagged, plain) || plain.EndsWith(1, before) {
			t.Fatalf("grant %d: %x, and without tags %x", i, tagged, plain)
		}
		tagged = tagged.Tagged(i)
		if !tagged.EndsWith(i, now.Add(-time.Second)) || tagged.EndsWith(i, now) || tagged.EndsWith(i-1, before) {
			t.Fatalf("grant %d has the wrong tag or time: %x", i, tagged)
		}
		if got, want := tagged.Wait(rules, Scale{}, now), plain.Wait(rules, Scale{}, now); got != want {
			t.Fatalf("grant %d: wait %s, want %s", i, got, want)
		}
	}
	if Log(nil).Add(nil, epoch).Tagged(7).EndsWith(7, before) {
		t.Error("a log with no grant has a tag")
	}
}
