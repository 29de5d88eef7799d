package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/config"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/reference"
	"github.com/resetguard/resetguard/internal/replay"
	"github.com/resetguard/resetguard/schemas"
)

// printing holds the settings of commands that print findings.
type printing struct {
	Output string `setting:"output" help:"text for a summary, or jsonl for every record that would be published"`
	Prefix string `setting:"topic-prefix" help:"Starts the name of every topic"`

	summary replay.Summary
	out     *bufio.Writer
}

func newPrinting() *printing { return &printing{Output: "text", Prefix: schemas.DefaultTopicPrefix} }

// begin returns the function that takes each output.
func (p *printing) begin(cmd *cli.Command) (func(engine.Output) error, error) {
	p.out = bufio.NewWriterSize(cmd.Root().Writer, 64<<10)
	switch p.Output {
	case "text":
		return p.summary.Add, nil
	case "jsonl":
		write := replay.JSONLines(p.out, p.Prefix)
		return func(o engine.Output) error { return errors.Join(write(o), p.summary.Add(o)) }, nil
	}
	return nil, config.Invalidf("output", "%q is not text or jsonl", p.Output)
}

func (p *printing) end(totals replay.Totals) error {
	if p.Output == "text" && !totals.First.IsZero() {
		p.summary.Write(p.out, totals)
	}
	return p.out.Flush()
}

type replaySettings struct {
	Shadow      bool `setting:"shadow" help:"Mark every command as not to be enforced"`
	MaxProfiles int  `setting:"max-profiles" help:"Most account profiles kept in memory, at about 180 bytes each"`
	Engine      engine.Settings
	Reference   reference.Settings
}

func newReplaySettings() *replaySettings {
	return &replaySettings{MaxProfiles: replay.DefaultMaxProfiles, Engine: engine.DefaultSettings()}
}

func (s *replaySettings) options() (replay.Options, error) {
	if err := s.Engine.Check(); err != nil {
		return replay.Options{}, err
	}
	data, err := reference.Open(s.Reference)
	return replay.Options{Engine: s.Engine, Reference: data, Shadow: s.Shadow, MaxProfiles: s.MaxProfiles}, err
}

func replayCommand() *cli.Command {
	in, printer, s := newInput(), newPrinting(), newReplaySettings()
	run := func(ctx context.Context, cmd *cli.Command, _ *slog.Logger) error {
		options, err := s.options()
		if err != nil {
			return err
		}
		if options.Output, err = printer.begin(cmd); err != nil {
			return err
		}
		source, err := in.source(cmd, true)
		if err != nil {
			return err
		}
		tuneCollector(s.MaxProfiles, s.Engine.GraphCapacity)
		totals, err := replay.Run(ctx, source, options)
		err = errors.Join(err, printer.end(totals))
		in.tally.Summarize(totals.Events)
		for _, warning := range totals.Warnings() {
			fmt.Fprintln(cmd.Root().ErrWriter, "warning:", warning)
		}
		return err
	}
	return define(&cli.Command{Name: "replay", Usage: "show what would have been found in exported logs", ArgsUsage: "FILE..."},
		run, in.settings(), printer, s)
}

// tuneCollector trades memory for speed while the heap is small, and holds it
// near what the bounded state needs once it is large.
func tuneCollector(profiles, attempts int) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(300)
		debug.SetMemoryLimit(int64(256<<20 + 180*profiles + 1200*attempts))
	}
}
