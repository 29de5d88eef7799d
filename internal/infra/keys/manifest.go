package keys

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/files/secretfile"
	"github.com/resetguard/resetguard/internal/infra/format"
)

const (
	manifestFile = "manifest.json"
	// tokenKeyAfterlife is how long a token key stays listed once it has
	// stopped signing. It outlasts any command that could name it.
	tokenKeyAfterlife = 31 * 24 * time.Hour
)

// Purpose is what a key may sign.
type Purpose string

// The purposes. A signature made for one is worthless for the others.
const (
	Token   Purpose = "token"
	Command Purpose = "command"
	Audit   Purpose = "audit"
	// These sign what the role of that name reports of commands.
	Gate      Purpose = "gate"
	Responder Purpose = "responder"
	Portal    Purpose = "portal"
)

// Carriers lists the purposes that sign reports. A deployment works without them, and confirms nothing.
func Carriers() []Purpose { return []Purpose{Gate, Responder, Portal} }

// Purposes lists every purpose.
func Purposes() []Purpose { return append([]Purpose{Token, Command, Audit}, Carriers()...) }

// ParsePurpose reads a purpose's name. The empty name means [Token].
func ParsePurpose(name string) (Purpose, error) {
	if p := cmp.Or(Purpose(name), Token); slices.Contains(Purposes(), p) {
		return p, nil
	}
	return "", fmt.Errorf("purpose %q is not token, command, audit, gate, responder or portal", name)
}

// State is where a key is in its life.
type State string

// A standby key signs next. A retired key only verifies; a revoked one does neither.
const (
	Standby State = "standby"
	Active  State = "active"
	Retired State = "retired"
	Revoked State = "revoked"
)

// Key is the public record of one key.
type Key struct {
	ID      string  `json:"id"`
	Purpose Purpose `json:"purpose"`
	Backend string  `json:"backend"`
	// Handle finds the private half in the back end.
	Handle    string    `json:"handle"`
	PublicDER []byte    `json:"public_key"`
	Created   time.Time `json:"created"`
	// Ended is when the key stopped signing, and Cause the rotation that ended it.
	Ended   time.Time `json:"ended,omitzero"`
	Cause   string    `json:"cause,omitempty"`
	Revoked bool      `json:"revoked,omitempty"`

	State  State            `json:"-"`
	Public *ecdsa.PublicKey `json:"-"`
}

func (k *Key) usable() bool { return k.Ended.IsZero() && !k.Revoked }

// manifest lists keys from oldest to newest.
type manifest struct {
	Format int   `json:"format"`
	Keys   []Key `json:"keys"`
}

// readManifest returns an empty manifest if there is none at path.
func readManifest(path string) (*manifest, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &manifest{}, nil
	} else if err != nil {
		return nil, err
	}
	m, err := parseManifest(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

func parseManifest(data []byte) (*manifest, error) {
	var m manifest
	err := json.Unmarshal(data, &m)
	switch newer := format.KeyManifest.Check(m.Format); {
	case newer != nil:
		return nil, newer
	case err != nil:
		return nil, fmt.Errorf("not a key manifest (%w); restore it from a backup", err)
	case m.Format < 1:
		return nil, errors.New("not a key manifest; restore it from a backup")
	}
	for i := range m.Keys {
		k := &m.Keys[i]
		if k.Public, err = parsePublic(k.PublicDER); err != nil {
			return nil, fmt.Errorf("key %s: %w", k.ID, err)
		}
	}
	return &m, nil
}

func parsePublic(der []byte) (*ecdsa.PublicKey, error) {
	parsed, err := x509.ParsePKIXPublicKey(der)
	if public, ok := parsed.(*ecdsa.PublicKey); err == nil && ok && public.Curve == elliptic.P256() {
		return public, nil
	}
	return nil, errors.New("not a P-256 public key")
}

func (m *manifest) write(path string) error {
	m.Format = format.KeyManifest.Version
	m.Keys = slices.DeleteFunc(m.Keys, func(k Key) bool {
		return k.Purpose == Token && !k.Ended.IsZero() && time.Since(k.Ended) > tokenKeyAfterlife
	})
	data, err := json.MarshalIndent(m, "", "  ")
	if err != nil {
		return err
	}
	return secretfile.Replace(path, append(data, '\n'))
}

func (m *manifest) find(id string) *Key {
	if i := slices.IndexFunc(m.Keys, func(k Key) bool { return k.ID == id }); i >= 0 {
		return &m.Keys[i]
	}
	return nil
}

func (m *manifest) active(p Purpose) *Key {
	if i := slices.IndexFunc(m.Keys, func(k Key) bool { return k.Purpose == p && k.usable() }); i >= 0 {
		return &m.Keys[i]
	}
	return nil
}

// missing has an entry for each key that must still be made.
func (m *manifest) missing() []Purpose {
	wanted := append(Purposes(), Token, Command) // the second of a purpose is its standby
	for _, k := range m.Keys {
		if i := slices.Index(wanted, k.Purpose); i >= 0 && k.usable() {
			wanted = slices.Delete(wanted, i, i+1)
		}
	}
	return wanted
}

// label sets every key's State.
func (m *manifest) label() {
	for i := range m.Keys {
		switch k := &m.Keys[i]; {
		case k.Revoked:
			k.State = Revoked
		case !k.Ended.IsZero():
			k.State = Retired
		case k == m.active(k.Purpose):
			k.State = Active
		default:
			k.State = Standby
		}
	}
}
