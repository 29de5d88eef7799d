//go:build integration && linux

package store

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/internal/testkit"
)

func TestClosingOnAFullDiskIsAnErrorAndLosesNothing(t *testing.T) {
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=140m"); err != nil {
		t.Fatalf("mount a small disk (this test needs root): %v", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	options, ballast := Options{Dir: filepath.Join(disk, "db"), Format: format.Ledger, Log: testkit.Quiet}, filepath.Join(disk, "ballast")
	db := testkit.Must(Open(options))
	testkit.Check(db.Update(func(txn *badger.Txn) error { return txn.Set([]byte("key"), []byte("value")) }))
	if err := os.WriteFile(ballast, make([]byte, 140<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk gave %v", err)
	}
	if err := db.Close(); !errors.Is(err, ErrDiskFull) {
		t.Errorf("closing gave %v", err)
	}
	if _, err := Open(options); !errors.Is(err, ErrDiskFull) {
		t.Errorf("opening gave %v", err)
	}
	testkit.Check(os.Remove(ballast))
	db = testkit.Must(Open(options))
	defer db.Close()
	if value := testkit.Must(db.Get([]byte("key"))); string(value) != "value" {
		t.Errorf("got %q", value)
	}
}
