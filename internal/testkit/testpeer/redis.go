// Package testpeer starts private copies of the real programs that resetguard
// works with, for tests with the integration tag. A missing program fails the test.
package testpeer

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/resetguard/resetguard/internal/testkit"
)

// Redis is a private redis-server or valkey-server on loopback that syncs every write.
type Redis struct {
	// Addr is its address, the same after a restart.
	Addr string

	t       testing.TB
	program string
	args    []string
	process *exec.Cmd
}

// StartRedis starts Debian's server, with any further arguments, until the test ends.
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return startStore(t, "redis-server", args...)
}

// StartValkey is [StartRedis] for the Valkey that "make peers" installs.
func StartValkey(t testing.TB, args ...string) *Redis {
	t.Helper()
	return startStore(t, filepath.Join(Root(), ".cache", "valkey", "valkey-server"), args...)
}

func startStore(t testing.TB, program string, args ...string) *Redis {
	t.Helper()
	return launchRedis(t, program, nil, append([]string{
		"--save", "", "--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0",
	}, args...))
}

func launchRedis(t testing.TB, program string, before, after []string) *Redis {
	t.Helper()
	r := &Redis{Addr: FreeAddr(), t: t, program: program}
	host, port, _ := net.SplitHostPort(r.Addr)
	r.args = slices.Concat(before, []string{"--bind", host, "--port", port, "--dir", t.TempDir()}, after)
	t.Cleanup(r.Kill)
	r.Start()
	return r
}

// StartReplica starts a server of the same kind that follows r, and waits until it does.
func (r *Redis) StartReplica() *Redis {
	r.t.Helper()
	host, port, _ := net.SplitHostPort(r.Addr)
	replica := startStore(r.t, r.program, "--replicaof", host, port)
	client := replica.Client()
	testkit.Eventually(r.t, "the replica follows", func() bool {
		info := client.Info(r.t.Context()).Val()
		return strings.Contains(info, "master_link_status:up") && strings.Contains(info, "aof_rewrite_in_progress:0\r\naof_rewrite_scheduled:0")
	})
	return replica
}

// StartSentinel starts a lone Sentinel that knows r by a name. It waits 30 seconds for a silent one.
func (r *Redis) StartSentinel(name string) *Redis {
	r.t.Helper()
	host, port, _ := net.SplitHostPort(r.Addr)
	file := filepath.Join(r.t.TempDir(), "sentinel.conf")
	settings := fmt.Appendf(nil, "sentinel monitor %[1]s %[2]s %[3]s 1\nsentinel failover-timeout %[1]s 5000\n", name, host, port)
	testkit.Succeed(r.t, os.WriteFile(file, settings, 0o600))
	return launchRedis(r.t, r.program, []string{file, "--sentinel"}, nil)
}

// URL is the server's address as the redis-url setting takes it.
func (r *Redis) URL() string { return "redis://" + r.Addr }

// Client returns a client that is closed when the test ends.
func (r *Redis) Client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: r.Addr})
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Start starts the server again after [Redis.Kill], and waits until it has loaded its data.
func (r *Redis) Start() {
	r.t.Helper()
	process := exec.Command(r.program, r.args...)
	if err := StartBound(process); err != nil {
		r.t.Fatalf("start %s, which \"make peers\" installs: %v", r.program, err)
	}
	r.process = process
	client := r.Client()
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		err := client.Ping(r.t.Context()).Err() // refused while it loads
		if err == nil {
			return
		} else if time.Now().After(deadline) {
			r.t.Fatalf("%s did not come up on %s: %v", r.program, r.Addr, err)
		}
	}
}

// Freeze stops the server and leaves its connections open, as a cut in the network would.
// [Redis.Kill] then loses what it was sent meanwhile.
func (r *Redis) Freeze() {
	r.t.Helper()
	Run(r.t, exec.Command("sh", "-c", fmt.Sprint("kill -STOP ", r.process.Process.Pid))) // Go names the signal only on Unix
}

// Kill ends the server without letting it shut down.
func (r *Redis) Kill() {
	if r.process != nil {
		_ = r.process.Process.Kill()
		_ = r.process.Wait() // reports the signal
		r.process = nil
	}
}
