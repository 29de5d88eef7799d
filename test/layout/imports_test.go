// Package layout_test keeps every package in a wing, and imports pointing one way.
package layout_test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/testkit"
)

const module = "github.com/resetguard/resetguard/"

var (
	// layers lists the folders from the bottom up. A package may import its own folder and those before it.
	layers = []string{
		"schemas", "internal/requester", "internal/files", "internal/infra", "scoring", "ingest", "spike", "graph", "actions",
		"internal/records", "internal/engine", "internal/recovery", "internal/operations", "internal/backtest", "internal/role",
		"examples", "internal/service", "cmd", "internal/testkit", "bench", "test",
	}
	core     = []string{"schemas", "ingest", "graph", "spike", "scoring", "actions", "internal/engine", "internal/recovery/reset", "internal/recovery/policy"}
	plumbing = []string{"github.com/twmb", "github.com/dgraph-io", "github.com/redis", "github.com/prometheus"}
	// testOnly must stay out of the binary.
	testOnly = []string{module + "internal/testkit", "github.com/chromedp"}
)

// within returns the place in the list of the folder that holds the package, or -1.
func within(folders []string, pkg string) int {
	return slices.IndexFunc(folders, func(folder string) bool { return pkg == folder || strings.HasPrefix(pkg, folder+"/") })
}

// roleOf returns the role that a package is part of, or "".
func roleOf(pkg string) string {
	if rest, ok := strings.CutPrefix(pkg, "internal/role/"); ok {
		role, _, _ := strings.Cut(rest, "/")
		return role
	}
	return ""
}

func TestImportsPointOneWay(t *testing.T) {
	// Go reuses a pass until a folder that the test itself has listed changes, and cannot see what "go list" reads.
	testkit.Succeed(t, filepath.WalkDir("../..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name()[0] == '.' && entry.Name() != ".." {
			return fs.SkipDir
		}
		return err
	}))
	out, err := exec.CommandContext(t.Context(), "go", "list", "-tags", "integration", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	used := map[int]bool{}
	for line := range strings.Lines(string(out)) {
		names := strings.Fields(line)
		pkg := strings.TrimPrefix(names[0], module)
		layer := within(layers, pkg)
		if used[layer] = true; layer < 0 {
			t.Errorf("%s is in no wing", pkg)
			continue
		}
		for _, dependency := range names[1:] {
			switch own, ours := strings.CutPrefix(dependency, module); {
			case ours && within(layers, own) > layer:
				t.Errorf("%s depends on %s, which is above it", pkg, own)
			case ours && roleOf(pkg) != "" && roleOf(own) != "" && roleOf(own) != roleOf(pkg):
				t.Errorf("%s depends on %s, which is another's role", pkg, own)
			case within(core, pkg) >= 0 && within(plumbing, dependency) >= 0:
				t.Errorf("%s is in the core, but depends on %s", pkg, dependency)
			case pkg == "cmd/resetguard" && within(testOnly, dependency) >= 0:
				t.Errorf("the binary depends on %s", dependency)
			}
		}
	}
	for i, folder := range layers {
		if !used[i] {
			t.Errorf("there is no package in %s", folder)
		}
	}
}

func TestTheMapNamesEveryWingInOrder(t *testing.T) {
	page, err := os.ReadFile("../../CONTRIBUTING.md")
	if err != nil {
		t.Fatal(err)
	}
	rest := string(page)
	for _, folder := range slices.Backward(layers) {
		if !strings.HasPrefix(folder, "internal/") {
			continue
		}
		var found bool
		if _, rest, found = strings.Cut(rest, "| `"+folder+"` |"); !found {
			t.Fatalf("the map lacks %s, or has it too early", folder)
		}
	}
}
