package main

import (
	"cmp"
	"context"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:               "ls NAME[@WHEN][/PATH]|CID[/PATH]",
		Short:             "List a directory, or describe a file",
		Long:              "List a directory, or describe a file.\n\n" + nameHelp,
		Example:           "  avidp2p ls Photos\n  avidp2p ls Photos@2031-12-31/2024\n  avidp2p ls CID/2024 --json",
		Args:              takes("CID or NAME"),
		ValidArgsFunction: g.completeCID,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Listing, error) {
		ctx, ref, err := c.Follow(ctx, args[0])
		if err != nil {
			return api.Listing{}, err
		}
		object, err := c.Stat(ctx, ref)
		if err != nil || object.Type != api.TypeDirectory {
			return api.Listing{Entries: []api.Entry{object.Entry}}, err
		}
		entries, err := collect(c.List(ctx, ref))
		return api.Listing{Entries: entries}, err
	}, func(out *output, listing api.Listing) error {
		for _, e := range listing.Entries {
			if e.Name == "" { // a file that is an object of its own has no mode or time either
				out.line("a file of %s", units.FormatSize(e.Size))
				continue
			}
			kind, name := "-", cmp.Or(string(e.NameBytes), e.Name)
			switch e.Type {
			case api.TypeDirectory:
				kind, name = "d", name+"/"
			case api.TypeSymlink:
				kind, name = "l", name+" -> "+cmp.Or(string(e.TargetBytes), e.Target)
			}
			out.row(kind+fs.FileMode(e.Mode).Perm().String()[1:], units.FormatSize(e.Size), when(e.Modified), name)
		}
		return nil
	})
}
