package main

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

const classHelp = `With 4 seats, data in the class standard outlives one lost disk and takes 2.67
times its size. compact also outlives one, at 1.33 times, but its repairs move more.
--gamma 2 outlives two, at 2 times. For other sizes, see "avidp2p plan --seats N".`

func newPut(g *globals) *cobra.Command {
	var u upload
	options := &u.options
	command := &cobra.Command{
		Use:   "put PATH|-",
		Short: "Pin a file, a directory or standard input, and print its CID",
		Long: `Pin a file, a directory or standard input, and print its CID once it is durable.

Without --encrypt, the nodes that hold the data can read it, and so can anyone who
knows the CID and reaches a gateway. If parts of a directory cannot be read or
stored, or change while they are read, the rest is pinned, each part is reported,
and the exit code is 1. Nodes' own files and keys are always left out.

A folder that is put again under its name sends and stores only what has changed.
An upload waits out an outage. If it fails all the same, or is killed, repeat the
command within 48 hours: it sends only what is missing.

` + classHelp + `

An --exclude pattern matches at any depth, unless it starts with / or ./ or with
PATH. One that ends in / matches only folders. * stays within a name, ** spans
folders, and a leading ! takes back an earlier pattern.`,
		Example: `  avidp2p put report.pdf
  avidp2p put ~/photos --encrypt --class compact
  avidp2p put ~ --encrypt --exclude '*.tmp' --exclude .cache/ --exclude ~/Downloads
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
		if len(options.Exclude) > 0 && (u.isTar || args[0] == "-") {
			return fault.Malformed.Errorf("--exclude applies to a folder, not to a stream; give it to the program that makes the stream")
		}
		if _, err := tree.ParseExcludes(args[0], options.Exclude); err != nil {
			return err
		}
		c, err := g.connect()
		if err != nil {
			return err
		}
		u.path, options.Home = args[0], g.homeFlag
		if options.Name != "" && !command.Flags().Changed("encrypt") {
			defer warnIfWasEncrypted(command.Context(), c, options.Name)()
		}
		pin, err := u.send(command.Context(), c)
		if pin.CID == "" {
			return err
		}
		defer remindOfKeys(command.Context(), c)
		return errors.Join(err, report(out, pin, func(out *output, pin api.Pin) error {
			out.row(pin.CID)
			return nil
		}))
	}
	flags := command.Flags()
	flags.StringVar(&options.Name, "name", "", "what to call the pin (default the last part of PATH)")
	addStorageFlags(command, &options.PutOptions)
	u.wait.addFlag(command, g)
	flags.Var(dateFlag{&options.RetainUntil}, "retain-until", retainHelp)
	flags.BoolVar(&u.isTar, "tar", false, "unpack a tar stream, and pin it as a directory")
	flags.StringArrayVar(&options.Exclude, "exclude", nil, "leave out the paths that match this `glob`; may be repeated")
	return command
}

// warnIfWasEncrypted warns if the latest version of a name is encrypted. It tries to do so before
// anything is sent. But finding the versions lists all pins, so after a moment it lets the put
// begin, and looks on until stop is called.
func warnIfWasEncrypted(ctx context.Context, c *client.Client, name string) (stop func()) {
	const headStart = 250 * time.Millisecond
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		if versions, err := c.Versions(ctx, name); err == nil && len(versions) > 0 && versions[len(versions)-1].Encrypted {
			warn("the last version of %q is encrypted, and this one is NOT: the nodes that hold it can read it.\n"+
				"If that is a mistake, put it again with --encrypt, and remove this one with `avidp2p pin rm CID`. If not, --encrypt=false says so.", name)
		}
	}()
	select {
	case <-done:
	case <-time.After(headStart):
	}
	return func() { cancel(); <-done }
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
