package main

import (
	"context"
	"errors"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/transport"
)

func newShare(g *globals) *cobra.Command {
	var options client.ShareOptions
	command := query(g, &cobra.Command{
		Use:   "share CID|NAME[@WHEN][/PATH]",
		Short: "Print a link with which anyone can read one file or folder",
		Long: `Print a link with which anyone can read one file or folder, and nothing else.

The link leads to this node, which decrypts for its holder. It stays with the
version that is shared, and ends when it expires, is revoked, or no pin holds that
version any longer. For a pin that is called ls, rm or revoke, write name:ls.`,
		Example:           "  avidp2p share Photos/2024/beach.jpg\n  avidp2p share Photos/2024 --expires 30d",
		Args:              takes("what to share"),
		ValidArgsFunction: g.completeCID,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Share, error) {
		return c.Share(ctx, args[0], options)
	}, func(out *output, share api.Share) error {
		out.line("%s", share.URL)
		if link, err := url.Parse(share.URL); err == nil && transport.IsLocal(link.Hostname()) {
			warn("this link works only on this machine: set api_url in config.toml to the address by which others reach the node")
		}
		return nil
	})
	command.Flags().StringVar(&options.Expires, "expires", "7d", "`when` the link stops working: a duration, a date, or never")
	command.Flags().StringVar(&options.Name, "name", "", "what the link's holder sees it called (default its own name)")
	command.AddCommand(newShareLs(g), newShareRm(g))
	return command
}

func newShareLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "ls",
		Short:   "List the links that are neither expired nor revoked, the newest first",
		Example: "  avidp2p share ls",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Shares, error) {
		return c.Shares(ctx)
	}, func(out *output, list api.Shares) error {
		out.row("ID", "EXPIRES", "NAME", "URL")
		for _, share := range list.Shares {
			out.row(share.ID, expiry(share.Expires), share.Name, share.URL)
		}
		return nil
	})
}

func newShareRm(g *globals) *cobra.Command {
	var failed error
	return query(g, &cobra.Command{
		Use:     "rm ID|URL...",
		Aliases: []string{"revoke"},
		Short:   "Revoke links, and end the downloads that use them",
		Example: "  avidp2p share rm 3f9a60c41b7e",
		Args:    takesMore("the link or its id"),
	}, func(ctx context.Context, c *client.Client, args []string) (api.Shares, error) {
		revoked := api.Shares{Shares: []api.Share{}}
		// One that has ended already must not leave the others working.
		for _, link := range args {
			share, err := c.RevokeShare(ctx, link)
			if failed = errors.Join(failed, err); err == nil {
				revoked.Shares = append(revoked.Shares, share)
			}
		}
		return revoked, nil
	}, func(out *output, revoked api.Shares) error {
		for _, share := range revoked.Shares {
			out.line("Revoked %s, the link to %s.", share.ID, share.Name)
		}
		return failed
	})
}
