package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// globals holds the flags that every command has.
type globals struct {
	homeFlag, apiFlag string
	// connect sets the token, and a word on where it came from for when it is refused.
	token, tokenHint string
}

// localHome is for the commands that work on a home's files, not through a daemon.
func (g *globals) localHome() (config.Home, error) {
	if g.apiFlag != "" {
		return "", fault.Malformed.Errorf("this command works on a home, so --api does not apply: use --home, and --api-listen to set where a daemon listens")
	}
	return config.Resolve(g.homeFlag)
}

func (g *globals) localKeys() (config.Keys, error) {
	home, err := g.localHome()
	if err != nil {
		return config.Keys{}, err
	}
	return home.Keys()
}

// connect finds the daemon and its token. Flags come before the environment.
func (g *globals) connect() (*client.Client, error) {
	address := g.apiFlag
	g.token = strings.TrimSpace(os.Getenv("AVIDP2P_TOKEN"))
	if address == "" && g.homeFlag == "" {
		address = os.Getenv("AVIDP2P_API")
	}
	g.tokenHint = "The token came from $AVIDP2P_TOKEN: correct it, or unset it and use --home."
	if address != "" && g.token != "" {
		return g.newClient(address, g.token)
	}
	home, err := config.Resolve(g.homeFlag)
	if err != nil {
		return nil, err
	}
	own, err := home.APIURL()
	switch {
	case address == "" && err != nil:
		return nil, explainNoDaemon(home, err)
	case address == "":
		address = own
	case g.homeFlag == "" && address != own:
		// A home's token goes to another address only if the user names both.
		g.tokenHint = "Put that token in $AVIDP2P_TOKEN, or name the node's home with --home."
		return g.newClient(address, "")
	}
	if g.token == "" {
		g.tokenHint = "The token came from " + home.TokenFile() + ": name the daemon's own home, or restart it if that file has changed."
		if g.token, err = home.Token(); err != nil {
			return nil, err
		}
	}
	return g.newClient(address, g.token)
}

func hasKeys(home config.Home) bool {
	_, err := os.Stat(home.KeysDir())
	return !errors.Is(err, fs.ErrNotExist)
}

func explainNoDaemon(home config.Home, err error) error {
	if hasKeys(home) {
		return err
	}
	if first := filepath.Join(home.Dir(), "node1"); hasKeys(config.Home(first)) {
		return fault.Malformed.Errorf("%s is a devnet's folder, and not a home: name one of its nodes, as in --home %s", home, shellWord(first))
	}
	return fault.Unavailable.Errorf("no daemon is running, and %s is not a node's home yet.\n"+
		"Try `avidp2p devnet`, start a swarm with `avidp2p swarm create`, join one with\n"+
		"`avidp2p daemon --join INVITE`, or name another node with --home or --api.", home)
}

// query makes command ask the daemon for one result and print it, with show or
// as JSON.
func query[T any](g *globals, command *cobra.Command, ask func(context.Context, *client.Client, []string) (T, error), show func(*output, T) error) *cobra.Command {
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		c, err := g.connect()
		if err != nil {
			return err
		}
		result, err := ask(command.Context(), c, args)
		if err != nil {
			return err
		}
		return report(out, result, show)
	}
	return command
}
