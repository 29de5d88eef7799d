package doctor

import (
	"context"
	"errors"
	"slices"

	"github.com/resetguard/resetguard/internal/infra/keys"
)

// signers lists the roles that need each private key.
var signers = map[keys.Purpose][]string{
	keys.Token: {"gate"}, keys.Command: {"detector", "console"}, keys.Audit: {"audit"},
	keys.Gate: {"gate"}, keys.Responder: {"responder"}, keys.Portal: {"portal"},
}

func (e *exam) keys(ctx context.Context) (results []Result) {
	ring, err := keys.OpenExisting(ctx, e.settings.Keys, e.settings.DataDir, quiet)
	if err != nil {
		return fault(`give the service's --keys-dir or --data-dir, and run as its user; a new deployment gets keys from "resetguard keys init"`, "%v", err)
	}
	defer ring.Close()
	if ring.Pepper() == nil {
		results = fault("restore it, or set the pepper that the other processes have; with a new one every device looks new", "there are keys, but no pepper")
	}
	for _, purpose := range keys.Purposes() {
		if !slices.ContainsFunc(signers[purpose], e.runs) {
			continue
		}
		if id, err := trySigning(ctx, ring, purpose); err != nil && slices.Contains(keys.Carriers(), purpose) {
			results = append(results, warning(`run "resetguard keys init" on a writable keys directory, and give every process its manifest and this role its key`,
				"the %s carries commands out but cannot confirm any, so they stay ordered: %v", purpose, err)...)
		} else if err != nil {
			results = append(results, fault(`restore the key's file or its back end and the right to use it, or run "resetguard keys rotate `+string(purpose)+`"`,
				"the %s key cannot sign: %v", purpose, err)...)
		} else {
			results = append(results, ok("%s signs", id)...)
		}
	}
	return orOK(results, "the manifest is readable, and these roles sign nothing")
}

func trySigning(ctx context.Context, ring *keys.Ring, purpose keys.Purpose) (id string, err error) {
	signer, err := ring.Signer(purpose)
	if err != nil {
		return "", err
	}
	message := []byte("resetguard doctor") // no JWS has a space, so the signature is good for nothing
	signature, err := signer.Sign(ctx, message)
	if err != nil {
		return "", err
	}
	key, err := ring.Key(purpose, signer.KeyID())
	if err == nil && !key.Verify(message, signature) {
		err = errors.New("the private half of " + key.ID + " is not the one in the manifest")
	}
	return key.ID, err
}
