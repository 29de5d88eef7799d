package reset

import (
	"encoding/binary"
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte"
)

// A stored account starts in the layout of release 1: two logs, twelve bytes that
// are no longer used, the end of step-up, and lists of tokens and holds. The rest
// follows as groups of fields. Release 1 ignores them, and drops them if it
// writes the record, so the two can share a store.
const unusedBytes = 12

// fields lists what is stored, in order. New fields are appended.
func (a *Account) fields() [13]any {
	d := &a.Dispute
	return [...]any{
		(*[]byte)(&a.Mails[Familiar]), &a.Redeemed, &a.FactorFailed, &a.StepUpUntil, &a.Freed, &d.Opened, &d.Mark, &d.Lost, &d.Until, &a.Name,
		&a.Theft.From, &a.Theft.To, &a.Theft.Mark,
	}
}

func (r *Reset) fields() [26]any {
	return [...]any{
		(*string)(&r.Stage), &r.Opened, &r.Expires, &r.Asker, &r.Mark, (*string)(&r.Tier), &r.Country, &r.Domain,
		(*uint64)(&r.Lane), &r.Doubtful, &r.Factorless, &r.Factor, &r.Holder, &r.Guess, &r.SpentWith, &r.Recovered,
		&r.Follows, &r.Mailbox, (*uint64)(&r.Causes), &r.Review, &r.Reported, &r.TakesBack, &r.Assured, &r.FailedIdentity, &r.StrayedTo, &r.Moved,
	}
}

// Encode returns the record's stored form.
func (a *Account) Encode() []byte {
	b := make([]byte, 0, 64+96*len(a.Resets))
	for _, log := range a.Mails[:Familiar] {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(log))), log...)
	}
	b = appendSeconds(append(b, make([]byte, unusedBytes)...), a.StepUpUntil)
	for _, holds := range [...]bool{false, true} {
		count := len(b)
		b = append(b, 0)
		for _, r := range a.Resets {
			if r.IsHold != holds {
				continue
			}
			expires := r.Expires
			if holds && r.Stage != Held {
				expires = time.Time{} // or it would look open, once the fields were dropped
			}
			b[count]++
			b = append(append(appendSeconds(b, expires), byte(len(r.ID))), r.ID...)
		}
	}
	own := a.fields()
	b = appendFields(b, own[:])
	for _, holds := range [...]bool{false, true} {
		for _, r := range a.Resets {
			if r.IsHold == holds {
				fields := r.fields()
				b = appendFields(b, fields[:])
			}
		}
	}
	return b
}

func appendSeconds(b []byte, t time.Time) []byte {
	return binary.BigEndian.AppendUint32(b, uint32(max(t.Unix(), 0)))
}

// appendFields writes a length, a bit for each field that is not zero, and those fields.
func appendFields(b []byte, fields []any) []byte {
	start, set := len(b), uint32(0)
	b = append(b, 0, 0, 0, 0, 0, 0)
	for i, field := range fields {
		before, on := len(b), false
		switch v := field.(type) {
		case *bool:
			on = *v
		case *uint64:
			if *v != 0 {
				b = binary.AppendUvarint(b, *v)
			}
		case *time.Time:
			if !v.IsZero() {
				b = binary.AppendUvarint(b, uint64(v.UnixMilli()))
			}
		case *string:
			b = appendText(b, *v)
		case *[]byte:
			b = appendText(b, *v)
		}
		if on || len(b) > before {
			set |= 1 << i
		}
	}
	binary.BigEndian.PutUint16(b[start:], uint16(len(b)-start-2))
	binary.BigEndian.PutUint32(b[start+2:], set)
	return b
}

func appendText[T string | []byte](b []byte, text T) []byte {
	if len(text) == 0 {
		return b
	}
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// ErrDamaged marks a stored record that cannot be read.
var ErrDamaged = errors.New("a stored account record is damaged")

// Decode reads a stored record, and keeps parts of it. No bytes are an account with no past.
func Decode(stored []byte) (*Account, error) {
	a, s := &Account{}, cryptobyte.String(stored)
	if len(stored) == 0 {
		return a, nil
	}
	ok := s.ReadUint16LengthPrefixed((*cryptobyte.String)(&a.Mails[Stranger])) && s.ReadUint16LengthPrefixed((*cryptobyte.String)(&a.Mails[Verified])) &&
		s.Skip(unusedBytes) && readSeconds(&s, &a.StepUpUntil) && a.readList(&s, Reset{Stage: Mailed}) && a.readList(&s, Reset{Stage: Held, IsHold: true})
	if ok && !s.Empty() {
		own := a.fields()
		ok = readFields(&s, own[:])
		for _, r := range a.Resets {
			fields := r.fields()
			ok = ok && readFields(&s, fields[:])
		}
	}
	if !ok {
		return nil, ErrDamaged
	}
	return a, nil
}

func readSeconds(s *cryptobyte.String, into *time.Time) bool {
	var seconds uint32
	ok := s.ReadUint32(&seconds)
	if seconds != 0 {
		*into = time.Unix(int64(seconds), 0)
	}
	return ok
}

func (a *Account) readList(s *cryptobyte.String, like Reset) bool {
	var n uint8
	ok := s.ReadUint8(&n)
	for ; ok && n > 0; n-- {
		var id cryptobyte.String
		r := like
		ok = readSeconds(s, &r.Expires) && s.ReadUint8LengthPrefixed(&id)
		r.ID, a.Resets = string(id), append(a.Resets, &r)
	}
	return ok
}

// readFields passes over the fields that a later release has appended.
func readFields(from *cryptobyte.String, fields []any) bool {
	var s cryptobyte.String
	var set uint32
	if !from.ReadUint16LengthPrefixed(&s) || !s.ReadUint32(&set) {
		return false
	}
	for i, field := range fields {
		if set&(1<<i) == 0 {
			continue
		}
		if v, is := field.(*bool); is {
			*v = true
			continue
		}
		n, size := binary.Uvarint(s)
		ok := size > 0 && s.Skip(size)
		var text []byte
		switch v := field.(type) {
		case *uint64:
			*v = n
		case *time.Time:
			*v = time.UnixMilli(int64(n))
		case *string:
			ok = ok && s.ReadBytes(&text, int(n))
			*v = string(text)
		case *[]byte:
			ok = ok && s.ReadBytes(v, int(n))
		}
		if !ok {
			return false
		}
	}
	return true
}
