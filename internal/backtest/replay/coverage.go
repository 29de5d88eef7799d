package replay

import (
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/resetguard/resetguard/schemas"
	"github.com/resetguard/resetguard/scoring"
)

const (
	// finishWithin is how long after a request a finish is taken for its own.
	finishWithin = time.Hour
	// maxWaiting is the size of each of two generations of requests that await a finish.
	maxWaiting = 1 << 17
)

var eventTypes = schemas.EventTypes()

// Coverage counts the events of each type, and the requests that came with each thing that detection goes by.
type Coverage struct {
	// types is indexed as eventTypes is.
	types [32]int
	// tokens stand in for requests on a platform that reports none.
	requests, tokens clues
	waiting, older   map[uint64]waiter
	// turned is when waiting was begun, in Unix seconds.
	turned int64
	hourly hourly
}

type clues struct{ all, account, address, device, history, finish, operator int }

// waiter is an account that has asked and not yet finished.
type waiter struct {
	at               int64
	requested, token bool
}

func (c *Coverage) add(e *schemas.Event, known scoring.Familiarity) {
	if i := slices.Index(eventTypes, e.Type); i >= 0 {
		c.types[i]++
	}
	c.hourly.add(e)
	switch e.Type {
	case schemas.ResetRequested:
		c.requests.add(e, known)
		c.await(e)
	case schemas.TokenIssued:
		c.tokens.add(e, known)
		c.await(e)
	case schemas.TokenConsumed, schemas.ResetCompleted:
		c.finish(e)
	case schemas.TokenRejected, schemas.AccountPasswordChanged: // they show that a mail was read
		if e.Initiator != schemas.InitiatorOperator && (e.JTI != "" || e.Type != schemas.TokenRejected) {
			c.finish(e)
		}
	default:
	}
}

func (c *clues) add(e *schemas.Event, known scoring.Familiarity) {
	c.all++
	c.account += one(e.Account != "")
	c.address += one(e.IP.IsValid())
	c.device += one(e.DeviceHash != "")
	c.history += one(known != scoring.Familiarity{})
	c.operator += one(e.Initiator == schemas.InitiatorOperator)
}

func one(holds bool) int {
	if holds {
		return 1
	}
	return 0
}

func (c *Coverage) await(e *schemas.Event) {
	if e.Account == "" { // the graph hears of finishes by account
		return
	}
	if now := e.Time.Unix(); c.waiting == nil || len(c.waiting) >= maxWaiting || now-c.turned > int64(finishWithin/time.Second) {
		c.waiting, c.older, c.turned = map[uint64]waiter{}, c.waiting, now
	}
	who, w := c.waiter(e)
	c.waiting[who] = waiter{e.Time.Unix(), w.requested || e.Type == schemas.ResetRequested, w.token || e.Type == schemas.TokenIssued}
}

func (c *Coverage) waiter(e *schemas.Event) (who uint64, w waiter) {
	who = xxhash.Sum64String(e.Account)
	w, ok := c.waiting[who]
	if !ok {
		w = c.older[who]
	}
	if e.Time.Unix()-w.at > int64(finishWithin/time.Second) {
		return who, waiter{}
	}
	return who, w
}

// finish counts once, however many events tell of it.
func (c *Coverage) finish(e *schemas.Event) {
	who, w := c.waiter(e)
	c.requests.finish += one(w.requested)
	c.tokens.finish += one(w.token)
	delete(c.waiting, who)
	delete(c.older, who)
}

func (c *Coverage) of(kind schemas.EventType) int { return c.types[slices.Index(eventTypes, kind)] }

// basis returns the clues that the detector had, and what they came with.
func (c *Coverage) basis() (clues, string) {
	if c.requests.all == 0 {
		return c.tokens, "tokens"
	}
	return c.requests, "requests"
}
