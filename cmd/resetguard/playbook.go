package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/infra/sleep"
	"github.com/resetguard/resetguard/internal/operations/auditlog"
	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/operations/situation"
	"github.com/resetguard/resetguard/internal/role/gate"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/internal/service"
)

func playbookCommand() *cli.Command {
	var commands []*cli.Command
	for _, p := range operator.All {
		commands = append(commands, runPlaybookCommand(p))
	}
	return group("playbook", "act on an incident, or see whom that would touch", commands...)
}

func runPlaybookCommand(p operator.Playbook) *cli.Command {
	d, reading, timing, params := newDeployment(), ingestrole.DefaultReading(), gate.DefaultSettings(), operator.Params{For: p.Lasts}
	var s struct {
		DryRun  bool `setting:"dry-run" help:"Only say what would be done, and list the accounts it would touch"`
		Shadow  bool `setting:"shadow" help:"The service runs with --shadow; known already if it last started from data-dir"`
		Observe bool `setting:"observe" help:"The service runs with --observe; known in the same way"`
	}
	carriers := waiting{Wait: 8 * time.Second}
	run := func(ctx context.Context, cmd *cli.Command, log *slog.Logger) error {
		cluster, ring, err := d.open(ctx, log)
		if err != nil {
			return err
		}
		defer ring.Close()
		mode := situation.ModeOf(s.Shadow, s.Observe)
		if mode.Enforces() {
			mode = service.KnownMode(d.DataDir)
		}
		desk := &operator.Desk{Cluster: cluster, Keys: ring, Situation: situation.New(timing.StepDown, mode)}
		desk.AllowNetworks, desk.AuditDir = timing.Allowlist, auditlog.Dir(d.DataDir)
		if desk.Decoder, err = reading.Options(ring.Pepper()); err != nil {
			return err
		}
		// Reading days of events takes a while, so it is left out where no hold or stage matters.
		holdsFor := timing.ReviewLifetime
		if desk.Situation.Decoder = desk.Decoder; params.Review == "" && params.Stage == "" && p.Name != "deny" && p.Name != "close" {
			holdsFor = 0
		}
		if err := catchUp(ctx, desk, holdsFor); err != nil {
			return err
		}
		if params.Stage != "" || p.Name == "close" {
			carriers.recall(ctx, cmd.Root().ErrWriter, desk)
		}
		plan, err := desk.Plan(ctx, p, params, d.operator())
		if err == nil && !s.DryRun {
			err = plan.Run(ctx, "command line")
		}
		if errors.Is(err, operator.ErrParams) {
			return fmt.Errorf("%s %w", p.Name, err)
		} else if err != nil {
			return err
		}
		out := cmd.Root().Writer
		for _, effect := range plan.Effects {
			fmt.Fprintln(out, textfile.Printable(effect))
		}
		if s.DryRun {
			for _, account := range plan.Accounts {
				fmt.Fprintln(out, "  account", strconv.Quote(account))
			}
			_, err := fmt.Fprintln(out, "Dry run: nothing was changed.")
			return err
		}
		fmt.Fprintf(out, "Published %d commands as %s.\n", len(plan.Commands), d.operator())
		return carriers.await(ctx, out, desk, plan.Commands)
	}
	cmd := define(&cli.Command{Name: p.Name, Usage: p.About}, run,
		&s, &carriers, p.Fields(&params), d, only(&reading, "mappings"), only(&timing, "level-step-down", "review-lifetime", "allow-networks"))
	for i, flag := range cmd.Flags {
		if f, ok := flag.(*cli.DurationFlag); ok && slices.Contains(p.Takes, f.Name) {
			cmd.Flags[i] = &cli.FlagBase[time.Duration, cli.NoConfig, spanValue]{Name: f.Name, Usage: f.Usage, Sources: f.Sources, Destination: f.Destination, Value: f.Value}
		}
	}
	return cmd
}

// spanValue is a duration flag that also reads days, weeks and words.
type spanValue struct{ into *time.Duration }

func (spanValue) Create(value time.Duration, into *time.Duration, _ cli.NoConfig) cli.Value {
	*into = value
	return spanValue{into}
}

func (spanValue) ToString(value time.Duration) string { return operator.Span(value) }
func (v spanValue) Get() any                          { return *v.into }
func (v spanValue) String() string                    { return operator.Span(*cmp.Or(v.into, new(time.Duration))) }

func (v spanValue) Set(text string) error {
	span, ok := operator.ParseSpan(text)
	if *v.into = span; !ok {
		return errors.New("write " + operator.SpanExamples)
	}
	return nil
}

// catchUp reads the situation as it stands.
func catchUp(ctx context.Context, desk *operator.Desk, holdsFor time.Duration) error {
	following, stop := context.WithCancel(ctx)
	go func() {
		for desk.Situation.Ready() != nil && sleep.For(following, 10*time.Millisecond) { //nolint:revive // the wait is the work
		}
		stop()
	}()
	defer stop()
	return errors.Join(desk.Situation.Follow(following, desk.Cluster, desk.Keys, holdsFor), ctx.Err())
}
