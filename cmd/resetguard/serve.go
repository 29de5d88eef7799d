package main

import (
	"context"
	"log/slog"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/service"
)

func serveCommand() *cli.Command {
	settings := service.DefaultSettings()
	settings.Version = buildVersion()
	run := func(ctx context.Context, _ *cli.Command, log *slog.Logger) error {
		s, err := service.Open(ctx, settings, log)
		if err != nil {
			return err
		}
		return s.Run(ctx)
	}
	return define(&cli.Command{Name: "serve", Usage: "run the service, on the embedded broker or your Kafka"}, run, &settings)
}
