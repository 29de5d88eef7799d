package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/service"
)

func keysCommand() *cli.Command {
	return group("keys", "list, rotate and revoke signing keys",
		ringCommand(&cli.Command{Name: "init", Usage: "generate the keys and pepper that are missing, as serve does"}, listKeys),
		ringCommand(&cli.Command{Name: "list", Usage: "show every key and its state"}, listKeys),
		ringCommand(&cli.Command{Name: "jwks", Usage: "print public keys as a JWK Set", ArgsUsage: "[token|command|audit|gate|responder|portal]"}, printJWKS),
		ringCommand(&cli.Command{Name: "rotate", Usage: "sign with the next key; what the last one signed stays valid", ArgsUsage: "[token|command|audit|gate|responder|portal]"}, rotateKey),
		ringCommand(&cli.Command{Name: "revoke", Usage: "void all that a key has signed, and replace it", ArgsUsage: "KEY-ID"}, revokeKey),
	)
}

// ringCommand runs use on the keys directory. Only init may start a new one, so
// that a mistyped path is an error and not a rotation of keys that nobody uses.
func ringCommand(cmd *cli.Command, use func(ctx context.Context, ring *keys.Ring, arg string, out io.Writer) error) *cli.Command {
	s := &struct {
		DataDir string `setting:"data-dir" help:"Directory of keys and state"`
		Keys    keys.Settings
	}{service.DefaultDataDir, keys.DefaultSettings()}
	return define(cmd, func(ctx context.Context, cmd *cli.Command, log *slog.Logger) error {
		if cmd.NArg() > 1 {
			return fmt.Errorf("%s takes one argument, %s", cmd.FullName(), cmd.ArgsUsage)
		}
		open := keys.OpenExisting
		if cmd.Name == "init" {
			open = keys.Open
		}
		ring, err := open(ctx, s.Keys, s.DataDir, log)
		if err != nil {
			return err
		}
		return errors.Join(use(ctx, ring, cmd.Args().First(), cmd.Root().Writer), ring.Close())
	}, s)
}

func listKeys(_ context.Context, ring *keys.Ring, _ string, out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tPURPOSE\tSTATE\tBACK END\tCREATED")
	for _, k := range ring.Keys() {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", k.ID, k.Purpose, k.State, k.Backend, k.Created.Format(time.RFC3339))
	}
	return table.Flush()
}

func printJWKS(_ context.Context, ring *keys.Ring, name string, out io.Writer) error {
	purpose, err := keys.ParsePurpose(name)
	if err != nil {
		return err
	}
	return json.NewEncoder(out).Encode(ring.JWKS(purpose))
}

func rotateKey(ctx context.Context, ring *keys.Ring, name string, out io.Writer) error {
	purpose, err := keys.ParsePurpose(name)
	if err != nil {
		return err
	}
	if err := ring.Rotate(ctx, purpose, ""); err != nil {
		return fmt.Errorf("nothing was rotated: %w", err)
	}
	return listKeys(ctx, ring, "", out)
}

func revokeKey(ctx context.Context, ring *keys.Ring, id string, out io.Writer) error {
	if id == "" {
		return errors.New("name the key to revoke; \"resetguard keys list\" shows them")
	}
	if err := ring.Revoke(ctx, id); err != nil {
		return err
	}
	return listKeys(ctx, ring, "", out)
}
