// Package format holds the version of everything that resetguard stores, or
// passes between its processes.
//
// A writer stamps what it writes with the version here, over any older stamp. A
// reader takes every version from 1 up to that one, and refuses a later one with
// [Format.Check]. CONTRIBUTING.md says how to raise a version.
package format

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"time"
)

// Format is one kind of data, and the version that this build writes.
type Format struct {
	Name    string
	Version int
}

// The formats.
var (
	// Detector covers the changelogs, the correlator's snapshot and journal, and the frames between stages.
	Detector = Format{"detector state", 2}
	// DetectorCopy is the layout of the changelogs' copy in Badger, whatever they hold.
	DetectorCopy = Format{"detector copy", 1}
	Profile      = Format{"profile", 1}
	Hubs         = Format{"learned hubs", 1}

	// Ledger covers Badger and Redis alike.
	Ledger = Format{"gate ledger", 1}
	Mirror = Format{"gate mirror", 1}
	// Vault covers the portal's records and its mail queue.
	Vault = Format{"portal vault", 1}

	// Responder covers the checkpoint on each alert, and the outcomes on the activity topic.
	Responder = Format{"responder state", 1}
	// Journal is the responder's index of those outcomes in Badger.
	Journal = Format{"responder journal", 1}

	AuditLog    = Format{"audit log", 1}
	Bundle      = Format{"audit bundle", 1}
	KeyManifest = Format{"key manifest", 1}
	OktaCursor  = Format{"Okta cursor", 1}
)

// CommandRetention is how long Kafka keeps commands, which bounds a command's
// life: a new gate learns what is in force by reading them.
const CommandRetention = 30 * 24 * time.Hour

// ErrNewer marks data that a later release wrote.
var ErrNewer = errors.New("written by a newer release of resetguard; upgrade, or restore a backup")

// Check refuses a stamp that is newer than this build.
func (f Format) Check(found int) error {
	if found > f.Version {
		return fmt.Errorf("the %s has format %d, but this release reads up to format %d: %w", f.Name, found, f.Version, ErrNewer)
	}
	return nil
}

// CheckGob is Check for a gob-encoded struct whose field Format is its stamp.
// It looks at nothing else, since the rest may have changed beyond reading.
// Release 1 wrote no such field, and damage is for the real decoding to report.
func (f Format) CheckGob(data []byte) error {
	var stamped struct{ Format int }
	_ = gob.NewDecoder(bytes.NewReader(data)).Decode(&stamped)
	return f.Check(stamped.Format)
}
