package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

const quotaHelp = "the most that it may pin, such as 500GB (default no limit)"

func newSwarmWriter(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "writer",
		Short: "Say who may write, and how much",
		Long: `Say who may write, and how much.

WRITER is a member's name or peer id, or the writer key that "avidp2p status"
shows on its node. Quotas count the bytes of objects, not those of their shares.`,
		Example: "  avidp2p swarm writer add laptop --quota 500GB",
	}
	command.AddCommand(newWriterLs(g), newWriterAdd(g), newWriterQuota(g), newWriterRm(g), newWriterOpen(g), newWriterClose(g))
	return command
}

type writers struct {
	Writers []api.Writer    `json:"writers"`
	Open    api.OpenWriting `json:"open"`
}

func newWriterLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "ls",
		Aliases: []string{"list"},
		Short:   "List the writers and their quotas",
		Example: "  avidp2p swarm writer ls",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (writers, error) {
		swarm, err := c.Swarm(ctx)
		return writers{swarm.Writers, swarm.Open}, err
	}, func(out *output, result writers) error {
		out.row("NAME", "QUOTA", "KEY")
		for _, w := range result.Writers {
			quota := "none"
			if w.Quota > 0 {
				quota = units.FormatSize(w.Quota)
			}
			out.row(cmp.Or(w.Name, "-"), quota, w.Key)
		}
		if open := result.Open; open.Enabled {
			out.line("Anyone else may write %s, and all of them together %s.", units.FormatSize(open.Quota), units.FormatSize(open.Cap))
		}
		return nil
	})
}

func newWriterAdd(g *globals) *cobra.Command {
	var quota int64
	command := query(g, &cobra.Command{
		Use:               "add WRITER",
		Short:             "Let a node write",
		Example:           "  avidp2p swarm writer add laptop --quota 500GB",
		Args:              takes("WRITER"),
		ValidArgsFunction: g.completeMember,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Change, error) {
		return c.Admin().AddWriter(ctx, api.WriterRequest{Writer: args[0], Quota: quota})
	}, showChange)
	command.Flags().Var(sizeFlag{&quota}, "quota", quotaHelp)
	return command
}

func newWriterQuota(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:               "quota WRITER SIZE|none",
		Short:             "Change a writer's quota",
		Example:           "  avidp2p swarm writer quota laptop 1.5TB",
		Args:              takes("WRITER", "SIZE"),
		ValidArgsFunction: g.completeMember,
	}, func(ctx context.Context, c *client.Client, args []string) (_ api.Change, err error) {
		request := api.WriterRequest{Writer: args[0]}
		if args[1] != "none" {
			if request.Quota, err = units.ParseSize(args[1]); err != nil {
				return api.Change{}, err
			} else if request.Quota == 0 {
				return api.Change{}, fault.Malformed.Errorf("a quota of 0 is ambiguous: say none for no limit, or stop the writer with `avidp2p swarm writer rm`")
			}
		}
		return c.Admin().SetQuota(ctx, request)
	}, showChange)
}

func newWriterRm(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:               "rm WRITER",
		Aliases:           []string{"remove"},
		Short:             "Stop a node from writing; what it has pinned stays",
		Example:           "  avidp2p swarm writer rm laptop",
		Args:              takes("WRITER"),
		ValidArgsFunction: g.completeMember,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Change, error) {
		return c.Admin().RemoveWriter(ctx, api.WriterRequest{Writer: args[0]})
	}, showChange)
}

func newWriterOpen(g *globals) *cobra.Command {
	request := api.OpenWriting{Enabled: true}
	command := query(g, &cobra.Command{
		Use:     "open --quota SIZE --cap SIZE",
		Short:   "Let anyone write to a public swarm, within limits",
		Example: "  avidp2p swarm writer open --quota 1GB --cap 500GB",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Change, error) {
		return c.Admin().SetOpenWriting(ctx, request)
	}, showChange)
	command.Flags().Var(sizeFlag{&request.Quota}, "quota", "the most that each unlisted writer may pin")
	command.Flags().Var(sizeFlag{&request.Cap}, "cap", "the most that all of them may pin together")
	return command
}

func newWriterClose(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "close",
		Short:   "Let only the listed writers write again",
		Example: "  avidp2p swarm writer close",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Change, error) {
		return c.Admin().SetOpenWriting(ctx, api.OpenWriting{})
	}, showChange)
}
