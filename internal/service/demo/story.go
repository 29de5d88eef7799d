package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/schemas"
)

const (
	earlyUsers = 5
	victims    = 80
	// firstVictim leaves the people before it to be honest users.
	firstVictim = 100
	botPace     = 40 * time.Millisecond
)

type story struct {
	service *service.Service
	gate    *gateclient.Client
	out     io.Writer
	// kept is set for a story that is left running, which has a past and a sequel to explore.
	kept bool

	// attempts are the attacker's requests, and stolen those that got a token.
	attempts, stolen []reset
	// lost are those that he finished before the campaign was found.
	lost []reset
	// waiting is an honest user's, asked for during the wave.
	waiting reset
	// dawdler is the pupil who reads the mail only after the wave.
	dawdler reset

	mu sync.Mutex
	// first and latest are the campaign's first and latest findings to contain.
	first, latest *schemas.Finding
	firstSeen     time.Time
	// atRisk has the accounts with a finding of their own.
	atRisk []string
}

type reset struct {
	gateclient.Request
	*gateclient.Answer
	sent time.Time
}

func newStory(running *service.Service, out io.Writer, kept bool) *story {
	return &story{service: running, gate: gateclient.New(running.URL(), running.Auth.APIKey(), nil), out: out, kept: kept}
}

func (s *story) say(format string, args ...any) { fmt.Fprintf(s.out, format+"\n", args...) }

// tell plays the chapters.
func (s *story) tell(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var following sync.WaitGroup
	defer following.Wait()
	defer stop()
	following.Go(func() { s.followFindings(ctx) })
	chapters := []func(context.Context) error{s.start, s.ordinaryDay, s.class, s.wave, s.detection, s.aftermath}
	if s.kept {
		chapters = append(slices.Insert(chapters, 1, s.past), s.travellers, s.takeovers)
	}
	for _, chapter := range chapters {
		if err := chapter(ctx); err != nil {
			return err
		}
	}
	s.say("\nNext: \"resetguard replay FILE\" shows what it would have found in your own logs.")
	return nil
}

func (s *story) followFindings(ctx context.Context) {
	cluster := s.service.Cluster
	// If this fails, the story fails for want of a finding.
	_ = cluster.Follow(ctx, cluster.Name(schemas.TopicFindings), kafka.Position{}, func(b kafka.Batch) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, record := range b.Records {
			f := new(schemas.Finding)
			if json.Unmarshal(record.Value, f) != nil || f.Action == schemas.ActionObserve {
				continue
			}
			if f.Type == schemas.FindingAccountRisk {
				s.atRisk = append(s.atRisk, f.Accounts...)
			}
			if f.Type != schemas.FindingCampaign || f.Action != schemas.ActionContain {
				continue
			}
			if s.first == nil {
				s.first, s.firstSeen = f, time.Now()
			}
			if f.ID == s.first.ID {
				s.latest = f
			}
		}
		return nil
	})
}

func (s *story) ask(ctx context.Context, r gateclient.Request) (reset, error) {
	sent := time.Now().Truncate(time.Millisecond)
	answer, err := s.gate.Request(ctx, r, "")
	return reset{r, answer, sent}, err
}

func (s *story) redeem(ctx context.Context, r reset) (*gateclient.Redeemed, error) {
	return s.gate.Redeem(ctx, gateclient.Redemption{Visitor: r.Visitor, Token: r.Token, Code: r.Code}, "")
}

func (s *story) start(ctx context.Context) error {
	return await(ctx, "the service to start", func() (bool, error) { return s.service.Ready() == nil, nil })
}

func (s *story) ordinaryDay(ctx context.Context) error {
	if err := s.gate.SendEvents(ctx, logins(time.Now())); err != nil {
		return err
	}
	for n := 1; n <= earlyUsers; n++ {
		r, err := s.ask(ctx, owner(n))
		if err == nil {
			_, err = s.redeem(ctx, r)
		}
		if err != nil {
			return fmt.Errorf("the demo failed: an honest reset did not work: %w", err)
		}
	}
	s.say("A gate and a detector are running on an embedded Kafka broker.\n")
	s.say("1. An ordinary day. %d people log in, and %d reset their password with no friction.", accounts, earlyUsers)
	return nil
}

