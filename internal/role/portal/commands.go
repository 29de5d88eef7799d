package portal

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/records/command"
	"github.com/resetguard/resetguard/internal/records/outcome"
	"github.com/resetguard/resetguard/internal/recovery/gateclient"
	"github.com/resetguard/resetguard/internal/recovery/reset"
	"github.com/resetguard/resetguard/internal/recovery/token"
	"github.com/resetguard/resetguard/internal/role/portal/mail"
	"github.com/resetguard/resetguard/internal/role/portal/vault"
	"github.com/resetguard/resetguard/schemas"
)

// The commands topic has two readers. The first obeys all but notify_users, and
// never waits for the mail queue. The second follows it and queues those
// notices as there is room, so that the topic holds what the queue cannot.
const (
	forgottenPrefix = "forgotten/"
	// leadKey is the first reader's position. The second's is under positionKey,
	// where a release with one reader finds it, and so misses nothing.
	leadKey = "commands/lead"

	leadPoll, retryEvery = 20 * time.Millisecond, time.Second
)

func (p *Portal) followCommands(ctx context.Context) error {
	behind, err1 := vault.Get[kafka.Position](p.vault, positionKey)
	ahead, err2 := vault.Get[kafka.Position](p.vault, leadKey)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	behind = cmp.Or(behind, &kafka.Position{})
	var lead atomic.Pointer[kafka.Position]
	lead.Store(&kafka.Position{})
	group, ctx := errgroup.WithContext(ctx)
	topic := p.deps.Cluster.Name(schemas.TopicCommands)
	group.Go(func() error {
		return p.deps.Cluster.Follow(ctx, topic, *cmp.Or(ahead, behind), func(b kafka.Batch) error {
			if err := p.obeyAll(ctx, b, leadKey, p.obey); err != nil {
				return err
			}
			lead.Store(&b.Position)
			return nil
		})
	})
	group.Go(func() error {
		return p.deps.Cluster.Follow(ctx, topic, *behind, func(b kafka.Batch) error {
			for _, record := range b.Records {
				for lead.Load().Next[record.Partition] <= record.Offset {
					if !sleep.For(ctx, leadPoll) {
						return kafka.ErrStop
					}
				}
			}
			return p.obeyAll(ctx, b, positionKey, p.notify)
		})
	})
	return group.Wait()
}

// obeyAll stores the position last, so obey may see a command twice.
func (p *Portal) obeyAll(ctx context.Context, b kafka.Batch, key string, obey func(context.Context, *schemas.Command) error) error {
	for _, record := range b.Records {
		c, err := command.Read(p.deps.Keys, record)
		if err != nil || c.Shadow {
			continue // the gate counts and logs forged commands
		}
		if err := p.insist(ctx, func() error { return obey(ctx, c) }); err != nil {
			return err
		}
	}
	return p.vault.Write(vault.Record{Key: key, Value: b.Position})
}

func (p *Portal) inForce(c *schemas.Command) bool { return p.deps.Now().Before(c.ExpiresAt) }

// insist repeats what failed for want of the gate, or of room for mail, until it works or ctx ends.
func (p *Portal) insist(ctx context.Context, attempt func() error) error {
	for {
		err := attempt()
		if errors.Is(err, errGate) && ctx.Err() == nil {
			p.complain("reach the gate for work in the background", err)
		} else if !errors.Is(err, mail.ErrFull) && ctx.Err() == nil {
			return err
		}
		if !sleep.For(ctx, retryEvery) {
			return kafka.ErrStop
		}
	}
}

// notify leaves out the accounts that were forgotten while the command waited.
func (p *Portal) notify(ctx context.Context, c *schemas.Command) error {
	if c.Type != schemas.NotifyUsers || !p.inForce(c) {
		return nil
	} else if p.deps.Shadow {
		return p.mail.Report(outcome.Result{Command: c.ID, State: outcome.Shadowed, Reason: "the portal runs in shadow"})
	}
	if ours, err := p.claim(ctx, c); !ours {
		return err
	}
	p.forgetting.Lock()
	defer p.forgetting.Unlock()
	var notices []mail.Message
	var waived []outcome.Result
	for _, account := range c.Accounts {
		forgotten, err := vault.Get[time.Time](p.vault, p.forgottenKey(account))
		if err != nil {
			return err
		}
		if forgotten == nil || forgotten.Before(c.Time) {
			notice := p.notice(mail.Incident, c.ID, account, c.Time.Add(settling))
			notice.Command = c.ID
			notices = append(notices, notice)
		} else {
			waived = append(waived, outcome.Result{Command: c.ID, Account: account, State: outcome.Failed, Reason: "the account was forgotten", Waived: true})
		}
	}
	if err := p.mail.Report(waived...); err != nil || len(notices) == 0 {
		return err
	}
	return p.mailOnce(c.ID, c.ExpiresAt, notices...)
}

func (p *Portal) forgottenKey(account string) string {
	return forgottenPrefix + p.hasher.Sum("portal forgotten", account)
}

