// Package token makes and reads what a reset hands out: the signed token, a
// short reference that stands for it in a link, a one-time code, and the
// reference with which the owner can report the reset.
//
// A signature alone redeems nothing. Each token has a [Record], which the
// caller stores, and which holds only digests of the secrets.
package token

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/segmentio/encoding/json"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/requester/typed"
)

// MaxLifetime is the longest that a token may be configured to live.
const MaxLifetime = 30 * time.Minute

const (
	issuerName = "resetguard"
	mediaType  = "reset+jwt"
	// clockSkew is how far ahead of the reader's clock a token may have been issued.
	clockSkew = time.Minute

	// A short reference is the jti, the expiry and a secret.
	jtiBytes       = 16
	secretOffset   = jtiBytes + 4
	referenceBytes = secretOffset + 16
	maxTokenBytes  = 2048
)

// The lengths, as text, of a held reset's reference, a jti and a short reference.
const (
	ReviewLength    = 32
	JTILength       = (jtiBytes*8 + 5) / 6
	ReferenceLength = (referenceBytes*8 + 5) / 6
)

// ErrInvalid marks text that this deployment did not issue.
var ErrInvalid = errors.New("not issued here")

var encoding = base64.RawURLEncoding.Strict()

// Issuer is safe for concurrent use.
type Issuer struct {
	ring     *keys.Ring
	hasher   *pseudonym.Hasher
	reports  *Sealer
	audience string
	lifetime time.Duration
}

// NewIssuer returns an issuer of tokens for one audience.
func NewIssuer(ring *keys.Ring, hasher *pseudonym.Hasher, audience string, lifetime time.Duration) (*Issuer, error) {
	reports, err := NewSealer(ring.Pepper(), "report")
	return &Issuer{ring: ring, hasher: hasher, reports: reports, audience: audience, lifetime: lifetime}, err
}

type claims struct {
	Issuer   string `json:"iss"`
	Audience string `json:"aud"`
	Subject  string `json:"sub"`
	JTI      string `json:"jti"`
	IssuedAt int64  `json:"iat"`
	Expires  int64  `json:"exp"`
	Context  string `json:"ctx"`
}

// Minted is a new token. It is worthless until its Record is stored.
type Minted struct {
	JTI, JWS, Reference, Code, Report string
	Record                            Record
}

// Mint signs a token for the account. Its report reference carries mark.
func (i *Issuer) Mint(ctx context.Context, account string, binding Binding, mark uint64, now time.Time) (*Minted, error) {
	signer, err := i.ring.Signer(keys.Token)
	if err != nil {
		return nil, err
	}
	var random [referenceBytes + 8]byte
	reference, expires := random[:referenceBytes], now.Add(i.lifetime).Unix()
	for drawn := false; !drawn; drawn = endsWell(encoding.EncodeToString(reference)) {
		rand.Read(random[:])
	}
	binary.BigEndian.PutUint32(reference[jtiBytes:], uint32(expires))
	m := &Minted{
		JTI: encoding.EncodeToString(reference[:jtiBytes]), Reference: encoding.EncodeToString(reference),
		// Reducing 64 bits to eight digits leaves a bias below one part in 10^11.
		Code: fmt.Sprintf("%08d", binary.BigEndian.Uint64(random[referenceBytes:])%1e8),
	}
	m.Report = i.SealReport(m.JTI, account, mark, now)
	m.Record = Record{
		State: Live, Account: account, KeyID: signer.KeyID(), Binding: binding,
		Issued: now, Expires: time.Unix(expires, 0),
		code: i.codeDigest(m.JTI, m.Code), reference: referenceDigest(reference),
	}
	payload, err := json.Marshal(&claims{
		Issuer: issuerName, Audience: i.audience, Subject: i.hasher.Sum("subject:"+i.audience, account),
		JTI: m.JTI, IssuedAt: now.Unix(), Expires: expires, Context: encoding.EncodeToString(binding.append(nil)),
	})
	if err != nil {
		return nil, err
	}
	if m.JWS, err = signer.SignJWS(ctx, mediaType, payload); err != nil {
		return nil, err
	}
	return m, nil
}

// endsWell reports whether a secret ends in a letter or digit. Mail programs take
// a last - or _ for punctuation, and leave it out of the link. Drawing again
// costs a twentieth of a bit. A JWS needs no check: it ends in A, Q, g or w.
func endsWell(secret string) bool { return !strings.ContainsAny(secret[len(secret)-1:], "-_") }

// Presented is a token or short reference that someone has handed in.
type Presented struct {
	JTI     string
	Expires time.Time
	// KeyID is set for a signed token. A short reference proves nothing until
	// [Presented.Opens] has accepted it.
	KeyID     string
	reference [digestBytes]byte
}

// Read checks the form and signature of a token or short reference. Whether it
// has expired, or its key is revoked, is for the caller to say.
func (i *Issuer) Read(text string, now time.Time) (Presented, error) {
	if len(text) > maxTokenBytes {
		return Presented{}, ErrInvalid
	}
	if !strings.Contains(text, ".") {
		reference, err := encoding.DecodeString(text)
		if err != nil || len(reference) != referenceBytes {
			return Presented{}, ErrInvalid
		}
		return Presented{
			JTI:     encoding.EncodeToString(reference[:jtiBytes]),
			Expires: time.Unix(int64(binary.BigEndian.Uint32(reference[jtiBytes:])), 0), reference: referenceDigest(reference),
		}, nil
	}
	payload, keyID, err := i.ring.VerifyJWS(keys.Token, text)
	var c claims
	if err != nil && !errors.Is(err, keys.ErrRevoked) || json.Unmarshal(payload, &c) != nil ||
		c.Issuer != issuerName || c.Audience != i.audience || c.JTI == "" || len(c.JTI) > encoding.EncodedLen(jtiBytes) ||
		c.IssuedAt > now.Add(clockSkew).Unix() {
		return Presented{}, ErrInvalid
	}
	return Presented{JTI: c.JTI, Expires: time.Unix(c.Expires, 0), KeyID: keyID}, nil
}

// ReadPasted is [Issuer.Read] for a token as it came through mail, browser and clipboard.
func (i *Issuer) ReadPasted(text string, now time.Time) (Presented, error) {
	if p, err := i.Read(typed.Secret(text, typed.AnyLength), now); err == nil {
		return p, nil
	}
	return i.Read(typed.Secret(text, ReferenceLength), now)
}
