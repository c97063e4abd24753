package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

func newToken(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:     "token",
		Short:   "Give other devices and programs their own API tokens",
		Example: "  avidp2p token create phone --role read",
	}
	command.AddCommand(newTokenCreate(g), newTokenLs(g), newTokenRm(g))
	return command
}

func newTokenCreate(g *globals) *cobra.Command {
	var request api.TokenRequest
	command := query(g, &cobra.Command{
		Use:   "create NAME --role read|write|admin",
		Short: "Make a token for this node's API and web page, and print it",
		Long: `Make a token for this node's API and web page, and print it. It is shown only once.

  read    reads everything, encrypted or not, and sees the pins and the swarm
  write   also stores, unpins and shares
  admin   also manages the node, its tokens and the swarm, as api.token does`,
		Example: "  avidp2p token create phone --role read\n  avidp2p token create laptop --role write --expires 90d",
		Args: cobra.MatchAll(takes("NAME"), func(*cobra.Command, []string) error {
			if request.Role == "" {
				return fault.Malformed.Errorf("say what the token may do: --role read, --role write or --role admin")
			}
			return nil
		}),
	}, func(ctx context.Context, c *client.Client, args []string) (api.Token, error) {
		request.Name = args[0]
		return c.CreateToken(ctx, request)
	}, func(out *output, t api.Token) error {
		out.line("%s", t.Token)
		return nil
	})
	command.Flags().StringVar(&request.Role, "role", "", "what the token may do: read, write or admin")
	command.Flags().StringVar(&request.Expires, "expires", "never", "`when` it stops working: a duration such as 90d, a date, or never")
	roles := []string{api.TokenRead, api.TokenWrite, api.TokenAdmin}
	_ = command.RegisterFlagCompletionFunc("role", cobra.FixedCompletions(roles, cobra.ShellCompDirectiveNoFileComp)) // fails only for an unknown flag
	return command
}

func newTokenLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "ls",
		Short:   "List the tokens that were made, without their secrets",
		Example: "  avidp2p token ls",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Tokens, error) {
		return c.Tokens(ctx)
	}, func(out *output, list api.Tokens) error {
		out.row("NAME", "ROLE", "CREATED", "EXPIRES")
		for _, t := range list.Tokens {
			out.row(t.Name, t.Role, when(t.Created), expiry(t.Expires))
		}
		return nil
	})
}

func newTokenRm(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "rm NAME",
		Short:   "End a token at once, and the links that were shared with it",
		Example: "  avidp2p token rm phone",
		Args:    takes("NAME"),
	}, func(ctx context.Context, c *client.Client, args []string) (api.TokenRemoval, error) {
		return c.RemoveToken(ctx, args[0])
	}, func(out *output, removed api.TokenRemoval) error {
		if removed.Shares > 0 {
			out.line("Removed %s, and revoked %s made with it.", removed.Name, count(removed.Shares, "link"))
		} else {
			out.line("Removed %s.", removed.Name)
		}
		return nil
	})
}

func expiry(t time.Time) string {
	switch {
	case t.IsZero():
		return "never"
	case t.Before(time.Now()):
		return when(t) + " (expired)"
	}
	return when(t)
}
