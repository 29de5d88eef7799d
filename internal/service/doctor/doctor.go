// Package doctor examines what a service with given settings depends on, and
// says how to mend what is wrong. It only reads: it makes no topic, group, key,
// file or record, and takes no lock, so it can run beside the service.
package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/service"
)

// Options says how to examine.
type Options struct {
	Limit    time.Duration `setting:"check-timeout" help:"Deadline of each of doctor's checks"`
	Patience time.Duration `setting:"transaction-patience" help:"How long doctor watches an open transaction before it calls it a fault"`
	// Misses are the variables that nearly name a setting.
	Misses []config.Miss
}

// DefaultOptions returns the defaults.
func DefaultOptions() Options { return Options{Limit: 15 * time.Second, Patience: 10 * time.Second} }

// Status is a verdict.
type Status string

// Only a fault means that the service does not protect as it should.
const (
	OK      Status = "ok"
	Skipped Status = "skipped"
	Warning Status = "warning"
	Fault   Status = "FAILED"
)

// Result is one thing that a check found.
type Result struct {
	Check  string
	Status Status
	Found  string
	// Mend is set for a fault or a warning.
	Mend string
}

func (r Result) String() string {
	line := fmt.Sprintf("%-8s %-13s %s", r.Status, r.Check, r.Found)
	if r.Mend != "" {
		line += fmt.Sprintf("\n%22s mend: %s", "", r.Mend)
	}
	return line
}

// result keeps what servers say to one line of plain text.
func result(status Status, mend, format string, args ...any) []Result {
	words := strings.FieldsFunc(fmt.Sprintf(format, args...), func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) })
	return []Result{{Status: status, Found: fmt.Sprintf("%.600s", strings.Join(words, " ")), Mend: mend}}
}

func ok(format string, args ...any) []Result      { return result(OK, "", format, args...) }
func skipped(format string, args ...any) []Result { return result(Skipped, "", format, args...) }

func warning(mend, format string, args ...any) []Result {
	return result(Warning, mend, format, args...)
}

func fault(mend, format string, args ...any) []Result { return result(Fault, mend, format, args...) }

// orOK returns the problems, or that there are none.
func orOK(problems []Result, format string, args ...any) []Result {
	if len(problems) > 0 {
		return problems
	}
	return ok(format, args...)
}

func failed(results []Result) bool {
	return slices.ContainsFunc(results, func(r Result) bool { return r.Status == Fault })
}

var quiet = slog.New(slog.DiscardHandler)

type exam struct {
	Options
	settings service.Settings
	access   []service.Access
}

type check func() []Result

// Examine runs the checks side by side, and returns their results in a fixed order.
func Examine(ctx context.Context, settings service.Settings, options Options) ([]Result, error) {
	if options.Limit <= 0 {
		return nil, config.Invalidf("check-timeout", "%s is not more than 0", options.Limit)
	} else if options.Patience <= 0 {
		return nil, config.Invalidf("transaction-patience", "%s is not more than 0", options.Patience)
	}
	e := &exam{Options: options, settings: settings, access: settings.Access()}
	k := &kafkaExam{exam: e}
	defer k.close()
	anywhere := func(name string, run func(context.Context) []Result) check { return bounded(ctx, name, e.Limit, run) }
	brokers := anywhere("brokers", k.brokers)
	onKafka := func(name string, limit time.Duration, run func(context.Context) []Result) check {
		return sync.OnceValue(func() []Result {
			if brokers(); !k.reached.Load() {
				return []Result{{Check: name, Status: Skipped, Found: "no broker was reached"}}
			}
			return bounded(ctx, name, limit, run)()
		})
	}
	transactions := onKafka("transactions", e.Limit+e.Patience, k.transactions)
	checks := []check{
		anywhere("settings", e.checkSettings),
		brokers,
		onKafka("topics", e.Limit, k.topics),
		onKafka("acls", e.Limit, k.acls),
		transactions,
		func() []Result {
			held := failed(transactions())
			return onKafka("canary", e.Limit, func(ctx context.Context) []Result { return k.canary(ctx, held) })()
		},
		onKafka("clocks", e.Limit, k.clocks),
		anywhere("redis", e.redis),
		anywhere("keys", e.keys),
		anywhere("connectors", e.connectors),
		anywhere("mail", e.mail),
	}
	return eachAtOnce(checks, func(run check) []Result { return run() }), ctx.Err()
}

// eachAtOnce keeps one silent server from using up the time of the others.
func eachAtOnce[T any](items []T, try func(T) []Result) []Result {
	results := make([][]Result, len(items))
	var running sync.WaitGroup
	for i, item := range items {
		running.Go(func() { results[i] = try(item) })
	}
	running.Wait()
	return slices.Concat(results...)
}

// bounded gives a check its name and deadline. One that ignores the deadline, as a library for an HSM may, is left behind.
func bounded(ctx context.Context, name string, limit time.Duration, run func(context.Context) []Result) check {
	return sync.OnceValue(func() (results []Result) {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		done := make(chan []Result, 1)
		go func() { done <- run(ctx) }()
		select {
		case results = <-done:
		case <-ctx.Done():
			select {
			case results = <-done: // it says best what it was waiting for
			case <-time.After(time.Second):
				results = fault("see that the server answers from this host, or raise --check-timeout", "no answer within %s", limit)
			}
		}
		for i := range results {
			results[i].Check = name
		}
		return results
	})
}

func (e *exam) runs(role string) bool {
	return slices.ContainsFunc(e.access, func(a service.Access) bool { return a.Role == role })
}

func (e *exam) checkSettings(context.Context) (problems []Result) {
	if err := e.settings.Check(); err != nil {
		problems = fault("correct that setting; serve does not start with it", "%v", err)
	}
	for _, miss := range e.Misses {
		problems = append(problems, fault("use "+miss.Meant+", or unset it", "the variable %s is no setting, and is ignored", miss.Name)...)
	}
	var roles []string
	for _, a := range e.access {
		roles = append(roles, a.Role)
	}
	return orOK(problems, "the roles are %s, and the mode is %s", strings.Join(roles, ", "), e.settings.Mode())
}
