package delivery

import (
	"container/heap"
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/resetguard/resetguard/internal/records/outcome"
)

// The outcomes of a job.
const (
	Done        = "done"
	DryRun      = "dry_run"
	Unsupported = "unsupported"
	Failed      = "failed"
	// Skipped is for a call that is no longer needed.
	Skipped = "skipped"
)

// ID names a job after what it is, so that every process gives it the same name.
func ID(parts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return fmt.Sprintf("delivery-%x", sum[:16])
}

// Verdict is an outcome that is reached without a call.
type Verdict struct{ Outcome, Reason string }

// NotYet is the verdict on a job that waits for something else.
var NotYet = &Verdict{}

// Job is one thing that a target is owed.
type Job struct {
	ID string
	// Jobs with the same Order finish in the order in which they were added.
	Order string
	// Arose is when the job's cause was published. At Deadline it fails for good.
	Arose, Deadline time.Time

	// These are copied to the outcome.
	Action, Command, Finding string
	Accounts                 []string
	Detail                   map[string]any

	// Piece, unless nil, is the piece of a command that the job carries out, or Undoes.
	Piece  *outcome.Result
	Undoes bool

	// Waive, unless nil, is asked before each attempt. Any verdict but NotYet ends the job.
	Waive func() *Verdict
	Call  func(context.Context) error

	due      time.Time
	serial   int
	attempts int
	fault    error
}

// queue holds unfinished jobs. Only the first of each Order is a candidate.
type queue struct {
	ids    map[string]bool
	orders map[string][]*Job
	heads  byDue
	added  int
}

func newQueue() *queue { return &queue{ids: map[string]bool{}, orders: map[string][]*Job{}} }

func (q *queue) add(job *Job) {
	q.added++
	job.serial, q.ids[job.ID] = q.added, true
	if q.orders[job.Order] = append(q.orders[job.Order], job); len(q.orders[job.Order]) == 1 {
		heap.Push(&q.heads, job)
	}
}

// next returns the job whose turn it is, or nil. Follow it with postpone or finish.
func (q *queue) next(now time.Time) *Job {
	if len(q.heads) == 0 || q.heads[0].due.After(now) {
		return nil
	}
	return heap.Pop(&q.heads).(*Job)
}

func (q *queue) postpone(job *Job, until time.Time) {
	job.due = until
	heap.Push(&q.heads, job)
}

func (q *queue) finish(job *Job) {
	delete(q.ids, job.ID)
	if rest := q.orders[job.Order][1:]; len(rest) > 0 {
		q.orders[job.Order] = rest
		heap.Push(&q.heads, rest[0])
	} else {
		delete(q.orders, job.Order)
	}
}

type byDue []*Job

func (h byDue) Len() int      { return len(h) }
func (h byDue) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *byDue) Push(job any) { *h = append(*h, job.(*Job)) }

func (h byDue) Less(i, j int) bool {
	if order := h[i].due.Compare(h[j].due); order != 0 {
		return order < 0
	}
	return h[i].serial < h[j].serial
}

func (h *byDue) Pop() any {
	last := len(*h) - 1
	job := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return job
}
