// Command console times the console's pages while it holds one very large campaign and a long
// queue of held resets, which a real detector and gate have made. It fails if a page is slower
// than its aim, or if paging through the queue does not reach every hold.
package main

import (
	"errors"
	"flag"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/resetguard/resetguard/bench/internal/measure"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

const apiKey, adminKey = "the-benchmarks-own-api-key", "the-benchmarks-own-admin-key"

var (
	accounts = flag.Int("accounts", 100_000, "accounts in the campaign")
	holds    = flag.Int("holds", 10_000, "held resets")
	aim      = flag.Duration("aim", 300*time.Millisecond, "the slowest that a page may be")
	samples  = flag.Int("samples", 9, "requests for each page")
)

func main() {
	flag.Parse()
	measure.Main(run)
}

func run(dir, binary string) error {
	server := testpeer.NewServer(binary, filepath.Join(dir, "data"), "--embedded-listen", testpeer.FreeAddr(), "--limit-global", "off")
	if err := errors.Join(os.Setenv("RESETGUARD_API_KEY", apiKey), os.Setenv("RESETGUARD_ADMIN_KEY", adminKey), server.Start()); err != nil {
		return err
	}
	defer server.Stop()
	if err := server.AwaitReady(); err != nil {
		return err
	}
	jar, _ := cookiejar.New(nil) // it has no options to be wrong
	s := site{server.URL, &http.Client{Jar: jar}}
	response, err := s.client.PostForm(s.url+"/console/sign-in", url.Values{"key": {adminKey}})
	if err != nil {
		return err
	}
	response.Body.Close()
	campaign, err := s.attack()
	if err != nil {
		return err
	}
	held, err := s.hold()
	if err != nil {
		return err
	}
	settle(server)
	err = errors.Join(s.timePages(campaign), s.reach(held))
	fmt.Printf("The service, with every role and its broker, peaked at %.0f MiB.\n", testpeer.MemoryMiB(server.PID(), "VmHWM"))
	return err
}

// settle waits for the audit log to be written, which is when the service has nothing left to do.
func settle(server *testpeer.Server) {
	for range 120 {
		before := measure.CPU(server.PID())
		if time.Sleep(time.Second); measure.CPU(server.PID())-before < 200*time.Millisecond {
			return
		}
	}
}

type site struct {
	url    string
	client *http.Client
}

// call makes a request that must succeed. With a body it posts to the gate.
func (s site) call(path, body string) (string, error) {
	method, key := http.MethodGet, adminKey
	if body != "" {
		method, key = http.MethodPost, apiKey
	}
	request, err := http.NewRequest(method, s.url+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	request.Header.Set("Authorization", "Bearer "+key)
	response, err := s.client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusMultipleChoices || strings.HasSuffix(response.Request.URL.Path, "/sign-in") {
		return "", fmt.Errorf("%s: %s %.300s", path, response.Status, text)
	}
	return string(text), err
}

func (s site) timePages(campaign string) error {
	finding := "/console/findings/" + campaign
	var slow []string
	fmt.Printf("%-78s %9s %9s\n", "page", "median ms", "worst ms")
	for _, path := range []string{
		"/healthz", "/console", "/console/findings", finding, finding + "/accounts?stage=asked", finding + "/accounts?stage=revoked&accounts-page=900",
		finding + "/accounts?stage=taken_over", "/console/review", "/console/review?campaign=" + campaign, "/console/containment", "/console/playbooks",
		"/console/playbooks/sign-out?stage=taken_over&finding=" + campaign, "/console/playbooks/restrict-account?stage=asked&finding=" + campaign,
		"/console/playbooks/deny?finding=" + campaign, "/console/playbooks/isolate?finding=" + campaign, "/console/playbooks/false-positive?finding=" + campaign,
		"/console/playbooks/block-source?source=198.18.0.0/16", "/console/playbooks/stand-down",
		"/console/account?id=victim-77", "/console/account?id=" + besieged, "/console/source?q=198.18.0.7", "/console/source?q=198.18.0.0/16",
		"/console/search?q=victim-77%40example.com", "/console/search?q=jti-77", "/console/search?q=nothing-like-it", "/console/search?q=" + campaign,
		"/v1/findings", "/v1/findings/" + campaign + "/accounts",
	} {
		took := make([]time.Duration, *samples)
		for i := range took {
			began := time.Now()
			if _, err := s.call(path, ""); err != nil {
				return err
			}
			took[i] = time.Since(began)
		}
		slices.Sort(took)
		worst, name := took[len(took)-1], strings.ReplaceAll(path, campaign, "ID")
		if fmt.Printf("%-78s %9.1f %9.1f\n", name, took[len(took)/2].Seconds()*1000, worst.Seconds()*1000); worst > *aim {
			slow = append(slow, name)
		}
	}
	if slow != nil {
		return fmt.Errorf("slower than %s: %s", *aim, strings.Join(slow, ", "))
	}
	return nil
}

var (
	// onward matches the links that lead through the queue: to a list's next page, and to one account's holds.
	onward = regexp.MustCompile(`href="([^"#]*)[^"]*" rel="next"|href="(/console/review\?[^"#]*account=[^"#]*)`)
	shown  = regexp.MustCompile(`name="review" value="([\w-]+)"|[?;]review=([\w-]+)`)
)

// reach follows the review page's own links, and strikes out each hold that it is offered a verdict on.
func (s site) reach(held map[string]bool) error {
	total, visited := len(held), map[string]bool{}
	for paths := []string{"/console/review"}; len(paths) > 0 && len(held) > 0; paths = paths[1:] {
		page, err := s.call(paths[0], "")
		if err != nil {
			return err
		}
		for _, match := range shown.FindAllStringSubmatch(page, -1) {
			delete(held, match[1]+match[2])
		}
		for _, match := range onward.FindAllStringSubmatch(page, -1) {
			if next := html.UnescapeString(match[1] + match[2]); !visited[next] && !strings.Contains(next, "export=") {
				visited[next], paths = true, append(paths, next)
			}
		}
	}
	if fmt.Printf("%d of %d holds were reached from the review page.\n", total-len(held), total); len(held) > 0 {
		return errors.New("some holds are out of reach")
	}
	return nil
}
