package portal

import (
	"errors"
	"time"

	"github.com/resetguard/resetguard/internal/requester/typed"
	"github.com/resetguard/resetguard/internal/role/portal/factor"
)

const (
	phoneCodeLifetime = 5 * time.Minute
	// resendAfter is how long a code is taken to be on its way.
	resendAfter     = 20 * time.Second
	maxPhoneGuesses = 5
)

func (s *stepUp) phonePage() page {
	return page{Name: "phone", Phone: maskPhone(s.account.Phone), Why: s.session.Phone.Channel}.until(s.session.Phone.Expires, s.deps.Now())
}

// sendPhoneCode notes the code before it sends it, so that of two clicks only one does.
func (s *stepUp) sendPhoneCode() (page, error) {
	channel, now := s.PostForm.Get("channel"), s.deps.Now()
	if channel != factor.SMS && channel != factor.Voice || !s.offers(channel) {
		return s.chooseAgain("Please choose one of the ways below.")
	}
	code := factor.NewCode()
	next := &phoneCode{channel, s.hashCode(s.session.JTI, code), now.Add(phoneCodeLifetime)}
	var earlier *phoneCode
	if err := s.amend(func(latest *session) {
		if earlier = latest.Phone; earlier == nil || earlier.Channel != channel || next.Expires.Sub(earlier.Expires) >= resendAfter {
			latest.Phone = next
		}
	}); err != nil {
		return page{}, err
	} else if s.session.Phone != next {
		return s.phonePage(), nil
	}
	why, err := s.deliver(channel, code)
	if why == "" && err == nil {
		return s.phonePage(), nil
	}
	if err := errors.Join(err, s.amend(func(latest *session) { latest.Phone = earlier })); err != nil {
		return page{}, err
	}
	return s.chooseAgain(why)
}

// deliver returns what to tell a visitor whose code has not left.
func (s *stepUp) deliver(channel, code string) (why string, err error) {
	ctx, phone, number := s.Context(), s.factors.Phone, s.account.Phone
	if allowed, err := s.count(ctx, []string{s.hasher.Sum("portal phone", number), "phones"}, phone.PerNumber, phone.Overall); err != nil {
		return "", err
	} else if !allowed {
		s.stepUps.WithLabelValues(channel, "limited").Inc()
		why = "We cannot send another code just now. Try later, or choose another way."
	} else if err := phone.Send(ctx, channel, number, code, s.site.Languages.Choose(s.language, s.accepted())); err != nil {
		s.complain("send a phone code", err)
		why = "We could not reach your phone. Try again, or choose another way."
	}
	return why, nil
}

// checkPhoneCode counts a guess as it judges it, so that guesses made at once get no more tries.
func (s *stepUp) checkPhoneCode() (page, error) {
	guess := s.hashCode(s.session.JTI, typed.Code(s.PostForm.Get("code")))
	var usable, repeated bool
	if err := s.amend(func(latest *session) {
		sent := latest.Phone
		usable = sent != nil && s.offers(sent.Channel) && latest.Guesses < maxPhoneGuesses && s.deps.Now().Before(sent.Expires)
		switch repeated = latest.Passed != "" || guess == latest.Wrong; {
		case !usable || repeated:
		case same(guess, sent.Hash):
			latest.Passed = sent.Channel
		default:
			latest.Guesses, latest.Wrong = latest.Guesses+1, guess
		}
	}); err != nil {
		return page{}, err
	}
	if usable && !repeated {
		s.note(s.session.Phone.Channel, s.session.Passed != "")
	}
	switch {
	case s.session.Passed != "":
		return s.finish(s.session.Passed)
	case !usable && !repeated:
		return s.chooseAgain("That code no longer works. Please choose one of the ways below.")
	case !usable || s.session.Guesses >= maxPhoneGuesses:
		return page{Redirect: "/reset/verify"}, nil
	}
	return s.phonePage().mistaken("That is not the code we sent to your phone."), nil
}
