//go:build integration

package portal_test

import (
	"testing"
	"time"

	"github.com/resetguard/resetguard/internal/testkit"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
	"github.com/resetguard/resetguard/schemas"
)

func twoNodes(d *deployment) { d.replicas, d.gate.RedisURL = 2, testpeer.StartRedis(d.t).URL() }

func TestRandomStoriesOnTwoGatesAndPortals(t *testing.T) { tellStories(t, 8, twoNodes) }

func TestTwinVisitorsOnTwoGatesAndPortals(t *testing.T) { tellTwins(t, 1, twoNodes) }

func TestOnlyOneOfTwoPortalsMailsAVerdictOrNotice(t *testing.T) {
	d := deploy(t, twoNodes)
	ada, bo, cy := d.add(user("ada")), d.add(user("bo")), d.add(user("cy"))
	for account, verdict := range map[string]schemas.CommandType{ada.ID: schemas.ApproveReset, bo.ID: schemas.DenyReset} {
		d.visitor().post("/reset", "identifier", find(`id-of-(.*)`, account)+"@example.com", "appeal", "1").is("sent")
		held := d.awaitEvent("the hold", func(e schemas.Event) bool { return e.Account == account && e.Review != "" })
		d.order(schemas.Command{Type: verdict, Review: held.Review})
	}
	d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{ada.ID, cy.ID}})
	d.advance(time.Minute)
	d.letter(cy.Email, "protect your", 1)

	// Each portal, left alone, shows that it has read past those commands and has sent what it had.
	for i, n := range d.nodes {
		other := d.nodes[1-i]
		other.stopPortal()
		d.order(schemas.Command{Type: schemas.NotifyUsers, Accounts: []string{bo.ID}})
		d.advance(time.Minute)
		d.letter(bo.Email, "protect your", i+1)
		_ = n
		d.startPortalOf(other)
	}
	d.awaitMetric("portal_mail_waiting", 0)
	count := func(to, subject string) int { return len(lettersTo(d.Mailbox, to, subject)) }
	testkit.Equal(t, []int{
		count(ada.Email, heldMail), count(ada.Email, approvedMail), count(ada.Email, "protect your"),
		count(bo.Email, heldMail), count(bo.Email, deniedMail), count(cy.Email, "protect your"),
	}, []int{1, 1, 1, 1, 1, 1})
}
