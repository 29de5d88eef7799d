package reset

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/recovery/limit"
	"github.com/resetguard/resetguard/internal/testkit"
)

// fill sets about half of a struct's fields. It finds them by reflection, so one that the codec does not list is noticed.
func fill(v reflect.Value, random *rand.Rand) {
	text := strings.Repeat(string(rune('a'+random.IntN(26))), 1+random.IntN(200))
	_, isTime := v.Interface().(time.Time)
	switch {
	case v.Kind() == reflect.Struct && !isTime:
		for i := range v.NumField() {
			fill(v.Field(i), random)
		}
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i), random)
		}
	case random.IntN(2) == 0 || v.Type() == reflect.TypeFor[[]*Reset]() || v.Type() == reflect.TypeFor[[]Move]():
	case isTime:
		v.Set(reflect.ValueOf(time.UnixMilli(epoch.UnixMilli() + random.Int64N(1e9))))
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Kind() == reflect.Slice:
		v.SetBytes([]byte(text))
	default:
		v.SetUint(random.Uint64() >> random.IntN(64))
	}
}

func randomAccount(seed uint64) *Account {
	a, random := &Account{}, rand.New(rand.NewPCG(seed, 0))
	fill(reflect.ValueOf(a).Elem(), random)
	for range random.IntN(5) {
		r := &Reset{}
		fill(reflect.ValueOf(r).Elem(), random)
		r.Stage = []Stage{Held, Mailed, Granted, Revoked}[random.IntN(4)]
		a.Resets = append(a.Resets, r)
	}
	return a
}

// show prints every field, and the tokens before the holds.
func show(a *Account) string {
	var tokens, holds []Reset
	for _, r := range a.Resets {
		if r.IsHold {
			holds = append(holds, *r)
		} else {
			tokens = append(tokens, *r)
		}
	}
	own := *a
	own.Resets = nil
	return fmt.Sprintf("%+v %+v %+v", own, tokens, holds)
}

func TestEveryFieldIsStored(t *testing.T) {
	testkit.Equal(t, show(testkit.Must(Decode(nil))), show(&Account{}))
	for seed := range uint64(200) {
		a := randomAccount(seed)
		testkit.Equal(t, show(testkit.Must(Decode(a.Encode()))), show(a))
	}
}

// release1 is a record in its layout: two logs, a device and its time, the end of step-up, one token and two holds.
func release1(device, secondHold string) []byte {
	return testkit.Must(hex.DecodeString("0008" + "6b49d20000000001" + "0008" + "6b49d20000000002" + device + "6b49d23c" +
		"01" + "6b49d278" + "0174" + "02" + "6b49d2b4" + "0168" + secondHold + "0169"))
}

func sample() *Account {
	rules := limit.Rules{{Max: 3, Window: time.Hour}}
	once := limit.Log(nil).Add(rules, epoch)
	return &Account{Mails: [...]limit.Log{once, once.Add(rules, epoch), nil}, StepUpUntil: minute(1), Resets: []*Reset{
		{ID: "t", Stage: Mailed, Expires: minute(2)},
		{ID: "h", IsHold: true, Stage: Held, Expires: minute(3)},
		{ID: "i", IsHold: true, Stage: Held, Expires: minute(3)},
	}}
}

func TestARecordInTheLayoutOfRelease1Opens(t *testing.T) {
	testkit.Equal(t, show(testkit.Must(Decode(release1("0123456789abcdef6b49d200", "6b49d2b4")))), show(sample()))
}

func TestARecordStartsInTheLayoutOfRelease1WithEndedHoldsExpired(t *testing.T) {
	a, want := sample(), release1("000000000000000000000000", "00000000")
	a.Resets[2].Stage = Revoked
	testkit.Equal(t, a.Encode()[:len(want)], want)
}

func TestFieldsThatALaterReleaseAppendsAreSkipped(t *testing.T) {
	for seed := range uint64(50) {
		a := randomAccount(seed)
		stored := a.Encode()
		later := slices.Clone(stored[:listsEnd(a)])
		for rest := stored[len(later):]; len(rest) > 0; {
			size := binary.BigEndian.Uint16(rest)
			group := append(slices.Clone(rest[2:2+size]), 2, 'h', 'i')
			group[0] |= 0x80
			later, rest = append(binary.BigEndian.AppendUint16(later, size+3), group...), rest[2+size:]
		}
		testkit.Equal(t, show(testkit.Must(Decode(later))), show(a))
	}
}

// listsEnd is the length of the part that release 1 reads.
func listsEnd(a *Account) int {
	n := 22 + len(a.Mails[Stranger]) + len(a.Mails[Verified])
	for _, r := range a.Resets {
		n += 5 + len(r.ID)
	}
	return n
}

func TestARecordThatIsCutShortIsRefused(t *testing.T) {
	for _, a := range []*Account{{}, sample(), randomAccount(1), randomAccount(2)} {
		stored := a.Encode()
		for n := 1; n < len(stored); n++ {
			if _, err := Decode(stored[:n]); errors.Is(err, ErrDamaged) == (n == listsEnd(a)) {
				t.Fatalf("%d bytes of %d: %v", n, len(stored), err)
			}
		}
	}
}

func TestAFieldThatOverrunsItsGroupIsRefused(t *testing.T) {
	for _, group := range []string{
		"0002" + "0000",
		"0004" + "00000002",          // a time that is missing
		"0005" + "00000002" + "80",   // and one that does not end
		"0006" + "00000001" + "0261", // a log
		"0006" + "00000200" + "0261", // a name
		"0004" + "00000001", "0004" + "00000200", "000e" + "00000200" + "ffffffffffffffffff01",
	} {
		_, err := Decode(append(make([]byte, listsEnd(&Account{})), testkit.Must(hex.DecodeString(group))...))
		testkit.Equal(t, err, ErrDamaged)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(release1("0123456789abcdef6b49d200", "6b49d2b4"))
	for seed := range uint64(4) {
		f.Add(randomAccount(seed).Encode())
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		a, err := Decode(stored)
		if err != nil {
			return
		}
		// The first writing may drop what only foreign bytes can say. From then on nothing changes.
		first := testkit.Must(Decode(a.Encode())).Encode()
		if second := testkit.Must(Decode(first)).Encode(); !bytes.Equal(first, second) {
			t.Fatalf("%x is written again as %x", first, second)
		}
	})
}
