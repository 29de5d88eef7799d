//go:build integration

package portal_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func twoNodes(d *deployment) { d.replicas, d.gate.RedisURL = 2, testpeer.StartRedis(d.t).URL() }

func TestRandomStoriesOnTwoGatesAndPortals(t *testing.T) { tellStories(t, 8, twoNodes) }

func TestTwinVisitorsOnTwoGatesAndPortals(t *testing.T) { tellTwins(t, 1, twoNodes) }

func TestOnlyOneOfTwoPortalsMailsAVerdictOrNotice(t *testing.T) {
	d := deploy(t, twoNodes)
	ada, bo := d.add(user("ada")), d.add(user("bo"))
	judge := func(u platform.User, verdict schemas.CommandType, subject string) {
		d.visitor().post("/reset", "identifier", u.Email, "appeal", "1").is("sent")
		d.letter(u.Email, heldMail, 1)
		held := d.awaitEvent("the hold", func(e schemas.Event) bool { return e.Account == u.ID && e.Review != "" })
		d.order(schemas.Command{Type: verdict, Review: held.Review})
		d.letter(u.Email, subject, 1)
	}
	notify := func(u platform.User) {
		d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{u.ID}})
		d.advance(time.Minute)
		d.letter(u.Email, "protect your", 1)
		d.awaitMetric("portal_mail_waiting", 0)
	}
	judge(ada, schemas.ApproveReset, approvedMail)
	judge(bo, schemas.DenyReset, deniedMail)
	notify(ada)

	// Each portal, left alone, shows that it has read past all that.
	for i, other := range d.nodes {
		other.stopPortal()
		notify(d.add(user(fmt.Sprint("marker", i))))
		d.startPortalOf(other)
	}
	sent := map[string]int{}
	for _, m := range d.Mailbox.Messages() {
		sent[m.To]++
	}
	testkit.Equal(t, sent, map[string]int{ada.Email: 3, bo.Email: 2, "marker0@example.com": 1, "marker1@example.com": 1})
}
