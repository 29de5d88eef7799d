package keys

import (
	"context"
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

const (
	backendFile   = "file"
	backendPKCS11 = "pkcs11"
	backendKMS    = "aws-kms"

	scalarBytes = 32
	// signTimeout bounds a signature that is made outside this process.
	signTimeout = 3 * time.Second
)

// ErrRevoked marks a good signature by a revoked key.
var ErrRevoked = errors.New("signed by a revoked key")

// backend keeps private keys. It connects when first used and again after a
// failure, so a process that only verifies never reaches it.
type backend interface {
	// generate makes a P-256 key that survives a crash once it returns.
	generate(ctx context.Context, id string) (handle string, public *ecdsa.PublicKey, err error)
	// sign returns the ASN.1 signature of a SHA-256 digest.
	sign(ctx context.Context, handle string, digest []byte) ([]byte, error)
	close() error
}

// Signer signs with one key. Get a new one for each use, to follow rotations.
type Signer struct {
	ring *Ring
	key  *Key
}

// Signer returns the purpose's active key.
func (r *Ring) Signer(p Purpose) (Signer, error) {
	if k := r.current.Load().active(p); k != nil {
		return Signer{r, k}, nil
	}
	if !slices.ContainsFunc(r.current.Load().Keys, func(k Key) bool { return k.Purpose == p }) {
		return Signer{}, fmt.Errorf("there is no %s key; run \"resetguard keys init\" where the keys directory can be written", p)
	}
	return Signer{}, fmt.Errorf("every %s key is revoked; run \"resetguard keys rotate %s\"", p, p)
}

// KeyID names the key that signs.
func (s Signer) KeyID() string { return s.key.ID }

// Sign returns the 64-byte ES256 signature of message.
func (s Signer) Sign(ctx context.Context, message []byte) ([]byte, error) {
	b, ok := s.ring.backends[s.key.Backend]
	if !ok {
		return nil, fmt.Errorf("key %s is in the back end %q, which this release does not have", s.key.ID, s.key.Backend)
	}
	if s.key.Backend != backendFile {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, signTimeout)
		defer cancel()
	}
	digest := sha256.Sum256(message)
	der, err := b.sign(ctx, s.key.Handle, digest[:])
	if err != nil {
		return nil, fmt.Errorf("sign with key %s in the %s back end: %w", s.key.ID, s.key.Backend, err)
	}
	var pair cryptobyte.String
	var first, second []byte
	if input := cryptobyte.String(der); !input.ReadASN1(&pair, asn1.SEQUENCE) ||
		!pair.ReadASN1Integer(&first) || !pair.ReadASN1Integer(&second) || max(len(first), len(second)) > scalarBytes {
		return nil, fmt.Errorf("the %s back end returned a malformed signature", s.key.Backend)
	}
	signature := make([]byte, 2*scalarBytes)
	copy(signature[scalarBytes-len(first):], first)
	copy(signature[2*scalarBytes-len(second):], second)
	return signature, nil
}

// SignJWS returns payload as a compact JWS whose "typ" header is mediaType.
func (s Signer) SignJWS(ctx context.Context, mediaType string, payload []byte) (string, error) {
	encoding := base64.RawURLEncoding
	header := `{"alg":"ES256","kid":"` + s.key.ID + `","typ":"` + mediaType + `"}`
	jws := make([]byte, 0, encoding.EncodedLen(len(header)+len(payload)+2*scalarBytes)+4)
	jws = encoding.AppendEncode(append(encoding.AppendEncode(jws, []byte(header)), '.'), payload)
	signature, err := s.Sign(ctx, jws)
	if err != nil {
		return "", err
	}
	return string(encoding.AppendEncode(append(jws, '.'), signature)), nil
}

// Verify reports whether signature is the key's [Signer.Sign] of message.
func (k *Key) Verify(message, signature []byte) bool {
	digest := sha256.Sum256(message)
	return len(signature) == 2*scalarBytes &&
		ecdsa.Verify(k.Public, digest[:], new(big.Int).SetBytes(signature[:scalarBytes]), new(big.Int).SetBytes(signature[scalarBytes:]))
}

// VerifyJWS checks a compact JWS against the purpose's keys. ES256 is the only
// algorithm, and keys that the JWS itself offers are ignored. With [ErrRevoked]
// it still returns the payload and the key's id.
func (r *Ring) VerifyJWS(p Purpose, compact string) (payload []byte, keyID string, err error) {
	jws, err := jose.ParseSignedCompact(compact, []jose.SignatureAlgorithm{jose.ES256})
	if err != nil {
		return nil, "", errors.New("not an ES256 JWS")
	}
	k, err := r.Key(p, jws.Signatures[0].Protected.KeyID)
	if err != nil {
		return nil, "", err
	}
	if payload, err = jws.Verify(k.Public); err != nil {
		return nil, "", fmt.Errorf("the signature does not match key %s", k.ID)
	}
	if k.Revoked {
		err = fmt.Errorf("%w, %s", ErrRevoked, k.ID)
	}
	return payload, k.ID, err
}

// JWKS returns the public keys of a purpose that are not revoked.
func (r *Ring) JWKS(p Purpose) jose.JSONWebKeySet {
	set := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{}}
	for _, k := range r.current.Load().Keys {
		if k.Purpose == p && !k.Revoked {
			set.Keys = append(set.Keys, jose.JSONWebKey{Key: k.Public, KeyID: k.ID, Algorithm: string(jose.ES256), Use: "sig"})
		}
	}
	return set
}