func (p *Portal) obey(ctx context.Context, c *schemas.Command) error {
	switch {
	case c.Type == schemas.ForgetAccounts:
		if err := p.forget(c); err != nil || !p.inForce(c) {
			return err
		}
		return p.mail.Report(outcome.Result{Command: c.ID, State: outcome.Done})
	case !p.inForce(c):
	case c.Type == schemas.ApproveReset || c.Type == schemas.DenyReset:
		return p.tellVerdict(ctx, c)
	case p.deps.Shadow:
	case c.Type == schemas.RevokeSessions:
		return p.amendAll(c.Accounts, func(_ int, h *history) { h.SignedOut = c.Time })
	case c.Type == schemas.RevokeTokens:
		return p.noteRevocation(ctx, c)
	}
	return nil
}

// tellVerdict writes to the address that a hold was made for, unless the hold has ended.
func (p *Portal) tellVerdict(ctx context.Context, c *schemas.Command) error {
	if len(c.Review) != token.ReviewLength {
		return nil
	}
	held, err := readNote[memo](ctx, p, holdPrefix+c.Review)
	if held == nil {
		return err
	}
	standing, err := p.gate.Inspect(ctx, gateclient.Question{Review: c.Review})
	if err != nil {
		return gateFailure(err)
	} else if standing.JTI != "" || !standing.Stage.Allows(reset.Expire) {
		return nil
	}
	if ours, err := p.claim(ctx, c); !ours {
		return err
	}
	notice := p.notice(mail.Denied, c.ID, held.Account, p.deps.Now())
	notice.To, notice.Language = held.Email, held.language()
	if c.Type == schemas.ApproveReset {
		notice.Kind, notice.Expires, notice.Fields = mail.Approved, c.ExpiresAt, mail.Fields{"Link": p.link("resume", p.seal("resume", c.Review))}
	}
	return p.mailOnce(c.ID, c.ExpiresAt, notice)
}

// claim reports whether this portal is the one that sends a command's mail. Every portal reads every command.
func (p *Portal) claim(ctx context.Context, c *schemas.Command) (ours bool, err error) {
	owner, err := amendNote(ctx, p, claimPrefix+p.hasher.Sum("portal command", c.ID), func(owner *string) *lease {
		if *owner != "" {
			return nil
		}
		*owner = p.self
		return &lease{expires: c.ExpiresAt}
	})
	return err == nil && *owner == p.self, err
}

// mailOnce queues the notices about a cause, unless this portal has already. It remembers that until the given time.
func (p *Portal) mailOnce(cause string, until time.Time, notices ...mail.Message) error {
	key := obeyedPrefix + p.hasher.Sum("portal command", cause)
	if obeyed, err := vault.Get[bool](p.vault, key); obeyed != nil || err != nil {
		return err
	}
	return p.mail.Add(notices, vault.Record{Key: key, Value: true, Expires: until})
}

// amendAll changes many accounts' histories in one commit.
func (p *Portal) amendAll(accounts []string, change func(int, *history)) error {
	p.histories.Lock()
	defer p.histories.Unlock()
	var amended []vault.Record
	histories := map[string]*history{}
	for i, account := range accounts {
		if histories[account] == nil {
			h, err := p.history(account)
			if err != nil {
				return err
			}
			histories[account], amended = h, append(amended, vault.Record{Key: p.historyKey(account), Value: h, Expires: p.deps.Now().Add(memory)})
		}
		change(i, histories[account])
	}
	return p.vault.Write(amended...)
}

func (p *Portal) noteRevocation(ctx context.Context, c *schemas.Command) error {
	var keys, accounts []string
	for _, jti := range c.JTIs {
		if len(jti) == token.JTILength {
			keys = append(keys, resetPrefix+jti)
		}
	}
	memos, err := readNotes[memo](ctx, p, keys)
	if err != nil {
		return err
	}
	for _, m := range memos {
		accounts = append(accounts, m.Account)
	}
	return p.amendAll(accounts, func(_ int, h *history) {
		if h.Revoked = c.Time; slices.Contains(c.JTIs, h.Granted) {
			h.Granted = ""
		}
	})
}

// forget erases what the vault holds. The gate erases the notes.
func (p *Portal) forget(c *schemas.Command) error {
	p.forgetting.Lock()
	defer p.forgetting.Unlock()
	type owned struct {
		Account string `json:"account"`
	}
	var erased []vault.Record
	accounts := map[string]bool{}
	for _, account := range c.Accounts {
		accounts[account] = true
		// The mark lasts as long as an earlier command's notice could still be sent.
		erased = append(erased, vault.Record{Key: p.historyKey(account)}, vault.Record{Key: p.forgottenKey(account), Value: c.Time, Expires: c.Time.Add(settling + noticeLifetime)})
	}
	errs := []error{p.vault.Write(erased...), p.mail.Forget(accounts)}
	for _, prefix := range []string{resetPrefix, sessionPrefix, holdPrefix, grantPrefix} {
		errs = append(errs, vault.Each(p.vault, prefix, func(key string, o *owned) error {
			if !accounts[o.Account] {
				return nil
			}
			return p.vault.Write(vault.Record{Key: key})
		}))
	}
	return errors.Join(errs...)
}
