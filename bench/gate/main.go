// Command gate measures the gate with wrk, beside an empty net/http handler
// that is sent the same requests. Run it from the repository's root.
//
// The gate is the real binary with its default settings, but that the global
// limit is lifted to measure speed. The broker runs in this process, on the same cores.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"slices"
	"time"
)

// visitorsPerRound keeps the visitors of one round apart from the next one's.
const visitorsPerRound = 1 << 20

func main() {
	rounds := flag.Int("rounds", 3, "rounds of each load, from 1 to 15; the median is reported")
	span := flag.Duration("duration", 5*time.Second, "length of each load")
	addresses := flag.Int("addresses", 0, "measure memory over this many distinct addresses, in place of speed")
	grantAll := flag.Bool("grant-all", false, "lift the global limit for -addresses too, so that each gets a token")
	minimal := flag.Bool("minimal", false, "send only account and ip, without e-mail, device and user agent")
	binary := flag.String("binary", "", "the resetguard to measure; built from ./cmd/resetguard by default")
	redis := flag.String("redis-url", "", "an empty Redis to use as the store, in place of Badger")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	env := []string{"RESETGUARD_REDIS_URL=" + *redis}
	if *addresses == 0 || *grantAll {
		env = append(env, "RESETGUARD_LIMIT_GLOBAL=100000000/1m")
	}
	err := withGate(ctx, *binary, env, func(g *gate) error {
		if g.minimal = *minimal; *addresses > 0 {
			return memory(ctx, g, *addresses)
		}
		return speed(ctx, g, min(max(*rounds, 1), 15), *span)
	})
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func speed(ctx context.Context, g *gate, rounds int, span time.Duration) error {
	empty := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer empty.Close()
	var bare, issued, throttled []result
	for round := range rounds {
		first := round * visitorsPerRound
		b, err1 := g.wrk(ctx, empty.URL, span, first, 1)
		i, err2 := g.load(ctx, span, first, 1, "allow")
		t, err3 := g.load(ctx, span, first+2, 0, "deny")
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		b.share, i.share, t.share = 1, i.rate/b.rate, t.rate/b.rate
		bare, issued, throttled = append(bare, b), append(issued, i), append(throttled, t)
	}
	fmt.Printf("%-14s %10s %8s %10s\n", "load", "requests/s", "p99", "of empty")
	report("empty handler", bare)
	report("durable issue", issued)
	report("throttled", throttled)
	return nil
}

// report prints the median round and the range.
func report(name string, rounds []result) {
	slices.SortFunc(rounds, func(a, b result) int { return cmp.Or(cmp.Compare(a.share, b.share), cmp.Compare(a.rate, b.rate)) })
	median := rounds[len(rounds)/2]
	fmt.Printf("%-14s %10.0f %8s %9.0f%%  (%.0f%% to %.0f%%)\n", name, median.rate, median.p99.Round(100*time.Microsecond),
		100*median.share, 100*rounds[0].share, 100*rounds[len(rounds)-1].share)
}

func memory(ctx context.Context, g *gate, addresses int) error {
	sent := 0
	for first := 0; sent < addresses; {
		r, err := g.load(ctx, 5*time.Second, first, 1, "allow", "challenge")
		if err != nil {
			return err
		}
		sent, first = sent+r.requests, first+r.requests+2*connections
	}
	peak, err1 := g.memoryMiB("VmHWM")
	heap, err2 := g.memoryMiB("RssAnon")
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	fmt.Printf("%d addresses, %.0f tokens: peak resident %d MiB with mapped files; %d MiB without them at the end\n", sent, g.decided(ctx, "allow"), peak, heap)
	return nil
}
