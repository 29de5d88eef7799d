package situation

import (
	"slices"

	"github.com/resetguard/resetguard/schemas"
)

// retries finds the commands that did what a case's earlier ones failed at. It is used without the lock.
type retries struct {
	*Situation
	steps []Step
	// naming has the steps' commands by type and account. A type is filled in when one of its steps has failed.
	naming map[schemas.CommandType]map[string][]*schemas.Command
}

// mend reports whether every account of a step's troubled commands has been done after all.
func (r *retries) mend(step *Step) bool {
	for _, id := range step.Commands {
		if !r.Outcome(id).State.Troubled() {
			continue
		}
		failed := r.Command(id)
		if failed == nil || len(failed.Accounts) == 0 || len(failed.JTIs) > 0 {
			return false
		}
		for _, account := range failed.Accounts {
			if r.OutcomeFor(id, account).State != Done && !r.redone(failed, account) {
				return false
			}
		}
	}
	return true
}

// redone reports whether a later command has done for an account all that one failed at.
func (r *retries) redone(failed *schemas.Command, account string) bool {
	if failed.Type == schemas.RevokeSessions { // one that names no case counts too
		r.mu.RLock()
		since := r.signOutsSince(account, failed.Time)
		r.mu.RUnlock()
		if o := r.signedOut(account, since); o != nil && o.State == Done {
			return true
		}
	}
	return slices.ContainsFunc(r.byAccount(failed.Type)[account], func(c *schemas.Command) bool {
		lacks := func(m schemas.Measure) bool { return !slices.Contains(c.Measures, m) }
		return c.Time.After(failed.Time) && !slices.ContainsFunc(failed.Measures, lacks) && r.OutcomeFor(c.ID, account).State == Done
	})
}

func (r *retries) byAccount(kind schemas.CommandType) map[string][]*schemas.Command {
	if r.naming[kind] != nil {
		return r.naming[kind]
	}
	all := map[string][]*schemas.Command{}
	for _, step := range r.steps {
		for i := 0; step.Type == kind && i < len(step.Commands); i++ {
			if c := r.Command(step.Commands[i]); c != nil {
				for _, account := range c.Accounts {
					all[account] = append(all[account], c)
				}
			}
		}
	}
	r.naming[kind] = all
	return all
}
