package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/service"
)

func topicsCommand() *cli.Command {
	return group("topics", "create and check the Kafka topics, and print their ACLs",
		topicsStep("create", "create the topics that are missing, then check them all"),
		topicsStep("check", "compare the topics with what resetguard needs"),
		aclsCommand())
}

func topicsStep(name, usage string) *cli.Command {
	d := newDeployment()
	run := func(ctx context.Context, cmd *cli.Command, log *slog.Logger) error {
		cluster, err := d.cluster(ctx, log)
		if err != nil {
			return err
		}
		var created []string
		if name == "create" {
			if created, err = cluster.CreateTopics(ctx); err != nil {
				return err
			}
		}
		mismatches, err := cluster.CheckTopics(ctx)
		if err != nil {
			return err
		}
		err = printTopics(cmd.Root().Writer, cluster.Topics(), created, mismatches)
		fmt.Fprintln(cmd.Root().Writer)
		service.WriteACLs(cmd.Root().Writer, d.Kafka.Prefix)
		return err
	}
	return define(&cli.Command{Name: name, Usage: usage}, run, only(d, "data-dir"), &d.Kafka)
}

func printTopics(w io.Writer, topics []kafka.Topic, created []string, mismatches []kafka.Mismatch) (err error) {
	for _, topic := range topics {
		status, problems := "ok", ""
		if slices.Contains(created, topic.Name) {
			status = "created"
		}
		for _, m := range mismatches {
			if m.Topic != topic.Name {
				continue
			}
			if problems += "\n         " + m.Problem; m.Fails {
				status, err = "FAILED", kafka.ErrTopics
			} else if status != "FAILED" {
				status = "warning"
			}
		}
		fmt.Fprintf(w, "%-8s %s%s\n", status, topic.Name, problems)
	}
	return err
}

func aclsCommand() *cli.Command {
	settings := kafka.DefaultSettings()
	run := func(_ context.Context, cmd *cli.Command, _ *slog.Logger) error {
		service.WriteACLs(cmd.Root().Writer, settings.Prefix)
		return nil
	}
	return define(&cli.Command{Name: "acls", Usage: "print the ACLs that each role needs"}, run, only(&settings, "topic-prefix"))
}
