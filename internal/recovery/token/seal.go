package token

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"golang.org/x/crypto/chacha20poly1305"
)

// ReportLifetime is how long after a reset its owner can report it.
const ReportLifetime = 7 * 24 * time.Hour

// reportPadding hides the length of most account ids.
const reportPadding = 16

// Sealer encrypts and authenticates under a key derived from the pepper. Its
// nonces are random and long enough never to repeat.
type Sealer struct{ aead cipher.AEAD }

// NewSealer returns the sealer for one purpose.
func NewSealer(pepper []byte, purpose string) (*Sealer, error) {
	key, err := hkdf.Key(sha256.New, pepper, nil, "resetguard seal "+purpose, chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.NewX(key)
	return &Sealer{aead}, err
}

// Seal returns plain in a form that opens only with the same label.
func (s *Sealer) Seal(plain, label []byte) []byte { return s.seal(nil, plain, label) }

// seal starts the nonce with prefix, which must leave 16 of its bytes random.
func (s *Sealer) seal(prefix, plain, label []byte) []byte {
	nonce := make([]byte, s.aead.NonceSize(), s.aead.NonceSize()+len(plain)+s.aead.Overhead())
	rand.Read(nonce[copy(nonce, prefix):])
	return s.aead.Seal(nonce, nonce, plain, label)
}

// Open reverses [Sealer.Seal].
func (s *Sealer) Open(sealed, label []byte) (plain []byte, ok bool) {
	n := s.aead.NonceSize()
	if len(sealed) < n {
		return nil, false
	}
	plain, err := s.aead.Open(nil, sealed[:n], sealed[n:], label)
	return plain, err == nil
}

// Report is the reset that a report reference stands for. The reference carries
// it sealed, so that it outlives the token's record without being stored.
type Report struct {
	JTI, Account string
	Expires      time.Time
	// Mark stands for the account's address and factors at the time. It travels
	// masked at the start of the nonce, where release 1 has random bytes: so each
	// release reads the other's references, and the mark of an old one matches nothing.
	Mark uint64
}

// SealReport returns the report reference of a token issued now.
func (i *Issuer) SealReport(jti, account string, mark uint64, now time.Time) string {
	masked := binary.BigEndian.AppendUint64(nil, mark^i.Digest("mark", jti))
	plain, _ := encoding.AppendDecode(make([]byte, 0, secretOffset+len(account)+reportPadding), []byte(jti)) // Mint wrote it
	plain = append(binary.BigEndian.AppendUint32(plain, uint32(now.Add(ReportLifetime).Unix())), account...)
	padding := reportPadding - len(account)%reportPadding
	for range padding {
		plain = append(plain, byte(padding))
	}
	for {
		if sealed := encoding.EncodeToString(i.reports.seal(masked, plain, nil)); endsWell(sealed) {
			return sealed
		}
	}
}

// ReadReport opens a report reference.
func (i *Issuer) ReadReport(text string) (Report, error) {
	sealed, err := encoding.DecodeString(text)
	plain, ok := i.reports.Open(sealed, nil)
	if err != nil || !ok || len(plain) < secretOffset+reportPadding || plain[len(plain)-1] > reportPadding {
		return Report{}, ErrInvalid
	}
	jti := encoding.EncodeToString(plain[:jtiBytes])
	return Report{
		JTI: jti, Mark: binary.BigEndian.Uint64(sealed) ^ i.Digest("mark", jti),
		Expires: time.Unix(int64(binary.BigEndian.Uint32(plain[jtiBytes:])), 0),
		Account: string(plain[secretOffset : len(plain)-int(plain[len(plain)-1])]),
	}, nil
}
