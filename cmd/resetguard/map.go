package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/schemas"
)

// maxMapNotes ends the sample of a file whose records the survey never sees.
const maxMapNotes = 500_000

func mapCommand() *cli.Command {
	reading := ingestrole.DefaultReading()
	run := func(ctx context.Context, cmd *cli.Command, _ *slog.Logger) error {
		if cmd.NArg() == 0 {
			return errors.New("map needs a file, a folder, or - for standard input")
		}
		files, _, err := eventfile.List(cmd.Args().Slice())
		if err != nil {
			return err
		}
		decoder, err := reading.Options([]byte(publicPepper))
		if err != nil {
			return err
		}
		sample, enough := context.WithCancel(ctx)
		defer enough()
		decoder.Survey = &ingest.Survey{Full: enough}
		notes := 0
		options := eventfile.Options{Decoder: decoder, Stdin: cmd.Root().Reader, Note: func(string, int, ingest.Note) {
			if notes++; notes == maxMapNotes {
				enough()
			}
		}}
		fault := eventfile.Read(sample, files, options, func(_ []schemas.Event, done func()) error { done(); return nil })
		if ctx.Err() != nil {
			return ctx.Err()
		} else if sample.Err() != nil {
			fault = nil
		}
		yaml, err := decoder.Survey.Suggest()
		if yaml == "" {
			return cmp.Or(fault, err)
		} else if fault != nil && !errors.Is(fault, eventfile.ErrNoEvents) {
			fmt.Fprintln(cmd.Root().ErrWriter, "note:", fault)
		}
		_, written := fmt.Fprint(cmd.Root().Writer, yaml)
		return errors.Join(err, written)
	}
	return define(&cli.Command{Name: "map", Usage: "look at your own logs, and print a mapping to start from", ArgsUsage: "FILE..."}, run, only(&reading, "mappings"))
}
