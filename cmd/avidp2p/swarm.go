package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

func newSwarm(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "swarm",
		Short: "Create a swarm, and manage its members and writers",
		Long: `Create a swarm, and manage its members and writers.

Changes are made through the admin's node, the one that created the swarm.`,
		Example: `  first$  avidp2p swarm create --seats 4 && avidp2p daemon
  first$  avidp2p swarm invite
  other$  avidp2p daemon --join INVITE`,
	}
	command.AddCommand(newSwarmCreate(g), newSwarmLs(g), newSwarmInvite(g), newSwarmRevoke(g), newSwarmOffer(g),
		newSwarmAdmit(g), newSwarmRemove(g), newSwarmWriter(g), newSwarmRotateKey(g), newSwarmUpgrade(g), newSwarmGrow(g), newSwarmWriteOff(g))
	return command
}

func showChange(out *output, change api.Change) error {
	for line := range strings.SplitSeq(change.Message, "\n") {
		out.row(line)
	}
	return nil
}

func newSwarmInvite(g *globals) *cobra.Command {
	var request api.InviteRequest
	command := query(g, &cobra.Command{
		Use:   "invite",
		Short: "Print an invite for `daemon --join`",
		Long: `Print an invite for "avidp2p daemon --join".

An invite admits one node, and is a secret until it is used. A public swarm's
reader invite is the exception: it admits anyone, and can be published.`,
		Example: "  avidp2p swarm invite\n  avidp2p swarm invite --role writer --quota 500GB --expires 7d",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Invite, error) {
		return c.Admin().Invite(ctx, request)
	}, func(out *output, invite api.Invite) error {
		out.row(invite.Invite)
		return nil
	})
	flags := command.Flags()
	flags.StringVar(&request.Role, "role", api.RoleStorage, "storage (holds seats and may write), writer or reader")
	flags.StringVar(&request.Expires, "expires", "", "how long it lasts, such as 7d, or a date (default 24h)")
	flags.BoolVar(&request.NoWrite, "no-write", false, "keep a storage node from writing")
	flags.Var(sizeFlag{&request.Quota}, "quota", quotaHelp)
	offer(command, "role", api.RoleStorage, api.RoleWriter, api.RoleReader)
	return command
}

func newSwarmRevoke(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "revoke INVITE",
		Short:   "Withdraw an unused invite, given whole or by its id in `swarm ls`",
		Example: "  avidp2p swarm revoke INVITE",
		Args:    takesMore("INVITE"),
	}, func(ctx context.Context, c *client.Client, args []string) (api.Change, error) {
		return c.Admin().Revoke(ctx, api.RevokeRequest{Invite: strings.Join(args, "")})
	}, showChange)
}

func newSwarmOffer(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "offer",
		Short:   "Offer this node's storage to the admin of a public swarm",
		Example: "  avidp2p swarm offer",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Change, error) {
		return c.OfferStorage(ctx)
	}, showChange)
}

func newSwarmAdmit(g *globals) *cobra.Command {
	var request api.AdmitRequest
	command := query(g, &cobra.Command{
		Use:               "admit PEER",
		Short:             "Accept a node's offer of storage, or call off its removal",
		Long:              "Accept a node's offer of storage, or call off its removal. A node that was\nreplaced for a fault gets seats again at once. PEER is a name or a peer id from\n\"avidp2p swarm ls\".",
		Example:           "  avidp2p swarm admit attic --write --quota 1TB",
		Args:              takes("PEER"),
		ValidArgsFunction: g.completeMember,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Change, error) {
		request.Peer = args[0]
		return c.Admin().Admit(ctx, request)
	}, showChange)
	command.Flags().BoolVar(&request.Write, "write", false, "also let it write")
	command.Flags().Var(sizeFlag{&request.Quota}, "quota", quotaHelp)
	return command
}

func newSwarmRemove(g *globals) *cobra.Command {
	var request api.RemoveRequest
	command := query(g, &cobra.Command{
		Use:     "remove PEER",
		Aliases: []string{"rm"},
		Short:   "Drain a live node, or replace a dead one",
		Long: `Drain a live node, or replace a dead one. PEER is a name or a peer id.

Leave a live node on until "avidp2p swarm ls" no longer lists it.`,
		Example:           "  avidp2p swarm remove attic",
		Args:              takes("PEER"),
		ValidArgsFunction: g.completeMember,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Removal, error) {
		request.Peer = args[0]
		return c.Admin().Remove(ctx, request)
	}, func(out *output, removal api.Removal) error { return showChange(out, removal.Change) })
	command.Flags().BoolVar(&request.Force, "force", false, "take its seats at once, even if it is up or data is at risk")
	return command
}

func newSwarmRotateKey(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "rotate-key",
		Short:   "Replace the admin key",
		Long:    "Replace the admin key. The old one stops working, so back up keys/ again.",
		Example: "  avidp2p swarm rotate-key",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Change, error) {
		return c.Admin().RotateKey(ctx)
	}, showChange)
}
