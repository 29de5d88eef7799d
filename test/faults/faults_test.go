//go:build integration

package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

var (
	length = flag.String("faults", strconv.Itoa(len(faults)), "how many faults, or for how long, such as 200 or 8h; the first ones are one of each kind")
	seed   = flag.Int("seed", 1, "chooses the traffic and the faults; 0 draws one")
	kinds  = flag.String("kinds", "", "only these kinds of fault, with commas between them")
)

// run is the fleet that is struck.
type run struct {
	*fleet
	*rand.Rand
	brokers    []*testpeer.Kafka
	restarting errgroup.Group
	traffic    *traffic
	began      time.Time
}

func TestNothingIsLostOrDoubledThroughFaults(t *testing.T) {
	more := limit(t)
	if *seed == 0 {
		*seed = 1 + rand.IntN(1e6)
	}
	t.Logf("seed %d", *seed)
	r, dir := &run{Rand: rand.New(rand.NewPCG(uint64(*seed), 0)), traffic: newTraffic(*seed), began: time.Now()}, workDir(t)
	var program string
	var preparing errgroup.Group
	preparing.Go(func() (err error) { program, err = build(dir); return err })
	preparing.Go(func() (err error) { r.brokers, err = testpeer.StartKafkaCluster(dir); return err })
	err := preparing.Wait()
	var addrs []string
	for _, broker := range r.brokers {
		addrs = append(addrs, broker.Addr)
		t.Cleanup(func() { _ = r.restarting.Wait(); broker.Kill() })
	}
	testkit.Succeed(t, err)

	r.fleet = newFleet(t, program, dir, addrs, "struck")
	defer r.showLogs()
	testkit.Succeed(t, r.add("detector,audit").AwaitReady()) // it makes the keys
	r.add("detector")
	r.add("detector")
	for _, part := range r.traffic.history() {
		r.write(part)
	}
	r.catchUp()
	struck := r.strikeWhile(more)
	r.finish(r.traffic.fullStop())
	backlog := slices.Clone(r.parts)
	r.liveClocks()
	r.awaitBrokers() // which also sees that no process has exited

	r.tell("the undisturbed run")
	calm := newFleet(t, program, dir, addrs, "calm")
	for _, part := range backlog[:len(backlog)-1] {
		calm.write(part)
	}
	calm.add("detector")
	calm.finish(backlog[len(backlog)-1])
	r.tell("the judgement")
	r.judge(calm.site, r.traffic.last.Time)
	r.judgeAudit()
	r.tell("seed %d: %v, and two wrong clocks on live events", *seed, struck)
}

// limit returns whether another fault is due, after so many in so long.
func limit(t *testing.T) func(int, time.Duration) bool {
	if most, err := strconv.Atoi(*length); err == nil {
		return func(n int, _ time.Duration) bool { return n < most }
	}
	longest, err := time.ParseDuration(*length)
	if err != nil {
		t.Fatalf("-faults is %q, and not a count or a duration", *length)
	}
	return func(_ int, taken time.Duration) bool { return taken < longest }
}

// workDir is kept if the test fails.
func workDir(t *testing.T) string {
	dir := testkit.Must(os.MkdirTemp("", "resetguard-faults-"))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the logs and disks are in %s; run it again with: make faults SEED=%d FAULTS=%s KINDS=%q", dir, *seed, *length, *kinds)
		} else {
			testkit.Succeed(t, os.RemoveAll(dir))
		}
	})
	return dir
}

// strikeWhile strikes each kind of fault once, and then by weight. It returns how often each struck.
func (r *run) strikeWhile(more func(int, time.Duration) bool) map[string]int {
	var first, deck []fault
	for _, i := range r.Perm(len(faults)) {
		if f := faults[i]; *kinds == "" || slices.Contains(strings.Split(*kinds, ","), f.name) {
			first, deck = append(first, f), append(deck, slices.Repeat([]fault{f}, f.weight)...)
		}
	}
	if len(deck) == 0 {
		r.t.Fatalf("-kinds is %q, which names no fault", *kinds)
	}
	struck := map[string]int{}
	for n, began := 0, time.Now(); more(n, time.Since(began)); n++ {
		f := pick(r, deck...)
		if n < len(first) {
			f = first[n]
		}
		f.strike(r)
		// Otherwise the next restart would hide a detector that is stuck.
		if struck[f.name]++; !f.overlaps || r.IntN(3) > 0 {
			r.catchUp()
		}
	}
	return struck
}

// tell adds to the story, which is shown if the test fails.
func (r *run) tell(format string, args ...any) {
	r.t.Helper()
	r.t.Logf("%s %4.0fs  %s", time.Now().Format(time.TimeOnly), time.Since(r.began).Seconds(), fmt.Sprintf(format, args...))
}

func (r *run) showLogs() {
	for _, m := range r.members {
		if log := m.Log(); r.t.Failed() {
			r.t.Logf("the log of %s ends:\n%s", m.name, log[max(len(log)-2000, 0):])
		}
	}
}

func (r *run) feed() { r.write(r.traffic.next()) }

// aim writes a part, and returns when that is on its way through the stages.
func (r *run) aim() {
	before, delay := r.routing(), time.Duration(r.IntN(150))*time.Millisecond
	r.feed()
	for deadline := time.Now().Add(2 * time.Second); r.routing() == before && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	time.Sleep(delay)
}

// catchUp waits until the correlator has reached the last reset that was written.
func (r *run) catchUp() {
	r.t.Helper()
	for _, e := range slices.Backward(r.parts[len(r.parts)-1]) {
		if e.Type == schemas.ResetRequested {
			r.reach(e.Time)
			return
		}
	}
}
