package gate

import (
	"errors"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/infra/httpserver"
)

func TestOneStalledSignatureDoesNotSlowRefusals(t *testing.T) {
	var s signing
	s.observe(40*time.Microsecond, nil)
	s.observe(time.Second, nil)
	stalled := time.Duration(s.usual.Load())
	for range 40 {
		s.observe(20*time.Millisecond, nil)
	}
	if remote := time.Duration(s.usual.Load()); stalled > noticeable || remote != 20*time.Millisecond {
		t.Errorf("refusals would wait %s after a stall, and %s with a signer that takes 20ms", stalled, remote)
	}
}

func FuzzABadBodyIsTheCallersProblem(f *testing.F) {
	f.Add([]byte(`{"account":"a","ip":"::1","factors":["totp"],"links":{"a":"b"},"geo":{"asn":1},"proof":{"type":"totp","id":"1","subject":"a","time":"x"}}`))
	f.Add([]byte(`{"account":{"a":[1e999]}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var r resetRequest
		err := (&call{body: body}).decode(&r)
		if err == nil {
			err = r.validate()
		}
		if problem, ok := errors.AsType[*httpserver.Problem](err); err != nil && (!ok || problem.Field == "") {
			t.Fatalf("got %v", err)
		}
	})
}
