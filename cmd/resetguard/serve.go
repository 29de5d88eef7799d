package main

import (
	"context"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/service"
)

func serveCommand() *cli.Command {
	settings := service.DefaultSettings()
	settings.Version = buildVersion()
	run := func(ctx context.Context, _ *cli.Command, log *slog.Logger) error {
		// A detector's heap is mostly buffers and hashes, which cost little to collect. A gate's is not.
		if slices.Equal(settings.Roles, []string{"detector"}) && os.Getenv("GOGC") == "" {
			debug.SetGCPercent(50)
		}
		s, err := service.Open(ctx, settings, log)
		if err != nil {
			return err
		}
		return s.Run(ctx)
	}
	return define(&cli.Command{Name: "serve", Usage: "run the service, on the embedded broker or your Kafka"}, run, &settings)
}
