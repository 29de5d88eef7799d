package token

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/resetguard/resetguard/internal/requester/pseudonym"
	"github.com/resetguard/resetguard/internal/requester/typed"
)

const digestBytes = 16

// State is where a token is in its life. Only a live one changes state.
type State uint8

// The states. Their numbers are stored.
const (
	Live State = iota + 1
	Used
	Revoked
)

// Assurance is what is known of the person who asked for a token.
type Assurance uint8

// The assurances. Their numbers are stored.
const (
	// Plain is an ordinary request.
	Plain Assurance = iota
	// Doubtful needs a second factor to redeem.
	Doubtful
	// Verified came with a second factor, or an analyst's approval.
	Verified
)

// Record is what is stored of one token. The record of a jti that was revoked
// before it was seen has only its State.
type Record struct {
	State     State
	Assurance Assurance
	// Guesses counts wrong codes.
	Guesses         uint8
	Account, KeyID  string
	Binding         Binding
	Issued, Expires time.Time

	code      uint64
	reference [digestBytes]byte
}

func referenceDigest(reference []byte) [digestBytes]byte {
	sum := sha256.Sum256(reference)
	return [digestBytes]byte(sum[:])
}

// codeDigest is keyed, since eight digits could otherwise be found from a stolen record.
func (i *Issuer) codeDigest(jti, code string) uint64 { return i.Digest("code", jti+code) }

// CodeMatches reports whether code, however it was typed, is the token's.
func (i *Issuer) CodeMatches(jti string, r *Record, code string) bool {
	return i.codeDigest(jti, typed.Code(code)) == r.code
}

// Grant is the secret that a token earns for the browser that holds it.
func (i *Issuer) Grant(jti string, holder uint64) string {
	return jti + i.hasher.Sum("grant", string(binary.BigEndian.AppendUint64([]byte(jti), holder)))
}

// GrantJTI returns the jti in what has the form of a grant, or "".
func GrantJTI(grant string) string {
	if len(grant) != JTILength+2*pseudonym.HashBytes {
		return ""
	}
	return grant[:JTILength]
}

// Opens reports whether what was presented is the token that r records.
func (p Presented) Opens(r *Record) bool {
	if p.KeyID != "" {
		return p.KeyID == r.KeyID || r.KeyID == ""
	}
	return subtle.ConstantTimeCompare(p.reference[:], r.reference[:]) == 1
}

// Encode returns the record's stored form.
func (r *Record) Encode() []byte {
	b := append(make([]byte, 0, 72+len(r.KeyID)+len(r.Account)), byte(r.State), byte(r.Assurance), r.Guesses)
	b = binary.BigEndian.AppendUint64(b, uint64(r.Issued.UnixMilli()))
	b = binary.BigEndian.AppendUint32(b, uint32(max(r.Expires.Unix(), 0)))
	b = append(binary.BigEndian.AppendUint64(r.Binding.append(b), r.code), r.reference[:]...)
	return append(append(append(b, byte(len(r.KeyID))), r.KeyID...), r.Account...)
}

// DecodeRecord reads a stored record.
func DecodeRecord(stored []byte) (*Record, error) {
	var (
		r       Record
		issued  uint64
		expires uint32
		keyID   cryptobyte.String
	)
	s := cryptobyte.String(stored)
	ok := s.ReadUint8((*uint8)(&r.State)) && s.ReadUint8((*uint8)(&r.Assurance)) && s.ReadUint8(&r.Guesses) &&
		s.ReadUint64(&issued) && s.ReadUint32(&expires) &&
		s.ReadUint64(&r.Binding.Network) && s.ReadUint64(&r.Binding.Device) && s.ReadUint64(&r.Binding.Agent) &&
		s.ReadUint64(&r.code) && s.CopyBytes(r.reference[:]) && s.ReadUint8LengthPrefixed(&keyID)
	if !ok || r.State < Live || r.State > Revoked {
		return nil, errors.New("a stored token record is damaged")
	}
	r.Issued, r.Expires = time.UnixMilli(int64(issued)), time.Unix(int64(expires), 0)
	r.KeyID, r.Account = string(keyID), string(s)
	return &r, nil
}
