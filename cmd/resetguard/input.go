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

	"github.com/resetguard/resetguard/internal/backtest/replay"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/eventfile"
	ingestrole "github.com/resetguard/resetguard/internal/role/ingest"
	"github.com/resetguard/resetguard/internal/service"
)

// publicPepper stands in where no deployment is at hand, so that runs repeat exactly.
const publicPepper = "resetguard: no pepper is configured"

// input holds the settings of commands that read event files.
type input struct {
	Reading ingestrole.Reading
	Sort    bool   `setting:"sort" help:"Sort the events by time first. Several files, and a file that starts out of order, are sorted anyway"`
	DataDir string `setting:"data-dir" help:"Directory of a service whose pepper is to be used, if it has one"`

	keys  keys.Settings
	tally eventfile.Tally
	// public is set when the hashes were made with publicPepper.
	public bool
}

func newInput() *input {
	return &input{Reading: ingestrole.DefaultReading(), DataDir: service.DefaultDataDir, keys: keys.DefaultSettings()}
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
	pepper, err := keys.ExistingPepper(in.keys, in.DataDir)
	if err != nil {
		return nil, err
	}
	if in.public = pepper == nil; in.public {
		pepper = []byte(publicPepper)
	}
	decoder, err := in.Reading.Options(pepper)
	if err != nil {
		return nil, err
	}
	decoder.Unused = in.tally.Unused
	stderr := cmd.Root().ErrWriter
	options := eventfile.Options{
		Decoder: decoder, Stdin: cmd.Root().Reader, Note: in.tally.Note, Merge: in.Sort || merge && len(files) > 1,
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
