package main

import (
	"bufio"
	"errors"
	"io"
	"os"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/backtest/replay"
	"github.com/resetguard/resetguard/internal/engine"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/schemas"
)

// printing holds the settings of commands that print findings.
type printing struct {
	Output string `setting:"output" help:"text for a summary, or jsonl for every record that would be published"`
	Prefix string `setting:"topic-prefix" help:"Starts the name of every topic"`
	Report string `setting:"report" help:"Also write a self-contained HTML report to this file"`

	summary replay.Summary
	out     *bufio.Writer
	stderr  io.Writer
}

func newPrinting() *printing { return &printing{Output: "text", Prefix: schemas.DefaultTopicPrefix} }

// begin returns the function that takes each output.
func (p *printing) begin(cmd *cli.Command) (func(engine.Output) error, error) {
	p.out, p.stderr = bufio.NewWriterSize(cmd.Root().Writer, 64<<10), cmd.Root().ErrWriter
	switch p.Output {
	case "text":
		return p.summary.Add, nil
	case "jsonl":
		write := replay.JSONLines(p.out, p.Prefix)
		return func(o engine.Output) error { return errors.Join(write(o), p.summary.Add(o)) }, nil
	}
	return nil, config.Invalidf("output", "%q is not text or jsonl", p.Output)
}

func (p *printing) end(totals replay.Totals) error {
	if p.Output == "text" {
		p.summary.Write(p.out, totals)
	}
	err := p.out.Flush()
	if p.Output != "text" { // standard output is for records only
		p.summary.WriteOpening(p.stderr, totals)
	}
	if err != nil || p.Report == "" {
		return err
	}
	f, err := os.Create(p.Report)
	if err != nil {
		return err
	}
	return errors.Join(p.summary.WriteReport(f, totals), f.Close())
}
