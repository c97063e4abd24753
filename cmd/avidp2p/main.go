// Command avidp2p runs a node of a peer-to-peer storage swarm, and pins and reads
// data through one. Each verb has a file of its own, which only turns flags into
// calls and results into text.
package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// What a shell reports for a command that Ctrl-C has ended.
const exitInterrupted = 130

func main() {
	hideInvites()
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx))
}

func newRoot(g *globals) *cobra.Command {
	root := &cobra.Command{
		Use:   "avidp2p",
		Short: "Store data on a swarm of machines, a third of which may fail or lie",
		Long: `Store data on a swarm of machines, a third of which may fail or lie.

Exit codes: 0 done, 1 other failure, 2 usage, 3 not found, 4 unavailable,
5 invalid data, 6 refused (rights, quota, retention), 7 degraded (only
from health), 130 interrupted.`,
		Example: `  avidp2p devnet README.md     # try it on this machine
  avidp2p put photos.tar       # prints the CID
  avidp2p get CID -o photos.tar`,
		Version:       buildInfo().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().StringVar(&g.homeFlag, "home", "", "the node's `folder` (default $AVIDP2P_HOME, else ~/.avidp2p)")
	root.PersistentFlags().StringVar(&g.apiFlag, "api", "", "use the daemon at this `URL`, with the token in $AVIDP2P_TOKEN (default $AVIDP2P_API)")
	_ = root.MarkPersistentFlagDirname("home") // fails only for an unknown flag

	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
		}
		root.AddCommand(commands...)
	}
	section("Data", newPut(g), newGet(g), newLs(g), newPin(g), newShare(g), newCheck(g), newCert(g), newKeys(g))
	section("Nodes", newDevnet(g), newDaemon(g), newStatus(g), newHealth(g), newSwarm(g), newScrub(g), newGC(g), newLost(g), newSalvage(g), newToken(g), newS3(g))
	section("Measuring", newPlan(), newBench(g))
	root.AddCommand(newVersion(), newCompletion())
	root.SetHelpCommand(newHelp())
	root.SetFlagErrorFunc(suggestFlag)
	return root
}

func run(ctx context.Context) int {
	g := new(globals)
	root := newRoot(g)
	understood := false
	prepare(root, &understood)
	command, err := root.ExecuteContextC(ctx)
	code, told := errors.AsType[exitCode](err)
	switch {
	case err == nil:
		return 0
	case told:
		return int(code)
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		warn("interrupted")
		return exitInterrupted
	case !understood:
		warn("%v\nSee `%s --help`.", err, command.CommandPath())
		return fault.Malformed.ExitCode()
	case errors.Is(err, client.ErrUnauthorized):
		warn("%v\n%s", err, g.tokenHint)
	default:
		warn("%v", err)
	}
	return fault.KindOf(err).ExitCode()
}

// prepare makes every command note that its arguments have been accepted, so that
// any earlier error counts as one of usage. It also makes an unknown subcommand
// an error, where cobra would print help and succeed.
func prepare(command *cobra.Command, understood *bool) {
	if verb := command.RunE; verb != nil {
		command.RunE = func(c *cobra.Command, args []string) error {
			*understood = true
			return verb(c, args)
		}
	} else {
		command.Args = noSuchCommand
		command.RunE = func(c *cobra.Command, _ []string) error { return c.Help() }
	}
	for _, sub := range command.Commands() {
		prepare(sub, understood)
	}
}
