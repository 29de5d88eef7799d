package portal_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/role/gate"
	"github.com/resetguard/resetguard/internal/testkit"
)

// A seed is the story of one account. Its owner, a thief who reads her mail,
// strangers, an analyst and the platform act on it in random order.
//
//	model_policy_test.go  what was done so far, and what the policy makes of it
//	model_people_test.go  the visitors, and the owner's way back in
//	model_staff_test.go   the analyst and the platform
//	model_twins_test.go   what a visitor without the mailbox can tell
var (
	seeds     = flag.Int("seeds", 0, "how many stories each model test tells, in place of its usual few")
	firstSeed = flag.Int("first-seed", 1, "the seed of the first story")
)

func TestRandomStoriesKeepThePolicyAndTheOwnersWayIn(t *testing.T) { tellStories(t, 24) }

// eachSeed deals the seeds out to deployments, whose settings follow from the
// seed alone. Stories share no account or network, so each can be told again by itself.
func eachSeed(t *testing.T, usual int, adjust []func(*deployment), tell func(*story)) {
	const perDeployment = 32 // the mailbox keeps only so much
	t.Parallel()
	if *seeds > 0 {
		usual = *seeds
	}
	batches := map[string][]int{}
	for seed := *firstSeed; seed < *firstSeed+usual; seed++ {
		name := fmt.Sprint("plain", seed/perDeployment)
		if strict(seed) {
			name = fmt.Sprint("strict", seed/perDeployment)
		}
		batches[name] = append(batches[name], seed)
	}
	for name, batch := range batches {
		t.Run(name, func(t *testing.T) {
			heard := &overheard{}
			d := deployUnaudited(t, slices.Concat([]func(*deployment){func(d *deployment) {
				if d.gate, d.overhear = gate.DefaultSettings(), heard.add; strict(batch[0]) {
					alwaysStepUp(d)
				}
			}}, adjust)...)
			for _, seed := range batch {
				s := &story{deployment: d, Rand: rand.New(rand.NewPCG(uint64(seed), 0)), seed: seed, heard: heard}
				s.tell(tell)
			}
		})
	}
}

// strict seeds ask every account that has a factor for it.
func strict(seed int) bool { return seed%4 == 0 }

// answer is the gate's to a request. The model takes from it which token or hold a request led to.
type answer struct {
	Decision string `json:"decision"`
	JTI      string `json:"jti"`
	Code     string `json:"code"`
	Review   string `json:"review_reference"`
}

type overheard struct {
	sync.Mutex
	answers []answer
}

func (o *overheard) add(body []byte) {
	var a answer
	testkit.Check(json.Unmarshal(body, &a))
	o.Lock()
	defer o.Unlock()
	o.answers = append(o.answers, a)
}

func (o *overheard) take() (answers []answer) {
	o.Lock()
	defer o.Unlock()
	answers, o.answers = o.answers, nil
	return answers
}

type story struct {
	*deployment
	*rand.Rand
	facts
	seed  int
	heard *overheard

	owner, thief *person
	began        time.Time
	lines        []string
	// delivered counts the mailbox's messages that have been seen, and names the browsers and addresses made.
	delivered, names int
}

func (s *story) tell(plot func(*story)) {
	s.heard.take()
	s.began, s.delivered = s.now(), len(s.Mailbox.Messages())
	ended := false
	defer func() {
		if test, _, _ := strings.Cut(s.t.Name(), "/"); !ended {
			s.t.Logf("seed %d failed; tell it again with -run '^%s$' -first-seed %d -seeds 1\n%s", s.seed, test, s.seed, strings.Join(s.lines, "\n"))
		}
	}()
	plot(s)
	s.liftAll(func(*order) bool { return true })
	s.advance(2 * time.Hour) // lets the limits on everyone run out
	ended = true
}

func (s *story) say(format string, args ...any) {
	s.lines = append(s.lines, fmt.Sprintf("%10s  ", s.now().Sub(s.began))+fmt.Sprintf(format, args...))
}

func (s *story) must(holds bool, format string, args ...any) {
	s.t.Helper()
	if !holds {
		s.t.Fatalf(format, args...)
	}
}

func (s *story) chance(percent int) bool { return s.IntN(100) < percent }

// pick returns the zero value of an empty list.
func pick[T any](s *story, among []T) (picked T) {
	if len(among) > 0 {
		picked = among[s.IntN(len(among))]
	}
	return picked
}

// pickRecent favours the end of the list, where the live things are.
func pickRecent[T any](s *story, among []T) T {
	if len(among) > 0 && s.chance(70) {
		return among[len(among)-1]
	}
	return pick(s, among)
}

func those[T any](all []T, wanted func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(each T) bool { return !wanted(each) })
}

// tick puts each act in a second of its own, so that "later" has one meaning.
func (s *story) tick() { s.advance(2 * time.Second) }

func tellStories(t *testing.T, usual int, adjust ...func(*deployment)) {
	eachSeed(t, usual, adjust, func(s *story) {
		s.cast()
		for range 1 + s.IntN(4) {
			if s.chance(15) {
				s.rescue()
			} else {
				s.attempt(pick(s, []*person{s.owner, s.thief, s.thief}))
			}
		}
		s.rescue()
	})
}

// attempt is one person's try for a password, among whatever else happens.
func (s *story) attempt(p *person) {
	unrest := pick(s, []int{0, 15, 40})
	for s.chance(50) {
		s.anything()
	}
	p.begin()
	for range 14 {
		for s.chance(unrest) {
			s.anything()
		}
		// Most can go wrong between being let in and going in.
		if p.promised() && s.chance(45) {
			pick(s, []func(){s.lockDown, s.lockDown, s.restrictHer, s.restrictHer, s.owner.reportAny, s.judge, s.changePassword, s.changePassword, s.changePassword, s.move, s.revoke})()
		}
		if p.step(); p.done || p.stuck {
			break
		}
	}
	if p == s.thief && s.chance(80) {
		s.entrench()
	}
}

// anything is one act by anyone.
func (s *story) anything() {
	either := pick(s, []*person{s.owner, s.thief})
	pick(s, []func(){
		s.pester, s.pester, s.lookAlike, s.wait, s.wait,
		s.judge, s.judge, s.lockDown, s.lockDown, s.restrictHer, s.restrictHer, s.revoke, s.lift,
		s.changePassword, s.changePassword, s.move, s.losePhone, s.entrench,
		s.owner.reportAny, s.owner.reportAny, s.thief.reportAny, either.reopen, either.guess, either.spendAny, either.wander,
	})()
}

// wait keeps a story shorter than the three days for which a hold or report lasts.
func (s *story) wait() {
	if by := pick(s, []time.Duration{25 * time.Second, 4 * time.Minute, 11 * time.Minute, 11 * time.Minute, 2 * time.Hour, 25 * time.Hour}); s.now().Add(by).Sub(s.began) < 60*time.Hour {
		s.say("%s pass", by)
		s.advance(by)
	}
}
