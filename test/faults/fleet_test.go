//go:build integration

package faults

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

const sessionTimeout = 2 * time.Second

// build compiles resetguard with a clock that the test can set.
func build(dir string) (string, error) {
	root, program, overlay := testpeer.Root(), filepath.Join(dir, "resetguard"), filepath.Join(dir, "overlay.json")
	clock := filepath.Join(root, "test", "faults", "testdata", "clock.go")
	replace := testkit.Must(json.Marshal(map[string]any{"Replace": map[string]string{filepath.Join(root, "cmd", "resetguard", "false_clock.go"): clock}}))
	if err := os.WriteFile(overlay, replace, 0o600); err != nil {
		return "", err
	}
	_, err := testpeer.Output(exec.Command("go", "build", "-C", root, "-overlay", overlay, "-ldflags=-w -checklinkname=0", "-o", program, "./cmd/resetguard"))
	return program, err
}

// fleet is the processes of one site.
type fleet struct {
	*site
	program, dir string
	// args say where the deployment is.
	args    []string
	members []*member
	started int
}

// member is one process.
type member struct {
	*testpeer.Server
	t    *testing.T
	name string
}

func newFleet(t *testing.T, program, dir string, brokers []string, name string) *fleet {
	return &fleet{
		site: newSite(t, brokers, name+"."), program: program, dir: filepath.Join(dir, name),
		args: []string{"--brokers", strings.Join(brokers, ","), "--topic-prefix", name + ".", "--keys-dir", filepath.Join(dir, "keys")},
	}
}

// add starts a process with an empty disk.
func (f *fleet) add(roles string) *member {
	f.started++
	dir := fmt.Sprint(f.dir, f.started)
	m := &member{t: f.t, name: filepath.Base(dir), Server: testpeer.NewServer(f.program, dir, append([]string{
		"--roles", roles, "--partitions", strconv.Itoa(partitions), "--replication", "3", "--session-timeout", sessionTimeout.String(), "--audit-logins",
	}, f.args...)...)}
	m.Env = append(os.Environ(), "FALSE_CLOCK="+dir+".clock")
	testkit.Succeed(f.t, os.WriteFile(dir+".clock", make([]byte, 8), 0o600))
	testkit.Succeed(f.t, m.Start())
	f.t.Cleanup(m.Kill)
	f.members = append(f.members, m)
	return m
}

// await waits for a condition, and ends the test if a process exits meanwhile.
func (f *fleet) await(what string, holds func() bool) {
	f.t.Helper()
	testkit.Eventually(f.t, what, func() bool {
		for _, m := range f.members {
			if !m.Running() {
				f.t.Fatalf("%s exited while the test waited until %s", m.name, what)
			}
		}
		if holds() {
			return true
		}
		time.Sleep(100 * time.Millisecond) // the brokers need the processor more
		return false
	})
}

// owner returns the process that runs a task, once there is one.
func (f *fleet) owner(task string) (owner *member) {
	f.t.Helper()
	f.await(task+" runs", func() bool {
		for _, owner = range f.members {
			if owner.Metric(fmt.Sprintf("resetguard_detector_task_running{task=%q}", task)) == 1 {
				return true
			}
		}
		return false
	})
	return owner
}

// reach waits until the correlator has got to a time.
func (f *fleet) reach(at time.Time) {
	f.t.Helper()
	f.await("the correlator has reached "+at.Format(time.DateTime), func() bool {
		for _, m := range f.members {
			if m.Metric("resetguard_detector_stream_time_seconds") >= float64(at.Unix()) {
				return true
			}
		}
		return false
	})
}

// finish writes a full stop, and waits until every stage has committed it.
func (f *fleet) finish(stop []event) {
	f.t.Helper()
	f.write(stop)
	f.reach(stop[0].Time)
	testkit.Succeed(f.t, testpeer.Drain(f.t.Context(), f.Cluster))
}

// setClock puts the process's clock ahead of the true time, and sees that it shows.
func (m *member) setClock(ahead time.Duration) {
	m.t.Helper()
	file := testkit.Must(os.OpenFile(m.Dir+".clock", os.O_WRONLY, 0)) // it is mapped, so it must not be cut short
	defer file.Close()
	testkit.Succeed(m.t, binary.Write(file, binary.NativeEndian, int64(ahead/time.Second)))
	testkit.EventuallySucceeds(m.t, func() error {
		response, err := (&http.Client{Timeout: 10 * time.Second}).Head(m.URL + "/healthz")
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if shown, _ := http.ParseTime(response.Header.Get("Date")); (time.Until(shown) - ahead).Abs() > time.Minute {
			return fmt.Errorf("the clock of %s shows %s, and should be %s ahead", m.name, shown, ahead)
		}
		return nil
	})
}
