//go:build integration && linux

package detector

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/resetguard/resetguard/internal/backtest/simulate"
	"github.com/resetguard/resetguard/internal/testkit"
)

// churn is hours of requests in which every account, address, device and key is new.
func churn(round, requests int, span time.Duration) []string {
	lines, start := make([]string, requests), time.Date(2025, 1, 6, 0, 0, 0, 0, time.UTC).Add(time.Duration(round)*span)
	for i := range lines {
		n := round*requests + i
		lines[i] = fmt.Sprintf(`{"id":"%d","type":%q,"time":%q,"account":"u%[1]d","ip":"2001:db8:%[4]x:%[5]x::1","device":"%[1]d","email_domain":"d%[1]d.example","jti":"%[1]d","key_id":"k%[1]d"}`,
			n, []string{"login.succeeded", "login.succeeded", "reset.requested", "token.issued"}[i%4], start.Add(span/time.Duration(requests)*time.Duration(i)).Format(time.RFC3339Nano), n&0xffff, n>>16)
	}
	return lines
}

func TestMemoryAndDiskStayFlatUnderChurn(t *testing.T) {
	const rounds, requests = 39, 70_000
	f := newFleet(t, 1, "--profile-retention", "24h")
	s := f.add("")
	var heap, disk []float64
	for round := range rounds {
		f.write(churn(round, requests, 12*time.Hour), 0)
		testkit.Eventually(t, "the round is done", func() bool {
			return s.Metric("resetguard_detector_stream_time_seconds") >= float64(time.Date(2025, 1, 6, 11, 59, 0, 0, time.UTC).Unix()+int64(round)*12*3600)
		})
		// The collector's goal is a fixed multiple of the live heap.
		heap, disk = append(heap, s.Metric("go_memstats_next_gc_bytes")/(1<<20)), append(disk, s.Metric(`resetguard_detector_state_bytes{part="disk"}`)/(1<<20))
	}
	t.Logf("heap goal, MiB: %.0f\ndisk, MiB: %.0f", heap, disk)
	// Growth in step with the input would make the last third 1.65 times the middle one.
	if middle, last := stat.Mean(heap[rounds/3:2*rounds/3], nil), stat.Mean(heap[2*rounds/3:], nil); last > 1.3*middle {
		t.Errorf("memory averages %.0f MiB in the middle third and %.0f in the last", middle, last)
	}
	// The disk settles anywhere from 45 to 80 MiB, by how many dead snapshots of 16 MiB
	// wait for a compaction, so it has a ceiling instead. Without expiry it passes 150.
	if last := stat.Mean(disk[2*rounds/3:], nil); last > 120 {
		t.Errorf("the disk averages %.0f MiB in the last third", last)
	}
}

func TestAFullDiskStopsItClearlyAndItResumesWhole(t *testing.T) {
	f, disk := newFleet(t, 2), t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=400m"); err != nil {
		t.Fatalf("mount a small disk (this test needs root): %v", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	lines := traffic(simulate.Options{Seed: 3, Rate: 30, Warmup: 60 * time.Hour, Gap: time.Hour, Scenarios: []string{"botnet", "slow", "cells"}})
	half := len(lines) - 1200

	s := f.add(filepath.Join(disk, "data"))
	f.writeAtOnce(lines[:half])
	f.drain()
	ballast := filepath.Join(disk, "ballast")
	testkit.Check(os.WriteFile(ballast, make([]byte, 300<<20), 0o600))
	f.writeAtOnce(lines[half:])
	testkit.Eventually(t, "the detector says why it has stopped", func() bool { return strings.Contains(s.Log(), "the disk is full") || !s.Running() })
	if !s.Running() || strings.Contains(s.Log(), "panic") {
		t.Fatalf("it said:\n%s", s.Log())
	}
	testkit.Check(os.Remove(ballast))
	f.drain()

	calm := newSite(t, f.broker.Addr, "calm.", 2)
	calm.writeAtOnce(lines)
	f.add("", "--topic-prefix", "calm.")
	calm.drain()
	f.ledger().expect(t, calm.ledger())
}
