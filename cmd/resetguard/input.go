package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/urfave/cli/v3"
	"golang.org/x/term"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/internal/config"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/eventfile"
	"github.com/resetguard/resetguard/internal/keys"
	"github.com/resetguard/resetguard/internal/replay"
)

const (
	defaultDataDir = "resetguard-data"
	// publicPepper stands in where no deployment is at hand, so that runs repeat exactly.
	publicPepper = "resetguard: no pepper is configured"
)

// dates is the setting shared by every command that reads times from files.
type dates struct {
	Order string `setting:"date-order" help:"dmy or mdy, for dates such as 01/02/2026"`
}

// input holds the settings of commands that read event files.
type input struct {
	Format  string `setting:"format" help:"Format of the records: auto, canonical or okta"`
	Sort    bool   `setting:"sort" help:"Sort the events by time first. Several files, and a file that starts out of order, are sorted anyway"`
	DataDir string `setting:"data-dir" help:"Directory of keys and state"`
	Dates   dates

	keys   keys.Settings
	engine engine.Settings
	tally  eventfile.Tally
	// public is set when the hashes were made with publicPepper.
	public bool
}

func newInput() *input {
	return &input{Format: ingest.FormatAuto, DataDir: defaultDataDir, keys: keys.DefaultSettings(), engine: engine.DefaultSettings()}
}

func (in *input) settings() []config.Setting {
	return config.Of(in, only(&in.keys, "pepper", "keys-dir"))
}

// source reads the command's files. With merge, several are read as one stream.
func (in *input) source(cmd *cli.Command, merge bool) (replay.Source, error) {
	if cmd.NArg() == 0 {
		return nil, fmt.Errorf("%s needs a file, a folder, or - for standard input", cmd.Name)
	}
	files, size, err := eventfile.List(cmd.Args().Slice())
	if err != nil {
		return nil, err
	}
	zone, err := in.engine.Location()
	if err != nil {
		return nil, err
	}
	pepper, err := keys.ExistingPepper(in.keys, in.DataDir)
	if err != nil {
		return nil, err
	}
	if in.public = pepper == nil; in.public {
		pepper = []byte(publicPepper)
	}
	stderr := cmd.Root().ErrWriter
	options := eventfile.Options{
		Decoder: ingest.Options{Format: in.Format, Pepper: pepper, Zone: zone, DateOrder: in.Dates.Order},
		Stdin:   cmd.Root().Reader, Note: in.tally.Note, Merge: in.Sort || merge && len(files) > 1,
	}
	in.tally.Out = stderr
	return func(ctx context.Context, visit eventfile.Visit) error {
		if merge && isTerminal(stderr) {
			bar := progressbar.NewOptions64(size,
				progressbar.OptionSetWriter(stderr), progressbar.OptionSetDescription("reading"), progressbar.OptionShowBytes(true),
				progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
			defer bar.Close()
			options.Progress, in.tally.Out = bar, aboveBar{stderr}
			defer func() { in.tally.Out = stderr }()
		}
		return eventfile.Read(ctx, files, options, visit)
	}, nil
}

// aboveBar wipes the progress bar before each line. The bar redraws itself.
type aboveBar struct{ out io.Writer }

func (a aboveBar) Write(p []byte) (int, error) {
	_, err := fmt.Fprintf(a.out, "\r\x1b[K%s", p)
	return len(p), err
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}
