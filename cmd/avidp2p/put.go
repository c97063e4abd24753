package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

func newPut(g *globals) *cobra.Command {
	var options client.PutOptions
	var isTar bool
	command := &cobra.Command{
		Use:   "put PATH|-",
		Short: "Pin a file, a directory or standard input, and print its CID",
		Long: `Pin a file, a directory or standard input, and print its CID once it is durable.

Without --encrypt, the nodes that hold the data can read it, and so can anyone who
knows the CID and reaches a gateway. If parts of a directory cannot be read or
stored, the rest is pinned, each part is reported, and the exit code is 1.`,
		Example: `  avidp2p put report.pdf
  avidp2p put ~/photos --encrypt --class compact
  pg_dump shop | avidp2p put - --name shop.sql --retain-until 7y`,
		Args: takes("PATH"),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if !command.Flags().Changed("name") {
			options.Name = defaultName(args[0])
		}
		if command.Flags().Changed("gamma") && options.Gamma == 0 {
			return fault.Malformed.Errorf("--gamma is a storage factor such as 1.8, not 0")
		}
		c, err := g.connect()
		if err != nil {
			return err
		}
		pin, err := upload(command.Context(), c, args[0], options, isTar)
		if pin.CID == "" {
			return err
		}
		return errors.Join(err, report(out, pin, func(out *output, pin api.Pin) error {
			out.row(pin.CID)
			return nil
		}))
	}
	flags := command.Flags()
	flags.StringVar(&options.Name, "name", "", "what to call the pin (default the last part of PATH)")
	addStorageFlags(command, &options)
	flags.Var(dateFlag{&options.RetainUntil}, "retain-until", retainHelp)
	flags.BoolVar(&isTar, "tar", false, "unpack a tar stream, and pin it as a directory")
	return command
}

func addStorageFlags(command *cobra.Command, o *client.PutOptions) {
	flags := command.Flags()
	flags.StringVar(&o.Class, "class", "", "standard, compact or regenerating (default the node's setting)")
	flags.Float64Var(&o.Gamma, "gamma", 0, "the storage `factor` of class regenerating (default the node's setting, 1.8)")
	flags.BoolVar(&o.Encrypt, "encrypt", false, "hide contents and names from the swarm, with this node's key")
	offer(command, "class", "standard", "compact", "regenerating")
}

func defaultName(path string) string {
	absolute, err := filepath.Abs(path)
	if err != nil || path == "-" {
		return ""
	}
	return filepath.Base(absolute)
}

// upload returns both a pin and an error if it has left out parts of a directory.
func upload(ctx context.Context, c *client.Client, path string, o client.PutOptions, isTar bool) (api.Pin, error) {
	file, err := openInput(path)
	if err != nil {
		return api.Pin{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return api.Pin{}, unreadable(err)
	}
	if info.IsDir() && path != "-" {
		return uploadFolder(ctx, c, path, o)
	}
	// Files in /proc and /sys claim small sizes that are not theirs, and standard
	// input may have been read in part.
	if info.Mode().IsRegular() && info.Size() > int64(os.Getpagesize()) && path != "-" {
		o.Size = info.Size()
	}
	source, done := withProgress(file, "put", o.Size)
	defer done()
	if isTar {
		return c.PutTar(ctx, source, o)
	}
	return c.Put(ctx, source, o)
}

func uploadFolder(ctx context.Context, c *client.Client, dir string, o client.PutOptions) (api.Pin, error) {
	packed, w := io.Pipe()
	defer packed.Close()
	var problems atomic.Int64
	go func() {
		w.CloseWithError(tree.Pack(ctx, w, dir, func(err error) {
			problems.Add(1)
			warn("%v", err)
		}))
	}()
	source, done := withProgress(packed, "put", 0)
	defer done()
	pin, err := c.PutTar(ctx, source, o)
	if n := problems.Load(); err == nil && n > 0 {
		err = fmt.Errorf("the rest of %s is pinned, after %s named above", dir, count(n, "problem"))
	}
	return pin, err
}

// openInput opens a file, or for "-" returns standard input.
func openInput(path string) (*os.File, error) {
	if path != "-" {
		file, err := os.Open(path)
		return file, unreadable(err)
	}
	if isTerminal(os.Stdin) {
		warn("reading from the terminal; end with Ctrl-D")
	}
	return os.Stdin, nil
}

func unreadable(err error) error {
	kind := fault.Other
	if errors.Is(err, fs.ErrNotExist) {
		kind = fault.NotFound
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return kind.Errorf("cannot read %s: %w", cause.Path, cause.Err)
	}
	return err
}
