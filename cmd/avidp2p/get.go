package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	var wait waitFlag
	command := &cobra.Command{
		Use:   "get NAME[@WHEN][/PATH]|CID[/PATH]",
		Short: "Read a file or a directory",
		Long: `Read a file or a directory. The CID may also be given as a gateway's URL.

` + nameHelp + `

A file goes to standard output unless -o names a place for it. It appears there
only once it is whole, and nothing is overwritten without --force.

A download waits out an outage. If one with -o fails all the same, or is killed,
repeat the command: it checks what has arrived, and fetches only the rest.

If parts of a directory cannot be read, they are named, the rest is restored to a
folder whose name ends in .incomplete, and the exit code is not 0.`,
		Example: `  avidp2p get CID -o report.pdf
  avidp2p get Photos/2024/beach.jpg > beach.jpg
  avidp2p get Photos@2031-12-31 -o photos`,
		Args:              takes("CID or NAME"),
		ValidArgsFunction: g.completeCID,
		RunE: func(command *cobra.Command, args []string) error {
			c, err := g.connect()
			if err != nil {
				return err
			}
			ctx, ref, err := c.Follow(command.Context(), args[0])
			if err != nil {
				return err
			}
			return download(ctx, c, ref, to, asTar, wait)
		},
	}
	to.addFlags(command)
	wait.addFlag(command, g)
	command.Flags().BoolVar(&asTar, "tar", false, "write a directory as one tar stream")
	return command
}

func download(ctx context.Context, c *client.Client, ref string, to destination, asTar bool, wait waitFlag) error {
	object, err := c.Stat(ctx, ref)
	if err != nil {
		return err
	}
	isFolder, size := object.Type == api.TypeDirectory, object.Size
	switch {
	case asTar && !isFolder:
		return fault.Malformed.Errorf("%s is a file, not a folder, so --tar does not apply", fault.Printable(ref))
	case asTar:
		size = 0
	case isFolder && to.isStdout():
		return fault.Malformed.Errorf("this is a directory: name a folder for it with -o, list it with `avidp2p ls`, or stream it with --tar")
	}
	// Like cp, put a named file into a folder that exists.
	if info, err := os.Stat(to.path); err == nil && info.IsDir() && !to.isStdout() && !isFolder && filepath.IsLocal(object.Name) {
		to.path = filepath.Join(to.path, object.Name)
	}
	transfer, done := wait.watch("get", size, !to.isStdout() || !isTerminal(os.Stdout))
	options := client.GetOptions{Transfer: transfer, Overwrite: to.force}
	switch {
	case isFolder && !asTar:
		err = c.GetDir(ctx, ref, to.path, options)
	case !isFolder && to.isFile():
		err = c.GetFile(ctx, ref, to.path, options)
	default:
		err = to.save(ctx, func() (io.ReadCloser, error) { return c.GetStream(ctx, ref, transfer) })
	}
	done()
	if incomplete, ok := errors.AsType[*client.IncompleteError](err); ok {
		return reportMissing(incomplete)
	}
	if asTar && (errors.Is(err, client.ErrUnavailable) || errors.Is(err, client.ErrInvalid)) {
		return fmt.Errorf("%w\nIf files are lost, `get -o FOLDER` without --tar names them and restores the rest.", err) //nolint:staticcheck // a sentence for the user
	}
	return err
}

// reportMissing names each path, and gives a reason once for all that share it in a
// row. The result is Unavailable if another try could bring any of them.
func reportMissing(incomplete *tree.IncompleteError) error {
	kind, missing := fault.Other, incomplete.Missing
	for i, e := range missing {
		line := "not restored: " + fault.Printable(cmp.Or(e.Path, "."))
		if i == len(missing)-1 || missing[i+1].Missing.Error() != e.Missing.Error() {
			line += "\nbecause " + e.Missing.Error()
		}
		warn("%s", line)
		if fault.Unavailable.Is(e.Missing) {
			kind = fault.Unavailable
		} else if kind == fault.Other && !errors.Is(e.Missing, tree.ErrUnfit) {
			kind = fault.Invalid
		}
	}
	return kind.Errorf("%s named above could not be restored, so %w", count(len(missing), "path"), incomplete)
}
