package main

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const passphraseVariable = "AVIDP2P_PASSPHRASE"

// readPassphrase takes the passphrase from the environment, or else asks at the terminal. It
// asks twice for a new one.
func readPassphrase(ctx context.Context, isNew bool) (string, error) {
	if passphrase := os.Getenv(passphraseVariable); passphrase != "" {
		return passphrase, nil
	}
	if !isTerminal(os.Stdin) {
		return "", fault.Malformed.Errorf("there is no terminal at which to ask for the passphrase: put it in $%s", passphraseVariable)
	}
	if !isNew {
		return askSecret(ctx, "Passphrase: ")
	}
	passphrase, err := askSecret(ctx, "Choose a passphrase for the file: ")
	if err != nil || passphrase == "" {
		return "", err
	}
	again, err := askSecret(ctx, "Type it again: ")
	if err == nil && again != passphrase {
		err = fault.Malformed.Errorf("the two passphrases differ, so nothing was written; try again")
	}
	return passphrase, err
}

func askSecret(ctx context.Context, prompt string) (string, error) {
	input := int(os.Stdin.Fd())
	before, err := term.GetState(input)
	if err != nil {
		return "", err
	}
	fmt.Fprint(os.Stderr, prompt)
	defer fmt.Fprintln(os.Stderr)
	var typed []byte
	done := make(chan error, 1)
	go func() {
		var err error
		typed, err = term.ReadPassword(input)
		done <- err
	}()
	select {
	case err := <-done:
		return string(typed), err
	case <-ctx.Done():
		_ = term.Restore(input, before) // else the terminal would go on hiding what is typed
		return "", ctx.Err()
	}
}
