package spike

import (
	"bytes"
	"cmp"
	"encoding/gob"
	"fmt"
	"strings"
	"time"

	"github.com/resetguard/resetguard/internal/infra/format"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// A cohort gets a series once it has admitFrom requests in one hour.
	// Attackers choose mail domains, so both tables are bounded.
	admitFrom     = 20
	maxCohorts    = 128
	maxCandidates = 10_000
)

// Options configures a [Detector].
type Options struct {
	// Zone is where the users' days and weeks are counted; nil means UTC.
	Zone *time.Location
	// Step is the span of each sample of a series that is already counted, at
	// most an hour. Shorter windows are not tested. It is 0 for single requests.
	Step time.Duration
}

// Sample is some requests at one time.
type Sample struct {
	Time  time.Time
	Count float64
	// Familiar is how many came from a device or network that their account knows.
	Familiar float64
	// Country and Domain, if set, are cohorts to count them in as well.
	Country, Domain string
	// Expected marks requests in a surge that was announced. They are counted, but neither tested nor learned.
	Expected bool
}

// Detector follows all requests, and the busiest cohorts. It is not safe for concurrent use.
type Detector struct {
	zone *time.Location
	step int64
	now  time.Time

	all        *series
	cohorts    map[cohort]*series
	candidates map[cohort]int
	findings   []schemas.Finding
}

type cohort struct{ Kind, Value string }

// New returns a detector with no history.
func New(o Options) *Detector {
	if o.Zone == nil {
		o.Zone = time.UTC
	}
	return &Detector{zone: o.Zone, step: int64(o.Step.Seconds()), all: &series{}, cohorts: map[cohort]*series{}, candidates: map[cohort]int{}}
}

// Add counts a sample. What it finds is kept for [Detector.Flush]. A sample more
// than an hour late is ignored.
func (d *Detector) Add(s Sample) {
	if !d.advance(s.Time) {
		return
	}
	d.all.add(s, nil, d)
	d.addCohort(cohort{schemas.CohortCountry, s.Country}, s)
	d.addCohort(cohort{schemas.CohortDomain, s.Domain}, s)
}

// AddToken counts a token in the cohort of its key.
func (d *Detector) AddToken(at time.Time, keyID string) {
	if d.advance(at) {
		d.addCohort(cohort{schemas.CohortKey, keyID}, Sample{Time: at, Count: 1})
	}
}

func (d *Detector) advance(at time.Time) (timely bool) {
	if at.After(d.now) {
		if d.now = at; at.Unix()/hourSeconds != d.all.Hour {
			clear(d.candidates)
			d.all.advance(at.Unix()/hourSeconds, nil, d)
		}
	}
	return d.now.Sub(at) < time.Hour
}

func (d *Detector) addCohort(c cohort, sample Sample) {
	if c.Value == "" {
		return
	}
	s := d.cohorts[c]
	if s == nil {
		n, listed := d.candidates[c]
		if !listed && len(d.candidates) >= maxCandidates {
			clear(d.candidates) // a cohort that is really busy is back at once
		}
		c.Value = strings.Clone(c.Value)
		if d.candidates[c] = n + 1; n+1 < admitFrom {
			return
		}
		s = d.admit(c)
	}
	s.advance(d.all.Hour, d.all, d)
	s.add(sample, d.all, d)
}

// admit starts a series for the cohort, in place of the smallest if there is no room.
func (d *Detector) admit(c cohort) *series {
	if len(d.cohorts) >= maxCohorts {
		var smallest *series
		for _, s := range d.cohorts {
			if smallest == nil || s.Usual.Count < smallest.Usual.Count || s.Usual.Count == smallest.Usual.Count && s.Cohort < smallest.Cohort {
				smallest = s
			}
		}
		kind, value := smallest.Cohort.Split()
		delete(d.cohorts, cohort{kind, value})
	}
	s := &series{Cohort: schemas.NewCohort(c.Kind, c.Value)}
	if len(d.all.Hours.Counts) >= 24 && c.Kind != schemas.CohortKey {
		// It was watched for a day and more, and never reached admitFrom in an hour.
		s.Floor = admitFrom
		s.Usual.add(d.all.Usual, admitFrom/max(d.all.Usual.Count, 1))
	}
	d.cohorts[c] = s
	delete(d.candidates, c)
	return s
}

// Explain says that an attack has just been found by other means, so that its
// first requests are not taken for one of the series' ordinary peaks.
func (d *Detector) Explain() { d.all.Explained = d.all.Hour }

// Flush returns the findings made since the last call.
func (d *Detector) Flush() []schemas.Finding {
	findings := d.findings
	d.findings = nil
	return findings
}

// Attacked reports whether a spike of all requests that calls for containment is under way.
func (d *Detector) Attacked() bool {
	return d.all.Episode.Action == schemas.ActionContain && d.now.Sub(d.all.Episode.Last) < repeatEvery
}

// Hour is the current hour of all requests.
type Hour struct {
	Start time.Time `json:"start"`
	// Count is the requests so far. Baseline and Sigma are 0 while nothing is known.
	Count    float64 `json:"count"`
	Baseline float64 `json:"baseline"`
	Sigma    float64 `json:"sigma"`
	// Warming is set until two earlier weeks are known.
	Warming bool `json:"warming"`
}

// Hour returns the hour of the latest sample.
func (d *Detector) Hour() Hour {
	s := d.all
	h := Hour{Start: time.Unix(s.Hour*hourSeconds, 0).UTC(), Count: s.Count, Warming: s.Warming}
	if s.Ready {
		h.Baseline, h.Sigma = s.Base[1], sigma(s.Base[1], s.Spread)
	}
	return h
}

// Seed fills in history from counts of consecutive hours, of which negative ones
// are missing. Hours that the detector has counted itself are kept.
func (d *Detector) Seed(from time.Time, counts []float64) {
	for i, count := range counts {
		hour := from.Unix()/hourSeconds + int64(i)
		if _, counted := d.all.Hours.at(hour); !counted && count >= 0 {
			d.all.Hours.set(hour, count)
		}
	}
	if d.all.Hour != 0 {
		d.all.refresh(nil, d.zone, true)
	}
}

type snapshot struct {
	Format     int
	Now        time.Time
	All        *series
	Cohorts    map[cohort]*series
	Candidates map[cohort]int
}

// MarshalBinary returns the detector's state, apart from findings not yet flushed.
func (d *Detector) MarshalBinary() ([]byte, error) {
	var out bytes.Buffer
	err := gob.NewEncoder(&out).Encode(snapshot{format.Detector.Version, d.now, d.all, d.cohorts, d.candidates})
	return out.Bytes(), err
}

// UnmarshalBinary restores a detector that [New] has just made.
func (d *Detector) UnmarshalBinary(data []byte) error {
	s := snapshot{All: d.all, Cohorts: d.cohorts, Candidates: d.candidates}
	if err := cmp.Or(format.Detector.CheckGob(data), gob.NewDecoder(bytes.NewReader(data)).Decode(&s)); err != nil {
		return fmt.Errorf("read the saved baseline: %w", err)
	}
	d.now, d.all, d.cohorts, d.candidates = s.Now, s.All, s.Cohorts, s.Candidates
	return nil
}
