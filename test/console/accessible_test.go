//go:build integration

package console_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/chromedp/chromedp"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

// inspection lists what axe-core calls serious or critical, and any control that lies beyond the side of the window.
const inspection = `axe.run({resultTypes: ["violations"]}).then(result => [
	...result.violations.filter(v => v.impact === "serious" || v.impact === "critical").map(v => v.id + " at " + v.nodes[0].target + ": " + v.nodes[0].failureSummary),
	...[...document.querySelectorAll("html, main button, main .button, main input")].filter(e => Math.max(e.scrollWidth * (e.tagName === "HTML"), e.getBoundingClientRect().right) > innerWidth + 1)
		.slice(0, 1).map(e => "off the screen: " + e.outerHTML.slice(0, 120)),
].join("\n"))`

// inspect checks the open page on a desktop and on a phone.
func (b tab) inspect(name string) {
	b.Helper()
	axe, err := os.ReadFile(filepath.Join(testpeer.Root(), ".cache/axe/axe.min.js"))
	if err != nil {
		b.Fatalf("\"make peers\" fetches axe-core: %v", err)
	}
	b.script(string(axe) + `;""`)
	for _, width := range []int64{375, 1360} {
		testkit.Must(chromedp.Run(b.ctx, chromedp.EmulateViewport(width, 900)))
		if faults := testkit.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](inspection, chromedp.EvalAwaitPromise))); faults != "" {
			b.Errorf("%s, at %d px: %s", name, width, faults)
		}
		b.photograph(fmt.Sprint(name, "-", width))
	}
}

// particular matches what tells two pages of one kind apart.
var particular = regexp.MustCompile(`-[0-9a-z]{16,}|=[^&]*|#.*`)

// inspectAll follows the console's own links from the open page, and inspects one page of each kind. It returns the kinds.
func (b tab) inspectAll(base string, starts ...string) (kinds []string) {
	b.Helper()
	for paths := starts; len(paths) > 0; paths = paths[1:] {
		kind, _, _ := strings.Cut(particular.ReplaceAllString(paths[0], ""), "?")
		if slices.Contains(kinds, kind) || strings.Contains(paths[0], "export=") || strings.HasSuffix(kind, ".csv") {
			continue
		}
		kinds = append(kinds, kind)
		name := strings.ReplaceAll(kind[1:], "/", "-")
		if response := testkit.Must(chromedp.RunResponse(b.ctx, chromedp.Navigate(base+paths[0]))); response.Status >= 500 || response.Status == 404 {
			b.Errorf("a link leads to %s, which answers %d", paths[0], response.Status)
		}
		b.inspect(name)
		paths = append(paths, strings.Fields(b.script(`[...document.querySelectorAll('a[href^="/console"]')].map(a => a.getAttribute("href")).join(" ")`))...)
	}
	return kinds
}
