//go:build integration

package upgrade

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func (d deployment) approve(review string) {
	ring := testkit.Must(keys.Open(d.t.Context(), keys.Settings{Dir: filepath.Join(d.dir, "keys"), Backend: keys.DefaultSettings().Backend}, d.dir, quiet))
	defer ring.Close()
	c := command.ByOperator(schemas.ApproveReset, "analyst", "test", time.Now(), time.Hour)
	c.Review = review
	testkit.Succeed(d.t, command.Publish(d.t.Context(), d.Cluster, ring, c))
}

func TestRelease1sLinksGrantsAndHoldsGoOnAtTodaysPortals(t *testing.T) {
	t.Parallel()
	d, s, redis := deployment{emptyTopics(t), t.TempDir()}, startSite(t), testpeer.StartRedis(t)
	flags := append(portalFlags(s), "--redis-url", redis.URL(), "--limit-network", "off")
	old := d.start(release1, "first", "gate,portal", flags...)
	var serving atomic.Pointer[testpeer.Server]
	balancer := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(testkit.Must(url.Parse(serving.Load().URL))) }})
	t.Cleanup(balancer.Close)
	serving.Store(old)
	connect(s, balancer.URL, time.Now)
	find := func(pattern, text string) string {
		t.Helper()
		match := regexp.MustCompile(pattern).FindStringSubmatch(text)
		if match == nil {
			t.Fatalf("no %s in:\n%s", pattern, text)
		}
		return match[1]
	}
	mail := func(u platform.User, pattern string) (texts []string) {
		for _, m := range s.Mailbox.Messages() {
			if m.To == u.Email && strings.Contains(m.Text, pattern) {
				texts = append(texts, m.Text)
			}
		}
		return texts
	}
	awaitMail := func(u platform.User, pattern string, n int) string {
		t.Helper()
		testkit.Eventually(t, pattern+" to "+u.Email, func() bool { return len(mail(u, pattern)) >= n })
		return mail(u, pattern)[n-1]
	}
	ask := func(name string, form url.Values) platform.User {
		u := platform.User{ID: name, Email: name + "@example.com"}
		s.Platform.Put(u)
		form.Set("identifier", u.Email)
		submit(t, s, "/reset", form)
		awaitLetter(t, s.Mailbox, u)
		return u
	}
	earn := func(u platform.User) string {
		t.Helper()
		l := awaitLetter(t, s.Mailbox, u)
		return find(`name="grant" value="([^"]+)"`, submit(t, s, "/reset/code", url.Values{"secret": {l.Link}, "code": {l.Code}}))
	}
	spend := func(at *testpeer.Server, grant string) int {
		r := testkit.Must(http.NewRequest(http.MethodPost, at.URL+"/v1/grants/redeem", strings.NewReader(`{"grant":"`+grant+`"}`)))
		r.Header.Set("Authorization", "Bearer "+apiKey)
		response, err := http.DefaultClient.Do(r)
		testkit.Succeed(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}
	report := func(u platform.User) string {
		return submit(t, s, "/reset/report", url.Values{"secret": {find(`(\S+/report#\S+)`, awaitMail(u, "/open#", 1))}})
	}
	hold := func(name string) (platform.User, string) {
		u := ask(name, url.Values{})
		ask(name, url.Values{"appeal": {"1"}})
		awaitMail(u, "a person on our team", 1)
		var review string
		testkit.Eventually(t, "the hold is published", func() bool {
			for _, e := range decoded[schemas.Event](d.topics, schemas.TopicEvents) {
				if e.Account == name && e.Review != "" {
					review = e.Review
				}
			}
			return review != ""
		})
		return u, review
	}

	linked, granted, robbed := ask("linked", url.Values{}), ask("granted", url.Values{}), ask("robbed", url.Values{})
	grant, thiefs := earn(granted), earn(robbed)
	waiting, waitingReview := hold("waiting")
	approved, approvedReview := hold("approved")
	d.approve(approvedReview)
	awaitMail(approved, "/resume#", 1)
	awaitMetric(t, old, `resetguard_portal_mail_waiting{lane="personal"}`, 0)
	old.Stop()

	first := d.start(today, "first", "gate,portal", flags...)
	serving.Store(first)
	testkit.Equal(t, []int{spend(first, grant), spend(first, grant)}, []int{http.StatusOK, http.StatusGone})
	report(robbed)
	testkit.Equal(t, spend(first, thiefs), http.StatusGone)

	testkit.Eventually(t, "the records are shared", func() bool { return strings.Contains(first.Log(), "other portals can now") })
	second := d.start(today, "second", "gate,portal", flags...)
	serving.Store(second)
	testkit.Equal(t, spend(second, earn(linked)), http.StatusOK)
	find(`id="(held)-page"`, submit(t, s, "/reset/take-back", url.Values{"secret": {find(`name="secret" value="([^"]+)"`, report(robbed))}}))
	d.approve(waitingReview)
	for _, u := range []platform.User{approved, waiting} {
		submit(t, s, "/reset/resume", url.Values{"secret": {find(`(\S+/resume#\S+)`, awaitMail(u, "/resume#", 1))}})
		awaitMail(u, "/open#", 2)
		testkit.Equal(t, []int{spend(first, earn(u)), len(mail(u, "/resume#"))}, []int{http.StatusOK, 1})
	}
}

func TestGatesOfBothReleasesShareARedis(t *testing.T) {
	t.Parallel()
	d, redis := deployment{emptyTopics(t), t.TempDir()}, testpeer.StartRedis(t)
	gates := []*gateclient.Client{}
	for i, b := range []build{release1, today} {
		gates = append(gates, gateclient.New(d.start(b, fmt.Sprint("gate-", i), "gate", "--redis-url", redis.URL()).URL, apiKey, nil))
	}
	for i, one := range gates {
		other, r := gates[1-i], person(1+2*i)
		issued := exchange{r, *ask(t, one, r, "")}
		testkit.Equal(t, ask(t, other, r, "").Decision, schemas.DecisionDeny)
		testkit.Equal(t, testkit.Must(other.Redeem(t.Context(), issued.redemption(), "")).Account, r.Account)
		_, err := one.Redeem(t.Context(), issued.redemption(), "")
		testkit.Equal(t, gateclient.Code(err), "used")

		r.Appeal = true
		held := ask(t, one, r, "").Review
		d.approve(held)
		for _, g := range gates {
			testkit.Eventually(t, "the approval", func() bool { return testkit.Must(g.Review(t.Context(), held)).Status == "approved" })
		}
		r.Appeal, r.Review = false, held
		testkit.Equal(t, []bool{ask(t, other, r, "").Token != "", ask(t, one, r, "").Token != ""}, []bool{true, false})
		testkit.Succeed(t, other.Report(t.Context(), issued.Answer.Report))
	}
}