func (s *story) class(ctx context.Context) error {
	challenged := 0
	for n := range pupils {
		r, err := s.ask(ctx, pupil(n))
		if err == nil && r.Decision == schemas.DecisionChallenge {
			challenged++
			r.Proof = &gateclient.Proof{Type: "captcha", ID: "captcha-" + r.Account, Subject: r.Account, Time: time.Now()}
			r, err = s.ask(ctx, r.Request)
		}
		if s.dawdler = r; err == nil && n < pupils-1 {
			_, err = s.redeem(ctx, r)
		}
		if err != nil {
			return fmt.Errorf("the demo failed: a pupil's reset did not work: %w", err)
		}
	}
	s.say("2. A class of %d asks from one address and like laptops. %d solve a CAPTCHA, and the crowd is left alone.", pupils, challenged)
	return nil
}

func (s *story) wave(ctx context.Context) error {
	s.say("3. A botnet asks for the resets of %d accounts, from %d addresses, a mobile carrier and %d devices.", victims, botAddresses, botDevices)
	random := rand.New(rand.NewPCG(1, 1))
	for n := range victims {
		request := bot(firstVictim+n, random)
		if s.kept && n < opening {
			request.Device = "bot-0"
		}
		r, err := s.ask(ctx, request)
		if err == nil && n == victims/8 {
			s.waiting, err = s.ask(ctx, owner(4*earlyUsers)) // behind the same carrier
		}
		if err != nil {
			return err
		}
		if s.attempts = append(s.attempts, r); s.kept && n > 0 && len(s.lost) < mailboxes && r.Token != "" {
			if err := s.takeOver(ctx, r); err != nil {
				return err
			}
		} else if r.Token != "" {
			s.stolen = append(s.stolen, r)
		}
		sleep.For(ctx, botPace)
	}
	return nil
}

func (s *story) detection(ctx context.Context) error {
	var first, latest *schemas.Finding
	var seen time.Time
	if err := await(ctx, "the campaign to be found", func() (bool, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		first, latest, seen = s.first, s.latest, s.firstSeen
		return first != nil, nil
	}); err != nil {
		return err
	}
	requests := 0
	for _, r := range s.attempts {
		if !r.sent.After(first.Time) {
			requests++
		}
	}
	s.say("4. The detector finds the campaign at its request %d, and says so %s later:", requests, seen.Sub(first.Time).Round(time.Millisecond))
	s.say("   %s", latest.Summary)

	for _, r := range s.stolen {
		if err := await(ctx, "the attacker's tokens to be revoked", func() (bool, error) {
			standing, err := s.gate.Inspect(ctx, gateclient.Question{Token: r.Token})
			return err == nil && standing.State == "revoked", err
		}); err != nil {
			return err
		}
	}
	held := "had obtained"
	if len(s.lost) > 0 {
		held = "had not yet used"
	}
	s.say("5. All %d tokens it %s are revoked. Its other %d requests got no token.", len(s.stolen), held, len(s.attempts)-len(s.stolen)-len(s.lost))
	return nil
}

func (s *story) aftermath(ctx context.Context) error {
	_, err := s.redeem(ctx, s.stolen[0])
	if gateclient.Code(err) != "revoked" {
		return errors.Join(errors.New("the demo failed: the attacker's token was not refused as revoked"), err)
	}
	s.say("6. The attacker phishes the link of %s and redeems it: 410 revoked.", s.stolen[0].Account)

	redeemed, err := s.redeem(ctx, s.waiting)
	if err == nil {
		_, err = s.redeem(ctx, s.dawdler)
	}
	if err != nil {
		return fmt.Errorf("the demo failed: an honest user's token was refused: %w", err)
	}
	s.say("7. %s, who asked during the wave from the carrier's address, redeems theirs: 200 OK. So does the last pupil.", redeemed.Account)

	var protection *gateclient.Protection
	if err := await(ctx, "the protection level to rise", func() (raised bool, err error) {
		protection, err = s.gate.Protection(ctx, redeemed.Account)
		return err == nil && protection.Level != schemas.LevelNormal, err
	}); err != nil {
		return err
	}
	s.say("8. The protection level is now %q. It steps down by itself once the wave has passed.", protection.Level)
	return nil
}
