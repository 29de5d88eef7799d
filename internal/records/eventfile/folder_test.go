package eventfile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestEmptyFilesAndOurReportAreNoFaultBesideALog(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"a.log": "", "b.gz": zipped(""), "c.log": lines(1)[0], "d.csv": "id,type,time\n",
		"report.html": `<!doctype html><meta name="generator" content="resetguard">`,
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	files, _, err := List([]string{dir})
	if err != nil || len(files) != 4 {
		t.Fatal(files, err)
	}
	if events, _, err := read(t, files, Options{}); err != nil || len(events) != 1 {
		t.Errorf("got %v, %v", events, err)
	}
	if _, _, err := read(t, files[:2], Options{}); !errors.Is(err, ErrNoEvents) {
		t.Errorf("empty files alone gave %v", err)
	}
}
