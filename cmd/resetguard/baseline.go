package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/backtest/replay"
	"github.com/resetguard/resetguard/internal/files/series"
	"github.com/resetguard/resetguard/internal/files/timestamp"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/schemas"
)

// seedHours is all the history that a baseline uses.
const seedHours = 8 * 7 * 24

func baselineCommand() *cli.Command {
	printer, reading, d := newPrinting(), new(ingestrole.DefaultReading()), newDeployment()
	var s struct {
		Seed bool `setting:"seed-live" help:"Also give the last eight weeks of the series to the live detector, as its baseline"`
	}
	run := func(ctx context.Context, cmd *cli.Command, log *slog.Logger) error {
		options, err := reading.Options(nil)
		if err != nil {
			return err
		}
		counts, err := readSeries(cmd, timestamp.Parser{Zone: options.Zone, Order: options.DateOrder})
		if err != nil {
			return err
		}
		output, err := printer.begin(cmd)
		if err != nil {
			return err
		}
		totals, err := replay.RunSeries(counts, options.Zone, output)
		totals.Input = &replay.Input{Counts: len(counts.Points)}
		if err = errors.Join(err, printer.end(totals)); err != nil || !s.Seed {
			return err
		}
		return seed(ctx, cmd, log, d, counts)
	}
	return define(&cli.Command{Name: "baseline", Usage: "run the spike detector over timestamp,value counts", ArgsUsage: "FILE.csv"},
		run, printer, only(reading, "time-zone", "date-order"), &s, d)
}

func readSeries(cmd *cli.Command, times timestamp.Parser) (*series.Series, error) {
	if cmd.NArg() != 1 {
		return nil, errors.New("baseline needs one CSV file, or - for standard input")
	}
	if cmd.Args().First() == "-" {
		return series.Read("standard input", cmd.Root().Reader, times)
	}
	f, err := os.Open(cmd.Args().First())
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return series.Read(f.Name(), f, times)
}

func seed(ctx context.Context, cmd *cli.Command, log *slog.Logger, d *deployment, counts *series.Series) error {
	from, hourly := counts.Hourly(seedHours)
	if age := time.Since(from.Add(time.Duration(len(hourly)) * time.Hour)); age > 6*7*24*time.Hour {
		log.Warn("the series ends over six weeks ago, so little of it bears on today's baseline")
	}
	var commands []*schemas.Command
	for part := range slices.Chunk(hourly, schemas.MaxCommandItems) {
		c := d.order(schemas.SeedBaseline, "history from a count series", kafka.CommandRetention)
		c.From, c.Counts = from, part
		commands, from = append(commands, c), from.Add(time.Duration(len(part))*time.Hour)
	}
	if err := d.publish(ctx, log, commands...); err != nil {
		return err
	}
	_, err := fmt.Fprintf(cmd.Root().ErrWriter, "Published %d hours of history for the live baseline.\n", len(hourly))
	return err
}
