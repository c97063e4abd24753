package main

import (
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

func newGet(g *globals) *cobra.Command {
	var to destination
	var asTar bool
	command := &cobra.Command{
		Use:   "get CID[/PATH]",
		Short: "Read a file or a directory",
		Long: `Read a file or a directory. The CID may also be given as a gateway's URL.

A file goes to standard output unless -o names a place for it. It appears there
only once it is whole, and nothing is overwritten without --force.`,
		Example: `  avidp2p get CID -o report.pdf
  avidp2p get CID/2024/beach.jpg > beach.jpg
  avidp2p get CID -o photos`,
		Args:              takes("CID"),
		ValidArgsFunction: g.completeCID,
		RunE: func(command *cobra.Command, args []string) error {
			if _, _, err := client.ParseRef(args[0]); err != nil {
				return err
			}
			c, err := g.connect()
			if err != nil {
				return err
			}
			return download(command.Context(), c, args[0], to, asTar)
		},
	}
	to.addFlags(command)
	command.Flags().BoolVar(&asTar, "tar", false, "write a directory as one tar stream")
	return command
}

func download(ctx context.Context, c *client.Client, ref string, to destination, asTar bool) error {
	object, err := c.Stat(ctx, ref)
	if err != nil {
		return err
	}
	get, size := c.Get, object.Size
	switch isFolder := object.Type == api.TypeDirectory; {
	case asTar:
		get, size = c.GetTar, 0
	case isFolder && to.isStdout():
		return fault.Malformed.Errorf("this is a directory: name a folder for it with -o, list it with `avidp2p ls`, or stream it with --tar")
	case isFolder:
		return downloadFolder(ctx, c, ref, to)
	}
	// Like cp, put a named file into a folder that exists.
	if info, err := os.Stat(to.path); err == nil && info.IsDir() && !to.isStdout() && !asTar && filepath.IsLocal(object.Name) {
		to.path = filepath.Join(to.path, object.Name)
	}
	return to.save(size, object.Entry, func() (io.ReadCloser, error) { return get(ctx, ref) })
}

func downloadFolder(ctx context.Context, c *client.Client, ref string, to destination) error {
	body, err := c.GetTar(ctx, ref)
	if err != nil {
		return err
	}
	defer body.Close()
	from, done := withProgress(body, "get", 0)
	defer done()
	return tree.Extract(ctx, from, to.path, to.force)
}
