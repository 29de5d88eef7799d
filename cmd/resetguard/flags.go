package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/infra/config"
)

// A command's metadata lists its settings and, once it runs, the variables that nearly name one.
const settingsKey, missesKey = "settings", "misses"

// action is a command's work, once its settings have their values.
type action func(ctx context.Context, cmd *cli.Command, log *slog.Logger) error

// common holds the settings of every command.
type common struct {
	Config    string `setting:"config" help:"YAML file whose keys are flag names; flags and variables override it"`
	LogLevel  string `setting:"log-level" help:"Least level logged: debug, info, warn or error"`
	LogFormat string `setting:"log-format" help:"text or json"`
}

// define gives a command the settings in the structs. Each takes its value from
// a flag, else a variable, else the configuration file, else its default.
func define(cmd *cli.Command, run action, structs ...any) *cli.Command {
	shared := &common{LogLevel: "info", LogFormat: "text"}
	settings := config.Of(append(structs, shared)...)
	for _, s := range config.Distinct(settings) {
		if !s.FileOnly() {
			cmd.Flags = append(cmd.Flags, flagOf(s))
		}
	}
	cmd.Metadata, cmd.OnUsageError = map[string]any{settingsKey: settings}, usageError
	cmd.Action = func(ctx context.Context, cmd *cli.Command) error {
		if cmd.ArgsUsage == "" && cmd.NArg() > 0 {
			return fmt.Errorf("%s takes no arguments, but was given %q", cmd.Name, cmd.Args().First())
		}
		unset := slices.DeleteFunc(slices.Clone(settings), func(s config.Setting) bool { return !s.FileOnly() && cmd.IsSet(s.Name) })
		file, err := loadConfig(shared.Config, cmd.Root(), unset)
		if err != nil {
			return err
		}
		config.Share(settings)
		log, err := shared.logger(cmd)
		if err != nil {
			return file.Locate(err)
		}
		if err := spareFiles(cmd, settings); err != nil {
			return file.Locate(err)
		}
		misses := config.NearMisses(os.Environ(), settings, allSettings(cmd.Root()), file)
		for _, miss := range misses {
			log.Warn("a variable is no setting, and is ignored", "variable", miss.Name, "did_you_mean", miss.Meant)
		}
		cmd.Metadata[missesKey] = misses
		return file.Locate(run(ctx, cmd, log))
	}
	return cmd
}

// group makes a command that only holds others.
func group(name, usage string, commands ...*cli.Command) *cli.Command {
	return &cli.Command{Name: name, Usage: usage, Commands: commands, Action: unknownCommand, OnUsageError: usageError}
}

// loadConfig applies the file, if there is one, and otherwise returns an empty one.
func loadConfig(path string, root *cli.Command, unset []config.Setting) (*config.File, error) {
	if path == "" {
		return new(config.File), nil
	}
	file, err := config.Read(path)
	if err != nil {
		return nil, err
	}
	// One file serves every command, so a key need only be known to one.
	if err := file.Check(allSettings(root)); err != nil {
		return nil, err
	}
	return file, file.Apply(unset)
}

func allSettings(cmd *cli.Command) []config.Setting {
	settings, _ := cmd.Metadata[settingsKey].([]config.Setting)
	for _, sub := range cmd.Commands {
		settings = slices.Concat(settings, allSettings(sub))
	}
	return settings
}

func flagOf(s config.Setting) cli.Flag {
	env := cli.EnvVars(s.Env())
	switch v := s.Value.(type) {
	case *string:
		return &cli.StringFlag{Name: s.Name, Usage: s.Help, Sources: env, Destination: v, Value: *v, HideDefault: s.Secret}
	case *[]string:
		return &cli.StringSliceFlag{Name: s.Name, Usage: s.Help, Sources: env, Destination: v, Value: *v, Config: cli.StringConfig{TrimSpace: true}}
	case *bool:
		return &cli.BoolFlag{Name: s.Name, Usage: s.Help, Sources: env, Destination: v, Value: *v}
	case *int:
		return &cli.IntFlag{Name: s.Name, Usage: s.Help, Sources: env, Destination: v, Value: *v}
	case *float64:
		return &cli.FloatFlag{Name: s.Name, Usage: s.Help, Sources: env, Destination: v, Value: *v}
	case *time.Duration:
		return &cli.DurationFlag{Name: s.Name, Usage: s.Help, Sources: env, Destination: v, Value: *v}
	}
	panic("no flag for the type of " + s.Name)
}

func (c *common) logger(cmd *cli.Command) (*slog.Logger, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(c.LogLevel)); err != nil {
		return nil, config.Invalidf("log-level", "%q is not debug, info, warn or error", c.LogLevel)
	}
	options := &slog.HandlerOptions{Level: level}
	switch c.LogFormat {
	case "text":
		return slog.New(slog.NewTextHandler(cmd.Root().ErrWriter, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(cmd.Root().ErrWriter, options)), nil
	}
	return nil, config.Invalidf("log-format", "%q is not text or json", c.LogFormat)
}

// usageError keeps a mistake in the flags from being buried under the whole help.
func usageError(_ context.Context, cmd *cli.Command, err error, _ bool) error {
	return fmt.Errorf("%w; see \"%s --help\"", err, cmd.FullName())
}

func unknownCommand(_ context.Context, cmd *cli.Command) error {
	if cmd.NArg() == 0 {
		return cli.ShowSubcommandHelp(cmd)
	}
	return fmt.Errorf("there is no command %q; \"%s --help\" lists them", cmd.Args().First(), cmd.FullName())
}

// only picks some of a struct's settings for a command that needs no more.
func only(settings any, names ...string) []config.Setting {
	return slices.DeleteFunc(config.Of(settings), func(s config.Setting) bool { return !slices.Contains(names, s.Name) })
}
