package eventfile

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func TestAShuffledFileIsSortedAndLeavesNoTemporaryFile(t *testing.T) {
	defer func(n int) { runBytes = n }(runBytes)
	runBytes = 20_000
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	// Mostly rising, so only its deep falls give it away.
	rows, dealt := lines(3000), []string{}
	for start := range 600 {
		for i := start; i < len(rows); i += 600 {
			dealt = append(dealt, rows[i])
		}
	}
	want, _, _ := readText(t, strings.Join(rows, "\n"))
	if got, _, err := readText(t, strings.Join(dealt, "\n")); err != nil || !slices.Equal(got, want) {
		t.Errorf("%d events, %v", len(got), err)
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("%d files are left", len(left))
	}
}
