package main

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/replay"
	"github.com/resetguard/resetguard/internal/series"
	"github.com/resetguard/resetguard/internal/timestamp"
)

func baselineCommand() *cli.Command {
	printer, order, detection := newPrinting(), &dates{}, engine.DefaultSettings()
	run := func(ctx context.Context, cmd *cli.Command, log *slog.Logger) error {
		zone, err := detection.Location()
		if err != nil {
			return err
		}
		counts, err := readSeries(cmd, timestamp.Parser{Zone: zone, Order: order.Order})
		if err != nil {
			return err
		}
		output, err := printer.begin(cmd)
		if err != nil {
			return err
		}
		totals, err := replay.RunSeries(counts, zone, output)
		return errors.Join(err, printer.end(totals))
	}
	return define(&cli.Command{Name: "baseline", Usage: "run the spike detector over timestamp,value counts", ArgsUsage: "FILE.csv"},
		run, printer, order, only(&detection, "time-zone"))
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
