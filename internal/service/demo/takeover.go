package demo

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// In a story that is kept, the attacker can read some of the victims' mailboxes. His opening
// requests come from one machine, which is what tells a takeover from an owner in a crowd.
const mailboxes, opening = 2, 6

// takeOver has the attacker finish a reset as soon as its mail arrives.
func (s *story) takeOver(ctx context.Context, r reset) error {
	if _, err := s.redeem(ctx, r); err != nil {
		return fmt.Errorf("the demo failed: the attacker could not finish an early reset: %w", err)
	}
	s.lost = append(s.lost, r)
	return nil
}

func (s *story) takeovers(ctx context.Context) error {
	var names []string
	for _, r := range s.lost {
		if err := await(ctx, "the takeover of "+r.Account+" to be found", func() (bool, error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			return slices.Contains(s.atRisk, r.Account), nil
		}); err != nil {
			return err
		}
		names = append(names, r.Account)
	}
	s.say("10. The attacker reads the mail of %s, and used their links before the campaign was found. The detector reports both.", strings.Join(names, " and "))
	return nil
}
