package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"runtime/debug"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/backtest/labels"
	"github.com/resetguard/resetguard/internal/backtest/replay"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/engine/reference"
	"github.com/resetguard/resetguard/internal/files/timestamp"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
)

type replaySettings struct {
	Shadow      bool `setting:"shadow" help:"Mark every command as not to be enforced"`
	MaxProfiles int  `setting:"max-profiles" help:"Most account profiles kept in memory, at about 180 bytes each"`
	Engine      engine.Settings
	Reference   reference.Settings

	run func(context.Context, replay.Source, replay.Options) (replay.Totals, error)
}

func newReplaySettings() *replaySettings {
	return &replaySettings{MaxProfiles: replay.DefaultMaxProfiles, Engine: engine.DefaultSettings(), run: replay.Run}
}

func (s *replaySettings) options() (replay.Options, error) {
	if err := s.Engine.Check(); err != nil {
		return replay.Options{}, err
	}
	data, err := reference.Open(s.Reference)
	return replay.Options{Engine: s.Engine, Reference: data, Shadow: s.Shadow, MaxProfiles: s.MaxProfiles}, err
}

// backtest replays the command's files, and says on standard error what it saw in them if report does not.
func (s *replaySettings) backtest(ctx context.Context, cmd *cli.Command, in *input, options replay.Options, report func(replay.Totals) error) error {
	source, err := in.source(cmd, true)
	if err != nil {
		return err
	}
	tuneCollector(s.MaxProfiles, s.Engine.GraphCapacity)
	totals, err := s.run(ctx, source, options)
	totals.Input = &replay.Input{Tally: &in.tally, Err: err}
	if totals.Events > 0 || err == nil {
		err = errors.Join(err, report(totals))
	}
	if !totals.Input.Told() {
		new(replay.Summary).WriteOpening(cmd.Root().ErrWriter, totals)
	}
	return err
}

func replayCommand() *cli.Command {
	in, printer, s, d := newInput(), newPrinting(), newReplaySettings(), newDeciding()
	var truth labelling
	run := func(ctx context.Context, cmd *cli.Command, _ *slog.Logger) error {
		options, err := s.options()
		if err != nil {
			return err
		}
		if options.Policy, err = d.policy(); err != nil {
			return err
		}
		if options.Output, err = printer.begin(cmd); err != nil {
			return err
		}
		// What follows the summary goes where a person reads it.
		var appendices []func(io.Writer) error
		prose := cmd.Root().Writer
		if printer.Output != "text" {
			options.Decided, prose = replay.DecisionLines(printer.out), cmd.Root().ErrWriter
		}
		if truth.File != "" {
			known, err := truth.read(&in.Reading)
			if err != nil {
				return err
			}
			judge, output := labels.NewJudge(known), options.Output
			options.Output = func(o engine.Output) error {
				judge.Add(o.Finding, o.Command)
				return output(o)
			}
			appendices = append(appendices, judge.Write)
		}
		if d.Compare != "" {
			t, err := d.trial(cmd, *s, in)
			if err != nil {
				return err
			}
			s.run, appendices = t.run, append(appendices, t.write)
		}
		return s.backtest(ctx, cmd, in, options, func(totals replay.Totals) error {
			err := printer.end(totals)
			for _, write := range appendices {
				err = errors.Join(err, write(prose))
			}
			return err
		})
	}
	return define(&cli.Command{Name: "replay", Usage: "show what would have been found in exported logs", ArgsUsage: "FILE..."},
		run, in.settings(), printer, &truth, s, d, d.ofGate())
}

type labelling struct {
	File string `setting:"labels" help:"The truth about the events: JSON from simulate, or CSV with the columns account and label (attack or honest)"`
}

func (l labelling) read(r *ingestrole.Reading) (*labels.Labels, error) {
	options, err := r.Options(nil)
	if err != nil {
		return nil, err
	}
	return labels.Read(l.File, timestamp.Parser{Zone: options.Zone, Order: options.DateOrder})
}

// tuneCollector trades memory for speed while the heap is small, and holds it
// near what the bounded state needs once it is large.
func tuneCollector(profiles, attempts int) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(300)
		debug.SetMemoryLimit(int64(256<<20 + 180*profiles + 1200*attempts))
	}
}
