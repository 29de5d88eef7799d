package portal_test

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/resetguard/resetguard/internal/config"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func manual(name string) string {
	return strings.ReplaceAll(string(must(os.ReadFile(filepath.Join(testpeer.Root(), "docs", name)))), "\r\n", "\n")
}

func TestEveryTestThatTheSecurityPageNamesExists(t *testing.T) {
	var sources strings.Builder
	root := os.DirFS(testpeer.Root())
	check(fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && len(path) > 1 && path[0] == '.' {
			return fs.SkipDir
		} else if strings.HasSuffix(path, "_test.go") {
			sources.Write(must(fs.ReadFile(root, path)))
		}
		return err
	}))
	named := regexp.MustCompile(`\b(Test|Fuzz)[A-Z]\w+`).FindAllString(manual("security.md"), -1)
	if len(named) == 0 {
		t.Fatal("the page names no test")
	}
	for _, name := range named {
		if !strings.Contains(sources.String(), "\nfunc "+name+"(") {
			t.Error("there is no", name)
		}
	}
}

var contract = sync.OnceValue(func() map[string]*jsonschema.Schema {
	compiler, compiled := jsonschema.NewCompiler(), map[string]*jsonschema.Schema{}
	text := must(yaml.YAMLToJSON(must(schemas.Files.ReadFile("portal.openapi.yaml"))))
	check(compiler.AddResource("contract:///portal", must(jsonschema.UnmarshalJSON(bytes.NewReader(text)))))
	for _, name := range []string{"Grant", "Account"} {
		compiled[name] = must(compiler.Compile("contract:///portal#/components/schemas/" + name))
	}
	return compiled
})

func TestThePortalsManualHasValidExamples(t *testing.T) {
	text, file := manual("portal.md"), filepath.Join(t.TempDir(), "config.yaml")
	check(os.WriteFile(file, []byte(find("(?s)```yaml\n(.*?)```", text)), 0o600))
	settings, parsed := service.DefaultSettings(), must(config.Read(file))
	check(parsed.Check(config.Of(&settings)))
	check(parsed.Apply(config.Of(&settings)))
	settings.Portal.Secret, settings.Portal.Mail.Password = apiKey, "password"
	if err := settings.Check(); err != nil || !settings.Portal.Enabled() {
		t.Error(err)
	}
	examples := regexp.MustCompile("(?s)```json\n(.*?)```").FindAllStringSubmatch(text, -1)
	for i, name := range []string{"Account", "Grant"} {
		var value any
		check(json.Unmarshal([]byte(examples[i][1]), &value))
		if err := contract()[name].Validate(value); err != nil {
			t.Error(err)
		}
	}
}
