package gate_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/infra/store"
	"github.com/resetguard/resetguard/internal/records/learned"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/role/gate/intact"
	"github.com/resetguard/resetguard/internal/role/gate/ledger"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/schemas"
)

const garbage = "\xff\xffgarbage"

func (r *replica) storeDir(name string) string { return filepath.Join(r.dataDir, "gate", name) }

// whenFree waits as launch does.
func whenFree[T any](t *testing.T, open func() (T, error)) T {
	var opened T
	var err error
	testkit.Eventually(t, "the directory is free", func() bool { opened, err = open(); return !errors.Is(err, store.ErrInUse) })
	return testkit.Must(opened, err)
}

// spoilLedger overwrites records, and starts the gate again.
func (r *replica) spoilLedger(keys ...string) *replica {
	r.stop()
	l := whenFree(r.t, func() (*ledger.Ledger, error) {
		if url := r.settings.RedisURL; url != "" {
			return ledger.OpenRedis(r.t.Context(), ledger.Redis{URL: url, Prefix: "{resetguard.gate}"}, 1<<20, r.log)
		}
		return ledger.OpenBadger(r.storeDir("ledger"), 1<<20, r.log)
	})
	testkit.Check(errors.Join(l.Update(r.t.Context(), nil, func(tx *ledger.Txn) error {
		for _, key := range keys {
			tx.Set(key, []byte(garbage), time.Hour)
		}
		return nil
	}), l.Close()))
	return r.restart()
}

func TestADamagedRecordEndsItsOwnResetsAndNoOthers(t *testing.T) {
	conform(t, func(t *testing.T, g *replica) {
		ada, bob, eve, bystander := g.ask("ada"), g.ask("bob"), g.ask("eve"), g.ask("bystander")
		held := g.ask("ada", object{"appeal": true}).is(t, "review")
		g.obey(schemas.ApproveReset, func(c *schemas.Command) { c.Review = held.Review })
		g = g.spoilLedger(policy.HashKey("a", g.hasher.Sum("account", "ada")), "t"+bob.JTI, "t"+eve.JTI)

		change := fmt.Appendf(nil, `{"id":"1","type":"account.password_changed","time":%q,"account":"ada"}`, g.now().Format(time.RFC3339))
		g.produce(&kgo.Record{Topic: g.cluster.Name(schemas.TopicEvents), Value: change})
		g.obey(schemas.RevokeTokens, func(c *schemas.Command) { c.JTIs = []string{eve.JTI} })
		testkit.Eventually(t, "the change is read", func() bool { return g.metric("damaged_total", "account") == 1 })
		g.redeem(bystander).is(t, "ok")
		for _, lost := range []answer{ada, bob, eve, ada, bob} {
			g.redeem(lost).is(t, "410 revoked")
		}
		testkit.Equal(t, []float64{g.metric("damaged_total", "account"), g.metric("damaged_total", "token")}, "[1 2]")

		g.send("GET", "/v1/resets/reviews/"+held.Review, "").is(t, "404 unknown_review")
		again := g.ask("ada").is(t, "step_up")
		g.redeem(again, g.proof("totp", again.JTI)).is(t, "ok")
	})
}

func (r *replica) spoilMirror(key string) {
	db := whenFree(r.t, func() (*store.DB, error) {
		return store.Open(store.Options{Dir: r.storeDir("mirror"), Format: format.Mirror, Log: r.log})
	})
	testkit.Check(errors.Join(db.Update(func(txn *badger.Txn) error { return txn.Set([]byte(key), []byte(garbage)) }), db.Close()))
}

// overwrite damages the files that match, at an offset that counts from the end if it is negative.
func overwrite(t *testing.T, pattern string, offset int64) {
	names := testkit.Must(filepath.Glob(pattern))
	testkit.Equal(t, len(names) > 0, true)
	for _, name := range names {
		file, at := testkit.Must(os.OpenFile(name, os.O_WRONLY, 0)), offset
		if at < 0 {
			at += testkit.Must(file.Stat()).Size()
		}
		testkit.Must(file.WriteAt([]byte(garbage), at))
		testkit.Check(file.Close())
	}
}

func TestADamagedMirrorIsReadAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, unlimited)
	// Badger reads a table's last block when it opens it, and the others only when asked.
	records := []*kgo.Record{s.profile("ada")}
	for i := range 200 {
		records = append(records, s.profile(fmt.Sprint("u", i)))
	}
	s.produce(records...)
	g := s.start()
	g.restrict("guarded", schemas.MeasureStepUp)
	dir := g.storeDir("mirror")
	for name, damage := range map[string]func(){
		"a block":      func() { overwrite(t, dir+"/*.sst", 40) },
		"an index":     func() { overwrite(t, dir+"/*.sst", -int64(len(garbage))) },
		"the manifest": func() { overwrite(t, dir+"/MANIFEST", 0) },
		"the keys":     func() { overwrite(t, dir+"/KEYREGISTRY", 16) },
		"an order":     func() { g.spoilMirror("order/x") },
		"a position":   func() { g.spoilMirror("progress/" + s.cluster.Name(schemas.TopicCommands)) },
		"the hubs":     func() { g.spoilMirror(learned.HubsKey) },
	} {
		g.stop()
		damage()
		g = g.restart()
		testkit.Equal(t, []any{name, g.metric("damaged_total", "mirror"), g.knows("ada"), g.protection("guarded").Measures}, []any{name, 1, true, "[step_up]"})
	}

	g.stop()
	g.spoilMirror(learned.ProfilePrefix + "ada")
	g = g.restart()
	g.ask("ada").is(t, "503 unavailable")
	testkit.Equal(t, g.knows("u1"), true)
	testkit.Eventually(t, "the profile is read again", func() bool { return g.knows("ada") })
	testkit.Equal(t, g.metric("damaged_total", "mirror"), 1)
}

func TestADamagedLedgerFileStopsTheGateWithinTheHour(t *testing.T) {
	t.Parallel()
	g := newSite(t).start()
	g.redeem(g.ask("ada")).is(t, "ok")
	g = g.restart()
	overwrite(t, g.storeDir("ledger")+"/*.sst", 40)
	g.advance(time.Hour)
	testkit.Eventually(t, "the gate stops", func() bool { return len(g.ran) > 0 })
	testkit.Equal(t, errors.Is(<-g.ran, intact.ErrDamaged), true)
	g.stop()
	_, err := ledger.OpenBadger(g.storeDir("ledger"), 1, g.log)
	testkit.Equal(t, errors.Is(err, intact.ErrDamaged), true)
}
