package situation

import (
	"cmp"
	"slices"
	"time"

	"github.com/resetguard/resetguard/schemas"
)

// maxHistory is how many of the changes to a case are kept. The audit log has them all.
const maxHistory = 200

// Handling is what people have done with a case, by the commands' own times.
type Handling struct {
	// History is the latest changes, oldest first, and Earlier counts the others.
	History []Change
	Earlier int
	// Assignment is the latest assign, and Closing the latest close or reopen.
	Assignment, Closing Change
	// Reopened is set if the case has grown since Closing closed it.
	Reopened bool
}

// Change is one update_case.
type Change struct {
	Command         string
	Time            time.Time
	Change          schemas.CaseChange
	By, Owner, Note string
}

// Closed reports whether a person has closed the case, and nothing has happened since.
func (h *Handling) Closed() bool { return h.Closing.Change == schemas.CaseClose && !h.Reopened }

func (h *Handling) handle(c *schemas.Command) {
	change := Change{c.ID, c.Time, c.Change, c.Operator, c.Owner, c.Note}
	order := func(a, b Change) int { return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Command, b.Command)) }
	at, repeated := slices.BinarySearchFunc(h.History, change, order)
	if repeated {
		return
	}
	if h.History = slices.Insert(slices.Clone(h.History), at, change); len(h.History) > maxHistory {
		h.History, h.Earlier = h.History[1:], h.Earlier+1
	}
	switch {
	case c.Change == schemas.CaseAssign && order(change, h.Assignment) > 0:
		h.Assignment = change
	case (c.Change == schemas.CaseClose || c.Change == schemas.CaseReopen) && order(change, h.Closing) > 0:
		h.Closing = change
	}
}
