package spike

import (
	"testing"
	"time"
)

func TestAnExpectedSurgeIsCountedButNeitherReportedNorLearned(t *testing.T) {
	tl := newTimeline(nil)
	tl.warm(2*day, steady(60), nil)
	tl.run(3*day, steady(600), func(s *Sample) { s.Expected = true })
	tl.run(30*time.Minute, steady(600), func(s *Sample) { s.Expected = true })
	if hour := tl.Hour(); len(tl.findings) > 0 || hour.Count < 200 || hour.Baseline > 80 {
		t.Fatalf("after three days of it: %+v, %+v", hour, tl.findings)
	}
	if found := tl.run(10*time.Minute, steady(600), nil); len(found) == 0 {
		t.Error("the same pace, no longer expected, raised nothing")
	}
}

func TestAWaveBesideAnExpectedSurgeIsFound(t *testing.T) {
	tl := newTimeline(nil)
	tl.warm(2*day, steady(60), nil)
	brazil := func(share float64) func(*Sample) {
		return func(s *Sample) {
			if s.Expected = tl.random.Float64() < share; s.Expected {
				s.Country = "BR"
			}
		}
	}
	if found := tl.run(time.Hour, steady(3000), brazil(0.98)); len(found) > 0 {
		t.Fatalf("the surge raised %q", found[0].Summary)
	}
	if found := tl.run(10*time.Minute, steady(3600), brazil(0.8)); len(found) == 0 {
		t.Error("twelve times the usual from elsewhere raised nothing")
	}
}
