package main

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

func newS3Key(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "key",
		Short: "Give others S3 keys with fewer rights",
		Long: `Give others S3 keys with fewer rights.

The keys are kept in the swarm, with the buckets. These commands need the daemon
that serves S3.`,
		Example: "  avidp2p s3 key create laptop --access append --bucket backups",
	}
	command.AddCommand(newS3KeyCreate(g), newS3KeyLs(g), newS3KeyRm(g))
	return command
}

func newS3KeyCreate(g *globals) *cobra.Command {
	var request api.S3KeyRequest
	command := query(g, &cobra.Command{
		Use:   "create NAME --access read|append|write [--bucket BUCKET]...",
		Short: "Make a key, and print it for the only time",
		Long: `Make a key, and print it for the only time, as the variables that S3 clients read.

  read    gets and lists
  append  also adds objects, but neither deletes nor overwrites
  write   also deletes, overwrites and configures buckets, but lifts no lock`,
		Example: "  avidp2p s3 key create laptop --access append --bucket backups > laptop.env",
		Args:    takes("NAME"),
	}, func(ctx context.Context, c *client.Client, args []string) (api.S3Key, error) {
		if request.Name = args[0]; request.Access == "" {
			return api.S3Key{}, fault.Malformed.Errorf("say what the key may do: --access read, append or write")
		}
		return c.CreateS3Key(ctx, request)
	}, func(out *output, key api.S3Key) error {
		return showS3Credentials(out, s3Credentials{key.AccessKey, key.SecretKey})
	})
	command.Flags().StringVar(&request.Access, "access", "", "what the key may do: read, append or write")
	// As a list with commas, an empty --bucket "$UNSET" would make a key to all buckets.
	command.Flags().StringArrayVar(&request.Buckets, "bucket", nil, "a `bucket` that the key is for; repeat it for more (default all)")
	_ = command.RegisterFlagCompletionFunc("access", // the flag exists
		cobra.FixedCompletions([]string{api.S3Read, api.S3Append, api.S3Write}, cobra.ShellCompDirectiveNoFileComp))
	return command
}

func newS3KeyLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "ls",
		Aliases: []string{"list"},
		Short:   "List the keys, without their secrets",
		Example: "  avidp2p s3 key ls",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.S3Keys, error) {
		return c.S3Keys(ctx)
	}, func(out *output, listed api.S3Keys) error {
		out.row("NAME", "ACCESS", "BUCKETS", "ACCESS KEY", "CREATED")
		for _, key := range listed.Keys {
			if key.Former {
				key.Name += " (under former keys)"
			}
			out.row(key.Name, key.Access, cmp.Or(strings.Join(key.Buckets, ","), "*"), key.AccessKey, when(key.Created))
		}
		return nil
	})
}

func newS3KeyRm(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "rm NAME",
		Aliases: []string{"remove"},
		Short:   "End a key, and the URLs that it signed; what it stored stays",
		Example: "  avidp2p s3 key rm laptop",
		Args:    takes("NAME"),
	}, func(ctx context.Context, c *client.Client, args []string) (api.S3Key, error) {
		return c.RemoveS3Key(ctx, args[0])
	}, func(out *output, key api.S3Key) error {
		out.line("Removed the S3 key %s.", key.Name)
		return nil
	})
}
