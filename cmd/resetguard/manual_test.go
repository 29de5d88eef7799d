package main

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

// pages returns the manual, by path.
func pages(t *testing.T) map[string]string {
	texts := map[string]string{}
	for _, pattern := range []string{"*.md", "docs/*.md"} {
		paths, _ := filepath.Glob(filepath.Join(testpeer.Root(), pattern))
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			texts[path] = string(text)
		}
	}
	return texts
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	texts, notInAnchor := pages(t), regexp.MustCompile(`[^\pL\pN -]`)
	for path, text := range texts {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(text, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			found := err == nil && link[2] == ""
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(texts[target], -1) {
				found = found || strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == link[2]
			}
			if !found {
				t.Errorf("%s: nothing at %s", filepath.Base(path), link[0])
			}
		}
	}
}

var (
	shellBlock   = regexp.MustCompile("(?s)```sh\n(.*?)```")
	shownCommand = regexp.MustCompile(`(?m)^(?:\w+=\S+ )*(resetguard .*?|echo .* > [\w.]+)(?: +#.*| &)?$`)
	// needsMore marks a command that never ends, or names a host, id or file of the reader's own.
	needsMore = regexp.MustCompile(`resetguard serve|--keep|--brokers|keys revoke|--(config|attach|bundle|checkpoint|finding|review) |config check|completion| \| `)
	exampleID = regexp.MustCompile(` token-\w+$`)
	// exportName is a log that the reader is to supply.
	exportName = regexp.MustCompile(`[\w-]+(\.json\b|-export/)`)
)

// Each page's commands run in order, beside a live service. Those that need more
// than that only have their flags checked.
func TestTheManualsCommandsRun(t *testing.T) {
	dir := t.TempDir()
	shell := func(line string) ([]byte, error) {
		cmd := exec.CommandContext(t.Context(), "sh", "-c", line)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "RESETGUARD_RATE=20")
		return cmd.CombinedOutput()
	}
	server := testpeer.NewServer("resetguard", filepath.Join(dir, "resetguard-data"), "--embedded-listen", testpeer.FreeAddr())
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	defer server.Stop()
	if out, err := shell("resetguard simulate --days 1 --scenario botnet --to export.jsonl"); err != nil || server.AwaitReady() != nil {
		t.Fatal(string(out), err, server.Log())
	}
	if !testkit.Await(func() bool { return server.Metric("resetguard_audit_published_size") != 0 }) {
		t.Fatal("no audit checkpoint was published:", server.Log())
	}
	testkit.Check(os.WriteFile(filepath.Join(dir, "access.log"), testkit.Must(os.ReadFile("testdata/own-logs/access.log")), 0o600))
	ran, texts := 0, pages(t)
	for _, path := range slices.Sorted(maps.Keys(texts)) {
		for _, block := range shellBlock.FindAllStringSubmatch(texts[path], -1) {
			for _, shown := range shownCommand.FindAllStringSubmatch(strings.ReplaceAll(block[1], "\\\n", ""), -1) {
				line := shown[1]
				if needsMore.MatchString(line) && !strings.Contains(line, "access.log") {
					line, _, _ = strings.Cut(strings.ReplaceAll(line, " > ", " | "), " | ")
					line = exampleID.ReplaceAllString(line, "") + " --help"
				} else if ran++; strings.HasPrefix(line, "resetguard replay") && !strings.Contains(line, "--labels") {
					line = exportName.ReplaceAllString(line, "export.jsonl")
				}
				if out, err := shell(line); err != nil {
					t.Errorf("%s: %s: %v\n%.500s", filepath.Base(path), line, err, out)
				}
			}
		}
	}
	if out, err := shell("resetguard serve --no-such-flag --help"); err == nil || ran < 15 {
		t.Errorf("only %d commands ran, or --help hides a wrong flag: %.200s", ran, out)
	}
}
