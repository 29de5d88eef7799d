package mail

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
)

func (r *rig) notify(command string, names ...string) {
	var messages []Message
	for _, name := range names {
		now := r.deps.Now()
		messages = append(messages, Message{ID: name, Kind: Incident, Command: command, Account: name, To: name + "@example.com", Due: now, Expires: now.Add(time.Hour)})
	}
	testkit.Check(r.Add(messages))
}

// reported takes results out of the outbox until it has as many as are wanted.
func (r *rig) reported(want ...string) {
	r.t.Helper()
	var got []string
	testkit.Await(func() bool {
		results, sent, err := r.Unsent(100)
		testkit.Check(err)
		testkit.Check(sent())
		for _, result := range results {
			got = append(got, fmt.Sprintf("%s/%s %s %s", result.Command, result.Account, result.State, result.Reason))
		}
		return len(got) >= len(want)
	})
	if slices.Sort(got); !slices.Equal(got, want) {
		r.t.Fatalf("got  %q\nwant %q", got, want)
	}
}

func TestANoticeIsDoneOnlyWhenTheServerHasTakenIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, "starttls", func(*Settings) {})
	r.notify("c", "450", "550", "ada")
	r.reported()
	r.start()
	r.reported(
		"c/450 failing the mail server, the gate or the platform put it off: status 450",
		"c/550 failed the address or the message was refused: status 550", "c/ada done ")
	r.forgiven.Store(true)
	r.elapsed.Add(int64(time.Minute))
	r.reported("c/450 done ")
}

func TestEveryCommandThatWaitsForTheServerIsFailing(t *testing.T) {
	t.Parallel()
	r := newRig(t, "starttls", func(s *Settings) { s.Password = "mistaken" })
	r.notify("c", "ada", "bo")
	r.notify("d", "cy")
	r.start()
	r.reported("c/ failing the mail server is not taking mail", "d/ failing the mail server is not taking mail")
}
