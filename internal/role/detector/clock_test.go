package detector

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

const year = 365 * 24 * time.Hour

// skews holds how wrong each rig's host clock is, by cluster.
var skews sync.Map

func init() {
	right := hostTime
	hostTime = func(t *task) time.Time {
		stored, _ := skews.Load(t.Cluster)
		skew, _ := stored.(time.Duration)
		return right(t).Add(skew)
	}
}

func (r *rig) setClock(skew time.Duration) { skews.Store(r.Cluster, skew) }

func eventAt(kind, account, device string, at time.Time) string {
	return fmt.Sprintf(`{"id":"%s%s%d","type":%[1]q,"time":%[4]q,"account":%[2]q,"device":%[5]q}`, kind, account, at.UnixNano(), at.Format(time.RFC3339Nano), device)
}

// ordinaryHours is twenty unrelated requests an hour, up to end.
func ordinaryHours(hours int, end time.Time) (lines []string) {
	for i := hours * 20; i > 0; i-- {
		at := end.Add(-time.Duration(i) * 3 * time.Minute)
		lines = append(lines, eventAt("reset.requested", fmt.Sprint("u", at.Unix()), "", at))
	}
	return lines
}

// storedProfile is the account's latest record on the profiles topic.
func (r *rig) storedProfile(account string) (value []byte) {
	for _, record := range r.read(kafka.TopicProfiles) {
		if string(record.Key) == learned.ProfilePrefix+account {
			value = record.Value
		}
	}
	return value
}

// ordered returns the detector's latest command that revokes the token.
func (r *rig) ordered(jti string) (found *schemas.Command) {
	r.t.Helper()
	testkit.Eventually(r.t, jti+" is revoked", func() bool {
		for _, record := range r.read(schemas.TopicCommands) {
			if c := testkit.Must(command.Read(r.ring, record)); slices.Contains(c.JTIs, jti) {
				found = c
			}
		}
		return found != nil
	})
	return found
}

// straggler is one more request from the devices and networks of wave "a". Alone it is no campaign.
func straggler(name string, at time.Time) string {
	return fmt.Sprintf(`{"id":%q,"type":"token.issued","time":%q,"account":%[1]q,"ip":"198.18.10.1","device":"a0","jti":%[1]q}`, name, at.Format(time.RFC3339Nano))
}

func TestAWrongClockErasesNothingAndHeals(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct {
		host, producer time.Duration
		restarts       bool
	}{
		"both a year fast":                 {year, year, false},
		"both a year fast, from boot":      {year, year, true},
		"both two hours fast":              {2 * time.Hour, 2 * time.Hour, false},
		"both a year slow":                 {-year, -year, false},
		"the host alone is a year fast":    {year, 0, false},
		"the host alone is two hours slow": {-2 * time.Hour, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			r, dir, log, began := newRig(t, 2), t.TempDir(), &diary{}, time.Now()
			past := ordinaryHours(6, began.Add(-time.Second))
			r.write(slices.Concat(past, []string{eventAt("login.succeeded", "idle", "own", began), eventAt("login.succeeded", "active", "own", began)}, wave("a", began)), 0)
			m := r.start(dir, log.keep)
			campaign := r.ordered("a29").Finding
			set := func(skew time.Duration) {
				if fault.restarts {
					testkit.Check(m.stop())
				}
				if r.setClock(skew); fault.restarts {
					m = r.start(dir, log.keep)
				}
			}

			set(fault.host)
			if !fault.restarts {
				testkit.Eventually(t, "the jump shows", func() bool { return m.metric("clock_steps_total", "host") == 1 })
			}
			at := time.Now().Add(fault.producer)
			r.write(append(wave("bb", at), eventAt("login.succeeded", "active", "other", at)), 0)
			if c := r.ordered("bb29"); c.Time.Sub(at).Abs() > time.Minute {
				t.Errorf("during the fault, events of %s gave a command of %s", at, c.Time)
			}
			var active scoring.Profile
			testkit.Eventually(t, "the login is learned", func() bool {
				return active.UnmarshalBinary(r.storedProfile("active")) == nil && active.Recognize(&schemas.Event{DeviceHash: r.deviceHash("other")}).Device == scoring.Known
			})

			set(0)
			if !fault.restarts {
				testkit.Eventually(t, "the jump back shows", func() bool { return m.metric("clock_steps_total", "host") == 2 })
			}
			at = time.Now()
			r.write([]string{straggler("after", at)}, 0)
			if c := r.ordered("after"); c.Finding != campaign || c.Time.Sub(at).Abs() > time.Minute {
				t.Errorf("afterwards, a request of %s gave %+v", campaign, c)
			}
			testkit.Eventually(t, "the baseline is as it was", func() bool { return m.metric("hour_resets", "baseline") == 20 })
			if !r.profiles()["idle"] || active.Recognize(&schemas.Event{DeviceHash: r.deviceHash("own")}).Device != scoring.Known {
				t.Error("a profile was erased")
			}
			if late := m.metric("dropped_total", "late"); late > 0 || !log.has("clock jumped") || m.metric("clock_steps_total", "") == 0 {
				t.Errorf("%g events late, or the fault did not show", late)
			}
		})
	}
}

func (r *rig) deviceHash(device string) string {
	events, _ := testkit.Must(ingest.NewDecoder(ingest.Options{Pepper: r.ring.Pepper()})).Decode([]byte(eventAt("login.failed", "x", device, time.Now())), nil)
	return events[0].DeviceHash
}

func TestAnIdleShardStillWritesToItsChangelog(t *testing.T) {
	r := newRig(t, 2)
	m := r.start(t.TempDir())
	testkit.Eventually(t, "all four tasks run", func() bool { return m.metric("task_running", "") == 4 })
	r.setClock(pulseEvery)
	testkit.Eventually(t, "each shard has written", func() bool {
		written := map[int32]bool{}
		for _, record := range r.read(kafka.TopicProfiles) {
			if string(record.Key) == keyCheckpoint {
				written[record.Partition] = true
			}
		}
		return len(written) == 2
	})
}
