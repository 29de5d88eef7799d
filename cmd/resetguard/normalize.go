package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/schemas"
)

func normalizeCommand() *cli.Command {
	in := newInput()
	run := func(ctx context.Context, cmd *cli.Command, _ *slog.Logger) error {
		source, err := in.source(cmd, false)
		if err != nil {
			return err
		}
		out := bufio.NewWriterSize(cmd.Root().Writer, 64<<10)
		encoder := json.NewEncoder(out)
		count, hashed := 0, false
		err = source(ctx, func(events []schemas.Event, done func()) error {
			defer done()
			for i := range events {
				e := &events[i]
				count, hashed = count+1, hashed || e.DeviceHash != "" || e.EmailHash != "" || e.Identifier != ""
				if err := encoder.Encode(e); err != nil {
					return err
				}
			}
			return nil
		})
		err = errors.Join(err, out.Flush())
		in.tally.Summarize(count)
		if hashed && in.public {
			fmt.Fprintln(cmd.Root().ErrWriter, "note: hashed without a secret pepper; give --pepper or --data-dir to match a deployment and keep guesses from being tested")
		}
		return err
	}
	return define(&cli.Command{Name: "normalize", Usage: "print the canonical events in files, one a line", ArgsUsage: "FILE..."}, run, in.settings())
}
