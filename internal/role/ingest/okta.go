package ingest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/files/secretfile"
	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/sleep"
)

const (
	oktaPage     = 500
	maxOktaPause = 2 * time.Minute
)

// cursor is where polling goes on. Okta orders a polled log by storage, not by
// time, so only its own next link is sure to miss nothing.
type cursor struct {
	Format int    `json:"format"`
	Next   string `json:"next"`
}

var nextLink = regexp.MustCompile(`<([^>]+)>\s*;\s*rel="?next"?`)

type poller struct {
	*Role
	http *http.Client
	// logs is the System Log's URL, with which every link must start: the token goes nowhere else.
	logs, file string
	next       string
}

func (in *Role) pollOkta(ctx context.Context) error {
	p := &poller{
		Role: in, logs: strings.TrimSuffix(in.settings.OktaURL, "/") + "/api/v1/logs?", file: filepath.Join(in.DataDir, "okta-cursor.json"),
		http: &http.Client{Timeout: time.Minute, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
	}
	if err := p.load(); err != nil {
		return err
	}
	for backoff := in.settings.OktaEvery; ; {
		pause, err := p.poll(ctx)
		if err != nil && ctx.Err() == nil {
			in.failures.WithLabelValues(byPoll).Inc()
			in.Log.Warn("cannot poll Okta's System Log; trying again", "error", err)
			pause, backoff = max(pause, backoff), min(2*backoff, maxOktaPause)
		} else {
			backoff = in.settings.OktaEvery
		}
		if !sleep.For(ctx, pause) || ctx.Err() != nil {
			return nil //nolint:nilerr // it was asked to stop
		}
	}
}

func (p *poller) load() error {
	var saved cursor
	data, err := os.ReadFile(p.file)
	if err == nil {
		err = json.Unmarshal(data, &saved)
	}
	switch newer := format.OktaCursor.Check(saved.Format); {
	case newer != nil:
		return fmt.Errorf("%s: %w", p.file, newer)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s: %w; delete it to poll again from okta-log-since", p.file, err)
	case strings.HasPrefix(saved.Next, p.logs):
		p.next = saved.Next
	default:
		since := time.Now().Add(-p.settings.OktaSince).UTC().Format("2006-01-02T15:04:05.000Z")
		p.next = p.logs + url.Values{"since": {since}, "sortOrder": {"ASCENDING"}, "limit": {strconv.Itoa(oktaPage)}}.Encode()
	}
	return nil
}

// poll stores one page, then moves the cursor, and says how long to wait.
func (p *poller) poll(ctx context.Context) (pause time.Duration, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, p.next, nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("Authorization", "SSWS "+p.settings.OktaToken)
	request.Header.Set("Accept", "application/json")
	response, err := p.http.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	pause = rateLimitPause(response)
	if response.StatusCode != http.StatusOK {
		return pause, fmt.Errorf("the answer was %s", response.Status)
	}
	link := nextLink.FindStringSubmatch(strings.Join(response.Header.Values("Link"), ", "))
	if link == nil || !strings.HasPrefix(link[1], p.logs) {
		return pause, errors.New("the answer has no next link within okta-log-url; use the organisation's own address")
	}
	h, err := p.newHaul("okta")
	if err == nil {
		err = h.addBody(ctx, response.Body, "poll:okta")
	}
	if err == nil {
		err = p.store(ctx, byPoll, h)
	}
	if err != nil {
		return pause, err
	}
	if len(h.events)+h.skipped+len(h.letters) < oktaPage/2 {
		pause = max(pause, p.settings.OktaEvery)
	}
	if link[1] == p.next {
		return pause, nil
	}
	p.next = link[1]
	data, err := json.Marshal(cursor{format.OktaCursor.Version, p.next})
	return pause, errors.Join(err, secretfile.Replace(p.file, data))
}

// rateLimitPause is the time until the limit resets, if it is spent. It is
// measured on Okta's own clock.
func rateLimitPause(response *http.Response) time.Duration {
	reset, err := strconv.ParseInt(response.Header.Get("X-Rate-Limit-Reset"), 10, 64)
	if err != nil || response.StatusCode != http.StatusTooManyRequests && response.Header.Get("X-Rate-Limit-Remaining") != "0" {
		return 0
	}
	now, err := http.ParseTime(response.Header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return min(max(time.Unix(reset, 0).Sub(now), time.Second), maxOktaPause)
}
