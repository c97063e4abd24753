package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

func newWriterPurge(g *globals) *cobra.Command {
	var yes bool
	command := query(g, &cobra.Command{
		Use:   "purge WRITER",
		Short: "Delete all that a removed writer has stored",
		Long: `Delete all that a removed writer has stored: its pins, buckets and unfinished uploads.

This cannot be undone, and that writer key can never write again. A retained pin
stays until its retention ends, and then goes by itself. Data that another writer
has pinned too stays. "avidp2p swarm writer ls" shows the keys of removed writers,
and what each still uses. A key that a machine had before "avidp2p keys import"
can look removed while its pins are still in use. A writer that several
machines share must be given by its key, since the pins of them all are deleted.`,
		Example:           "  avidp2p swarm writer rm laptop\n  avidp2p swarm writer purge laptop --yes",
		Args:              takes("WRITER"),
		ValidArgsFunction: g.completeMember,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Change, error) {
		return c.Admin().PurgeWriter(ctx, api.PurgeRequest{Writer: args[0], Yes: yes})
	}, showChange)
	command.Flags().BoolVar(&yes, "yes", false, "confirm that the data is to be deleted")
	return command
}
