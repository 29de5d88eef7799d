// Package intact checks the files of a Badger database, because Badger does not
// report damage. It reads a bad block as missing keys, or as their older values,
// and on a bad index it panics in a goroutine of its own, which ends the process.
package intact

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
)

// ErrDamaged marks a file that does not hold what was written to it.
var ErrDamaged = errors.New("is damaged")

// Check reads every table of the database in dir, which may be open, or not there yet.
func Check(dir string) error {
	tables, err := listed(dir)
	if err != nil {
		return err
	}
	for id, entry := range tables {
		failure := checkTable(dir, id, &table.Options{Compression: entry.Compression})
		if failure == nil {
			continue
		}
		// An open database may have merged it away meanwhile.
		remaining, err := listed(dir)
		if _, still := remaining[id]; still || err != nil {
			return errors.Join(failure, err)
		}
	}
	return nil
}

// listed leaves out the tables that a crash left half written.
func listed(dir string) (map[uint64]badger.TableManifest, error) {
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	manifest, _, err := badger.ReplayManifestFile(file, 0, badger.Options{})
	if err != nil {
		return nil, fmt.Errorf("%s %w: %w", file.Name(), ErrDamaged, err)
	}
	return manifest.Tables, nil
}

func checkTable(dir string, id uint64, options *table.Options) (err error) {
	name := table.NewFilename(id, dir)
	data, err := os.ReadFile(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	defer func() {
		if recover() != nil || err != nil {
			err = fmt.Errorf("%s %w", name, ErrDamaged)
		}
	}()
	t, err := table.OpenInMemoryTable(data, id, options)
	if err != nil {
		return err
	}
	return t.VerifyChecksum()
}
