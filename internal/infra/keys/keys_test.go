package keys_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/testkit"
)

func open(t testing.TB, s keys.Settings, dir string) *keys.Ring {
	ring := testkit.Must(keys.Open(t.Context(), s, dir, testkit.Quiet))
	t.Cleanup(func() { testkit.Succeed(t, ring.Close()) })
	return ring
}

func sign(t testing.TB, ring *keys.Ring, p keys.Purpose) (jws, keyID string) {
	signer := testkit.Must(ring.Signer(p))
	return testkit.Must(signer.SignJWS(t.Context(), "test", []byte("payload"))), signer.KeyID()
}

func verify(ring *keys.Ring, p keys.Purpose, jws string) error {
	_, _, err := ring.VerifyJWS(p, jws)
	return err
}

func manifest(dir string) []byte {
	return testkit.Must(os.ReadFile(filepath.Join(dir, "keys", "manifest.json")))
}

// lifeCycle is what every back end must do. The verifier is given no access to it.
func lifeCycle(t *testing.T, s keys.Settings, dir string) *keys.Ring {
	ring, verifier := open(t, s, dir), open(t, keys.DefaultSettings(), dir)
	for _, p := range keys.Purposes() {
		before, oldKey := sign(t, ring, p)
		testkit.Succeed(t, errors.Join(ring.Rotate(t.Context(), p, "once for "+string(p)), ring.Rotate(t.Context(), p, "once for "+string(p))))
		after, newKey := sign(t, ring, p)
		testkit.Succeed(t, errors.Join(verify(verifier, p, before), verify(verifier, p, after)))
		testkit.Succeed(t, ring.Revoke(t.Context(), oldKey))
		if err := verify(ring, p, before); oldKey == newKey || !errors.Is(err, keys.ErrRevoked) || verify(ring, p, after) != nil {
			t.Errorf("%s: %s gave way to %s and, once revoked, gives %v", p, oldKey, newKey, err)
		}
		for _, other := range keys.Purposes() {
			if other != p && verify(ring, other, after) == nil {
				t.Errorf("a %s signature passes for %s", p, other)
			}
		}
	}
	if n := len(ring.Keys()); n != 8+6 {
		t.Errorf("one rotation of each purpose left %d keys", n)
	}
	return ring
}

func TestKeyFiles(t *testing.T) {
	dir := t.TempDir()
	ring := lifeCycle(t, keys.DefaultSettings(), dir)
	for _, path := range testkit.Must(filepath.Glob(filepath.Join(dir, "keys", "*"))) {
		if mode := testkit.Must(os.Stat(path)).Mode().Perm(); mode&0o077 != 0 && os.PathSeparator == '/' {
			t.Errorf("%s has mode %o", path, mode)
		}
	}
	// One signature in 128 has a half that starts with a zero byte.
	signer := testkit.Must(ring.Signer(keys.Audit))
	key := testkit.Must(ring.Key(keys.Audit, signer.KeyID()))
	for i := range 1000 {
		message := []byte{byte(i), byte(i >> 8)}
		if signature := testkit.Must(signer.Sign(t.Context(), message)); !key.Verify(message, signature) || key.Verify(message[:1], signature) {
			t.Fatalf("message %x", message)
		}
	}
}

func TestProcessesThatStartAtOnceAgree(t *testing.T) {
	dir, rings := t.TempDir(), make([]*keys.Ring, 6)
	var starting sync.WaitGroup
	for i := range rings {
		starting.Go(func() { rings[i] = open(t, keys.DefaultSettings(), dir) })
	}
	starting.Wait()
	_, want := sign(t, rings[0], keys.Token)
	for _, ring := range rings {
		if _, got := sign(t, ring, keys.Token); got != want || len(ring.Keys()) != 8 || !bytes.Equal(ring.Pepper(), testkit.Must(keys.ExistingPepper(keys.DefaultSettings(), dir))) {
			t.Errorf("one signs with %s and another with %s, or their peppers differ", got, want)
		}
	}
}

