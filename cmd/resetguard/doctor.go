package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/service/doctor"
)

func doctorCommand() *cli.Command {
	settings, options := service.DefaultSettings(), doctor.DefaultOptions()
	run := func(ctx context.Context, cmd *cli.Command, _ *slog.Logger) error {
		options.Misses, _ = cmd.Metadata[missesKey].([]config.Miss)
		results, err := doctor.Examine(ctx, settings, options)
		if err != nil {
			return err
		}
		var failed []string
		for _, r := range results {
			if fmt.Fprintln(cmd.Root().Writer, r); r.Status == doctor.Fault && !slices.Contains(failed, r.Check) {
				failed = append(failed, r.Check)
			}
		}
		if len(failed) > 0 {
			return fmt.Errorf("these checks failed: %s", strings.Join(failed, ", "))
		}
		return nil
	}
	return define(&cli.Command{
		Name: "doctor", Usage: "check everything that serve depends on, and say how to mend it",
		Description: "Give it the flags, variables and file that serve has. It changes nothing, and can run beside the service.",
	}, run, &settings, &options)
}
