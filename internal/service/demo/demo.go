// Package demo tells the product's story by running it: a real gate over HTTP,
// a real detector over Kafka, some honest people and one campaign.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/resetguard/resetguard/internal/infra/auth"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/service/demo/site"
)

// patience is how long any one thing may take before the demo calls it a failure.
const patience = 20 * time.Second

// Settings configures the demo.
type Settings struct {
	Keep   bool   `setting:"keep" help:"Leave the service running afterwards, until interrupted"`
	Listen string `setting:"demo-listen" help:"Address to serve HTTP on; a free loopback port by default"`
}

// Run tells the story to out, and fails if any part of it does not happen.
func Run(ctx context.Context, settings Settings, out io.Writer, log *slog.Logger) error {
	dir, err := os.MkdirTemp("", "resetguard-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	options := service.DefaultSettings()
	options.DataDir, options.EmbeddedListen, options.HTTP.Listen = dir, "127.0.0.1:0", "127.0.0.1:0"
	if settings.Listen != "" {
		options.HTTP.Listen = settings.Listen
	}
	for _, role := range []auth.Scope{auth.Admin, auth.Analyst, auth.Viewer} {
		options.Auth.Clients = append(options.Auth.Clients, auth.Client{Name: "demo-" + string(role), Scopes: []auth.Scope{role}, Key: rand.Text()})
	}
	var example *site.Site
	if settings.Keep {
		if example, err = addPortal(&options); err != nil {
			return err
		}
		defer example.Close()
		options.Audit.Logins = true // so that an account's page has its owner's habits
	}
	running, err := service.Open(ctx, options, log)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() {
		ended <- running.Run(ctx)
		stop()
	}()

	s := newStory(running, out, settings.Keep)
	if settings.Keep {
		err = s.openExample(example)
	}
	if err == nil {
		err = s.tell(ctx)
	}
	if err == nil && settings.Keep {
		s.say("\nTo try a reset, ask the example site for one as plain@example.com, or as phone@example.com for a second check.")
		s.say("  Example site %s\n  Its mailbox  %s/mailbox", example.URL, example.URL)
		s.say("\nStill running; press Ctrl-C to stop.")
		s.say("  Console      %s/console", running.URL())
		for _, person := range options.Auth.Clients {
			s.say("  %-12s %s", person.Scopes[0]+" key", person.Key)
		}
		s.say("  Gate         %s\n  API key      %s\n  Kafka        %s\n  Data         %s", running.URL(), running.Auth.APIKey(), service.KnownBrokers(dir)[0], dir)
		<-ctx.Done()
	}
	stop()
	return errors.Join(<-ended, err)
}

// await polls until the condition holds.
func await(ctx context.Context, what string, holds func() (bool, error)) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if ok, err := holds(); ok || err != nil {
			return err
		} else if !sleep.For(ctx, 10*time.Millisecond) {
			return ctx.Err()
		}
	}
	return fmt.Errorf("the demo failed: waited %s for %s", patience, what)
}
