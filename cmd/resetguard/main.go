// Command resetguard stops mass abuse of password resets.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/urfave/cli/v3"
)

// version is set by the linker in a release.
var version string

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills at once
	if err := newApp().Run(ctx, os.Args); errors.Is(err, context.Canceled) {
		os.Exit(130)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "resetguard:", err)
		os.Exit(1)
	}
}

func newApp() *cli.Command {
	return &cli.Command{
		Name:                  "resetguard",
		Usage:                 "stops mass abuse of password resets",
		Description:           "Start with \"resetguard demo\", then \"resetguard replay\" on your own logs.\nEach flag is also the variable RESETGUARD_<FLAG> and a key in --config FILE.",
		Version:               buildVersion(),
		EnableShellCompletion: true,
		Suggest:               true,
		Action:                unknownCommand,
		OnUsageError:          usageError,
		ConfigureShellCompletionCommand: func(completion *cli.Command) {
			completion.Hidden, completion.Usage = false, "print the completion script for bash, zsh, fish or pwsh"
		},
		Commands: []*cli.Command{
			demoCommand(),
			serveCommand(),
			configCommand(),
			doctorCommand(),
			replayCommand(),
			normalizeCommand(),
			mapCommand(),
			baselineCommand(),
			simulateCommand(),
			tuneCommand(),
			playbookCommand(),
			keysCommand(),
			auditCommand(),
			topicsCommand(),
			deadLettersCommand(),
			forgetCommand(),
		},
	}
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); version == "" && ok {
		return info.Main.Version
	}
	return version
}
