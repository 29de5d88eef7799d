package remote

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// maxPause bounds what a service's headers can make a caller wait.
const maxPause = 15 * time.Minute

// ErrInvalid marks a call that could never succeed, and was not made.
var ErrInvalid = errors.New("cannot be sent")

// Refusal is an answer other than 2xx.
type Refusal struct {
	Status int
	// Code is the service's short name for the fault, if it gave one.
	Code string
	// Mendable is set if, whatever the status, an operator can mend the fault while the call waits.
	Mendable bool
}

func (r *Refusal) Error() string {
	return strings.TrimSpace(fmt.Sprintf("HTTP %d %s", r.Status, r.Code))
}

// Refused reports whether err is a refusal with the status.
func Refused(err error, status int) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	return ok && refusal.Status == status
}

// Lasting reports whether repeating the call is pointless. Refused credentials
// are not lasting: an operator can mend them while the call waits.
func Lasting(err error) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	if !ok {
		return errors.Is(err, ErrInvalid)
	}
	switch refusal.Status {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests:
		return false
	}
	return refusal.Status < 500 && !refusal.Mendable
}

var codeShape = regexp.MustCompile(`^([A-Za-z_ ]{1,40}|E\d{7})$`)

// errorCode picks the fault's name out of a body. The rest may echo a secret.
func errorCode(body []byte, sent http.Header) string {
	for _, member := range []string{"errorCode", "err", "error"} {
		code := gjson.GetBytes(body, member).Str
		_, credential, _ := strings.Cut(sent.Get("Authorization"), " ")
		if codeShape.MatchString(code) && (credential == "" || !strings.Contains(code, credential)) {
			return code
		}
	}
	return ""
}

// pause is how long an answer asks the caller to stay away. Times are measured
// from the answer's own Date, so that the two clocks need not agree.
func pause(status int, h http.Header, now time.Time) time.Duration {
	if date, err := http.ParseTime(h.Get("Date")); err == nil {
		now = date
	}
	bounded := func(d time.Duration) time.Duration { return min(max(d, time.Second), maxPause) }
	limited := status == http.StatusTooManyRequests
	if limited || status == http.StatusServiceUnavailable {
		if seconds, err := strconv.ParseInt(h.Get("Retry-After"), 10, 32); err == nil {
			return bounded(time.Duration(seconds) * time.Second)
		} else if at, err := http.ParseTime(h.Get("Retry-After")); err == nil {
			return bounded(at.Sub(now))
		}
	}
	for _, prefix := range []string{"X-Rate-Limit-", "X-Ratelimit-"} { // Okta's and Auth0's
		epoch, err := strconv.ParseInt(h.Get(prefix+"Reset"), 10, 40)
		if err == nil && (limited || h.Get(prefix+"Remaining") == "0") {
			return bounded(time.Unix(epoch, 0).Sub(now))
		}
	}
	if limited {
		return time.Second
	}
	return 0
}
