package soc

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/resetguard/resetguard/internal/role/responder/alert"
	"github.com/resetguard/resetguard/internal/role/responder/remote"
	"github.com/resetguard/resetguard/schemas"
)

const (
	// A channel gets at most budget critical messages in a window, and as many others.
	budget = 10
	window = 10 * time.Minute
	// maxBlockBytes stays under Slack's 3,000 characters a section.
	maxBlockBytes = 2900
)

// Chat posts to a Slack-style incoming webhook. It is not safe for concurrent use.
type Chat struct {
	service *remote.Service
	now     func() time.Time
	sent    map[bool][]time.Time // by whether the alert was critical
}

// NewChat returns a chat that has its whole budget.
func NewChat(service *remote.Service, now func() time.Time) *Chat {
	return &Chat{service, now, map[bool][]time.Time{}}
}

func critical(a *alert.Alert) bool { return a.SeverityID >= alert.Rank(schemas.SeverityCritical) }

// Room is how many more messages of the alert's severity the channel can take now.
func (c *Chat) Room(a *alert.Alert) int {
	now, class := c.now(), critical(a)
	c.sent[class] = slices.DeleteFunc(c.sent[class], func(at time.Time) bool { return now.Sub(at) >= window })
	return budget - len(c.sent[class])
}

// Send is a [Send]. Chat programs find mentions, links and markup in a message's
// own text, so that holds only resetguard's words. Whatever an attacker may have
// written goes in a plain-text block.
func (c *Chat) Send(ctx context.Context, _ string, a *alert.Alert) error {
	headline := fmt.Sprintf("[%s] %s: %s", a.Severity, a.FindingInfo.Title, strings.ReplaceAll(a.StatusCode, "_", " "))
	if a.Unmapped.Shadow {
		headline += " (shadow: nothing is enforced)"
	}
	if c.Room(a) == 1 {
		headline += ". Too many alerts: more like this are left out for a few minutes"
	}
	if headline = escape(headline); a.FindingInfo.SrcURL != "" {
		headline += " <" + escape(a.FindingInfo.SrcURL) + "|Open in the console>"
	}
	type object = map[string]any
	detail := escape(strings.Join([]string{a.Message, a.Comment, "(" + a.FindingInfo.UID + ")"}, " "))
	body, err := json.Marshal(object{
		"text": headline, "unfurl_links": false, "unfurl_media": false,
		"blocks": []object{
			{"type": "section", "text": object{"type": "mrkdwn", "text": headline, "verbatim": true}},
			{"type": "section", "text": object{"type": "plain_text", "text": strings.ToValidUTF8(detail[:min(len(detail), maxBlockBytes)], ""), "emoji": false}},
		},
	})
	if err == nil {
		err = c.service.Do(ctx, remote.Request{Method: http.MethodPost, Body: body, Judge: judgeChat})
	}
	if err == nil {
		c.sent[critical(a)] = append(c.sent[critical(a)], c.now())
	}
	return err
}

var entities = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// escape makes text one line, without Slack's control characters or invisible ones.
func escape(text string) string {
	words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) })
	return entities.Replace(strings.Join(words, " "))
}
