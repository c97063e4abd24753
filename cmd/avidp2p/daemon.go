package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/internal/daemon"
	"github.com/avidp2p/avidp2p/internal/membership"
)

func newDaemon(g *globals) *cobra.Command {
	options := daemon.Options{Version: buildInfo().Version}
	command := &cobra.Command{
		Use:   "daemon",
		Short: "Run a node, until Ctrl-C",
		Long: `Run a node, until Ctrl-C or SIGTERM.

Flags override config.toml for this run. Those given with a home's first --join
are also saved there.

$AVIDP2P_JOIN does what --join does, and keeps the invite out of the process list.`,
		Example: `  avidp2p daemon
  avidp2p daemon --join INVITE
  avidp2p daemon --s3-listen 127.0.0.1:7480
  avidp2p daemon --peer /ip4/192.0.2.7/tcp/7300/p2p/PEER   # with only keys/ restored`,
		Args: func(command *cobra.Command, args []string) error {
			// An invite that was pasted with spaces, and without quotes.
			if command.Flags().Changed("join") {
				for _, arg := range args {
					options.Join += arg
				}
				if options.Join == "" {
					return fmt.Errorf("--join is empty: give it the line that `avidp2p swarm invite` prints")
				}
				return nil
			}
			if len(args) > 0 { // not quoted, since it may be an invite
				return fmt.Errorf("daemon takes only flags; to join a swarm, run `avidp2p daemon --join INVITE`")
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error {
			home, err := g.localHome()
			if err != nil {
				return err
			}
			options.Join = cmp.Or(options.Join, strings.TrimSpace(os.Getenv("AVIDP2P_JOIN")))
			return daemon.Run(command.Context(), home, options)
		},
	}
	command.Flags().StringVar(&options.Join, "join", "", "join a swarm with this `invite`; makes the home, and is harmless when repeated (default $AVIDP2P_JOIN)")
	command.Flags().StringArrayVar(&options.Peers, "peer", nil, "the `multiaddr` of a member, ending in /p2p/PEER; may be repeated")
	addOverrides(command, &options.Overrides)
	return command
}

func addOverrides(command *cobra.Command, o *membership.Overrides) {
	flags := command.Flags()
	flags.StringVar(&o.Name, "name", "", "what other members call this node (default the host name)")
	flags.StringVar(&o.Zone, "zone", "", "a label that nodes share if they can fail together")
	flags.StringSliceVar(&o.Listen, "listen", nil, "the `multiaddr` on which other nodes reach this one; may be repeated")
	flags.StringSliceVar(&o.Announce, "announce", nil, "a `multiaddr` to tell other nodes in place of --listen; may be repeated")
	flags.StringVar(&o.APIListen, "api-listen", "", "`HOST:PORT` of the HTTP API (default 127.0.0.1:7400)")
	flags.StringVar(&o.S3Listen, "s3-listen", "", "`HOST:PORT` of the S3 API (default off)")
}
