package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

const quotaHelp = "the most that it may pin, such as 500GB (default no limit)"

// status names so many of the writers, those that use the most.
const writersInStatus = 20

func newSwarmWriter(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "writer",
		Short: "Say who may write, and how much",
		Long: `Say who may write, and how much.

WRITER is a member's name or peer id, or the writer key that "avidp2p status"
shows on its node. Quotas count the bytes of objects, not those of their shares.`,
		Example: "  avidp2p swarm writer add laptop --quota 500GB",
	}
	command.AddCommand(newWriterLs(g), newWriterAdd(g), newWriterQuota(g), newWriterRm(g), newWriterPurge(g), newWriterOpen(g), newWriterClose(g))
	return command
}

type writers struct {
	Writers  []api.Writer    `json:"writers"`
	Open     api.OpenWriting `json:"open"`
	Unlisted []api.Writer    `json:"unlisted"`
	UseKnown bool            `json:"use_known"`

	level int
}

func newWriterLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "ls",
		Aliases: []string{"list"},
		Short:   "List the writers and what each uses",
		Example: "  avidp2p swarm writer ls",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (writers, error) {
		swarm, err := c.Swarm(ctx)
		return writers{swarm.Writers, swarm.Open, swarm.Unlisted, swarm.UseKnown, swarm.Level}, err
	}, func(out *output, result writers) error {
		out.row("NAME", "QUOTA", "KEY", "USED", "STATE")
		for _, w := range slices.Concat(result.Writers, result.Unlisted) {
			quota := "none"
			if w.Quota > 0 {
				quota = units.FormatSize(w.Quota)
			}
			if w.State == api.WriterRemoved || w.State == api.WriterPurged {
				quota = "-"
			}
			used := "?"
			if result.UseKnown {
				used = units.FormatSize(w.Used)
			}
			out.row(cmp.Or(w.Name, "-"), quota, w.Key, used, w.State)
		}
		if !result.UseKnown {
			out.line("The writers' use is %s.", unknownUse(result.level))
		}
		if open := result.Open; open.Enabled {
			out.line("Anyone else may write %s, and all of them together %s.", units.FormatSize(open.Quota), units.FormatSize(open.Cap))
		}
		return nil
	})
}

func unknownUse(level int) string {
	if level < 2 {
		return "not known until every storage node runs this release and answers, or `avidp2p swarm upgrade` has been run"
	}
	return "not known, since too few seats answer"
}

// showUse has this node's writer, and the others that hold anything.
func showUse(out *output, s api.Status) {
	describe := func(used, quota int64) string {
		if quota == 0 {
			return units.FormatSize(used)
		}
		return units.FormatSize(used) + " of " + units.FormatSize(quota)
	}
	if !s.UseKnown {
		out.row("Uses", unknownUse(s.Level))
		return
	}
	out.row("Uses", describe(s.Used, s.Quota))
	others := slices.DeleteFunc(slices.Clone(s.Writers), func(w api.Writer) bool { return w.Key == s.Writer || w.Used == 0 })
	slices.SortStableFunc(others, func(a, b api.Writer) int { return cmp.Compare(b.Used, a.Used) })
	title := "Other writers"
	for _, w := range others[:min(len(others), writersInStatus)] {
		text := cmp.Or(w.Name, w.Key) + " uses " + describe(w.Used, w.Quota)
		if w.State != api.WriterListed {
			text += " (" + w.State + ")"
		}
		out.row(title, text)
		title = ""
	}
	if len(others) > writersInStatus {
		out.row("", "and more: see `avidp2p swarm writer ls`")
	}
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
