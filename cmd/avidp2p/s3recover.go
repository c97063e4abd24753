package main

import (
	"archive/tar"
	"context"
	"encoding/json"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

func newS3Recover(g *globals) *cobra.Command {
	var options api.S3RecoverOptions
	var archive string
	command := &cobra.Command{
		Use:   "recover",
		Short: "Bring back every version whose compliance lock still holds",
		Long: `Bring back every version whose compliance lock still holds, each under its bucket,
key and version id. Use it after a theft of this gateway's keys/. The daemon must
run with --s3-listen.

It deletes nothing, and can be repeated. If the catalog of keys cannot be read any
more, a new one takes its place. The exit code is 4 if some lock is out of reach.

With -o it writes the versions to a tar archive instead, and changes nothing in
the swarm. That also works while the thief is still at work, or has filled it.`,
		Example: "  avidp2p s3 recover\n  avidp2p s3 recover -o locked.tar",
		Args:    takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if archive == "-" || archive != "" && options != (api.S3RecoverOptions{}) {
			return fault.Malformed.Errorf("-o takes the name of a new file, and goes with neither --force nor --free")
		}
		c, err := g.connect()
		if err != nil {
			return err
		}
		var r api.S3Recovery
		if archive == "" {
			r, err = c.RecoverS3(command.Context(), options)
		} else {
			r, err = exportLocked(command.Context(), c, archive)
		}
		if err == nil {
			err = report(out, r, func(out *output, r api.S3Recovery) error { return showRecovery(out, r, archive) })
		}
		if err == nil && r.Failed > 0 {
			err = fault.Unavailable.Errorf("%s could not be read or restored: see `avidp2p status`, and run this again", count(r.Failed, "lock"))
		}
		return err
	}
	command.Flags().StringVarP(&archive, "output", "o", "", "write the versions to a tar archive at this `path`")
	command.Flags().BoolVar(&options.Force, "force", false, "replace a catalog that cannot be loaded, even if it may only be out of reach")
	command.Flags().BoolVar(&options.Free, "free", false, "give up the data of a catalog or of entries that could not be read")
	return command
}

func showRecovery(out *output, r api.S3Recovery, archive string) error {
	if r.NewCatalog {
		out.line("the catalog could not be read, and a new one has taken its place")
	}
	if archive == "" {
		out.line("found %s, and brought back %s that the buckets lacked", count(r.Locks, "lock"), count(r.Restored, "version"))
	} else {
		out.line("found %s, and wrote %s to %s", count(r.Locks, "lock"), count(r.Restored, "version"), archive)
	}
	if r.Ignored > 0 {
		out.line("ignored %s: forged, lost, or written with another encryption key", count(r.Ignored, "lock"))
	}
	if r.SetAside > 0 {
		out.line("set aside %s that could not be read", count(r.SetAside, "catalog record"))
	}
	if r.Kept {
		out.line("what could not be read still takes space: `avidp2p s3 recover --free` gives it up for good")
	}
	for _, failure := range r.Failures {
		out.line("%s", fault.Printable(failure))
	}
	return nil
}

// exportLocked reads the report out of the archive as that passes.
func exportLocked(ctx context.Context, c *client.Client, path string) (r api.S3Recovery, _ error) {
	if _, err := os.Lstat(path); err == nil {
		return r, fault.Conflict.Errorf("%s exists already: choose another name", path)
	}
	reports := make(chan api.S3Recovery, 1)
	err := destination{path: path}.save(ctx, func() (io.ReadCloser, error) {
		body, err := c.LockedS3Versions(ctx)
		if err != nil {
			return nil, err
		}
		from, to := io.Pipe()
		go func() {
			defer body.Close()
			r, err := lastReport(io.TeeReader(body, to))
			reports <- r
			to.CloseWithError(err)
		}()
		return from, nil
	})
	if err != nil {
		return r, err
	}
	return <-reports, nil
}

func lastReport(from io.Reader) (r api.S3Recovery, _ error) {
	for files := tar.NewReader(from); ; {
		file, err := files.Next()
		if err != nil {
			return r, fault.Unavailable.Errorf("the archive broke off, so none of it was kept; run this again: %w", err)
		}
		if file.Name == api.S3RecoveryFile {
			if err := json.NewDecoder(files).Decode(&r); err != nil {
				return r, err
			}
			_, err := io.Copy(io.Discard, from)
			return r, err
		}
	}
}