func TestADirectoryThatCannotBeWrittenStillRevokes(t *testing.T) {
	dir := t.TempDir()
	open(t, keys.DefaultSettings(), dir)
	// Permissions do not bind root, so a dangling link takes the lock file's place.
	lock := filepath.Join(dir, "keys", ".lock")
	testkit.Succeed(t, errors.Join(os.Remove(lock), os.Symlink(filepath.Join(dir, "no", "such", "place"), lock)))
	ring := open(t, keys.DefaultSettings(), dir)
	jws, id := sign(t, ring, keys.Token)
	if ring.Revoke(t.Context(), id) == nil || !errors.Is(verify(ring, keys.Token, jws), keys.ErrRevoked) {
		t.Fatal("the revocation should hold in this process, and say that it was not recorded")
	}
	next, _ := sign(t, ring, keys.Token)
	testkit.Succeed(t, verify(ring, keys.Token, next))
}

func TestADirectoryWithoutCarriersKeysOpensAndGainsThemOnceItCanBeWritten(t *testing.T) {
	dir := t.TempDir()
	earlier := slices.DeleteFunc(open(t, keys.DefaultSettings(), dir).Keys(), func(k keys.Key) bool { return slices.Contains(keys.Carriers(), k.Purpose) })
	lock := filepath.Join(dir, "keys", ".lock")
	testkit.Succeed(t, errors.Join(
		os.WriteFile(filepath.Join(dir, "keys", "manifest.json"), testkit.Must(json.Marshal(map[string]any{"format": 1, "keys": earlier})), 0o600),
		os.Remove(lock), os.Symlink(filepath.Join(dir, "no", "such", "place"), lock)))
	ring := open(t, keys.DefaultSettings(), dir)
	sign(t, ring, keys.Command)
	if _, err := ring.Signer(keys.Gate); err == nil || !strings.Contains(err.Error(), "keys init") {
		t.Fatal(err)
	}
	testkit.Succeed(t, os.Remove(lock))
	sign(t, open(t, keys.DefaultSettings(), dir), keys.Gate)
}

func TestLookingCreatesNothing(t *testing.T) {
	dir := t.TempDir()
	pepper := testkit.Must(keys.ExistingPepper(keys.DefaultSettings(), dir))
	if _, err := keys.OpenExisting(t.Context(), keys.DefaultSettings(), dir, testkit.Quiet); err == nil || pepper != nil || len(testkit.Must(os.ReadDir(dir))) > 0 {
		t.Errorf("got %v, the pepper %q and %v", err, pepper, testkit.Must(os.ReadDir(dir)))
	}
}

func TestABadManifestIsRefusedAndKept(t *testing.T) {
	for text, want := range map[string]string{
		`{"format":2,"keys":"new"}`: "upgrade",
		`{"format":1,"keys":[`:      "restore it",
		`{}`:                        "restore it",
		`{"format":1,"keys":[{}]}`:  "P-256",
	} {
		dir := t.TempDir()
		testkit.Succeed(t, errors.Join(os.Mkdir(filepath.Join(dir, "keys"), 0o700), os.WriteFile(filepath.Join(dir, "keys", "manifest.json"), []byte(text), 0o600)))
		if _, err := keys.Open(t.Context(), keys.DefaultSettings(), dir, testkit.Quiet); err == nil || !strings.Contains(err.Error(), want) || string(manifest(dir)) != text {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func FuzzOnlyOurOwnSignatureVerifies(f *testing.F) {
	ring := open(f, keys.DefaultSettings(), f.TempDir())
	good, id := sign(f, ring, keys.Token)
	foreign, _ := sign(f, open(f, keys.DefaultSettings(), f.TempDir()), keys.Token)
	publicAsSecret := testkit.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: jose.JSONWebKey{KeyID: id, Key: testkit.Must(ring.Key(keys.Token, id)).PublicDER}}, nil))
	encode, parts := base64.RawURLEncoding.EncodeToString, strings.Split(good, ".")
	f.Add(good)
	f.Add(parts[0] + "." + encode([]byte("forged")) + "." + parts[2])
	f.Add(parts[0] + "." + encode([]byte("forged")) + foreign[strings.LastIndexByte(foreign, '.'):])
	f.Add(encode([]byte(`{"alg":"none","kid":"`+id+`"}`)) + "." + encode([]byte("forged")) + ".")
	f.Add(testkit.Must(testkit.Must(publicAsSecret.Sign([]byte("forged"))).CompactSerialize()))
	f.Fuzz(func(t *testing.T, jws string) {
		if payload, _, err := ring.VerifyJWS(keys.Token, jws); err == nil && string(payload) != "payload" || err != nil && jws == good {
			t.Fatalf("got %q, %v", payload, err)
		}
	})
}
