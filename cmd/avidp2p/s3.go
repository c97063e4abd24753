package main

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
)

type s3Credentials struct {
	AccessKey string `json:"access_key"`
	SecretKey string `json:"secret_key"`
}

func showS3Credentials(out *output, c s3Credentials) error {
	out.line("AWS_ACCESS_KEY_ID=%s", c.AccessKey)
	out.line("AWS_SECRET_ACCESS_KEY=%s", c.SecretKey)
	return nil
}

func newS3(g *globals) *cobra.Command {
	credentials := &cobra.Command{
		Use:   "credentials",
		Short: "Print the keys for this node's S3 API",
		Long: `Print the keys for this node's S3 API, as the variables that S3 clients read.

They come from the home's keys/, so no daemon needs to be running.`,
		Example: "  export $(avidp2p s3 credentials)",
		Args:    takes(),
	}
	out := newOutput(credentials)
	var writer string
	credentials.Flags().StringVar(&writer, "writer", "", "print the keys of this former `writer`, whose buckets date from before an import")
	credentials.RunE = func(*cobra.Command, []string) error {
		keys, err := g.localKeys()
		if err != nil {
			return err
		}
		archives := keys.Archives()
		i := slices.IndexFunc(archives, func(a config.Archive) bool { return writer == "" || a.String() == writer })
		if i < 0 {
			return fault.NotFound.Errorf("this home does not have the writer %.60q; it has %v", writer, archives)
		}
		return report(out, s3Credentials{archives[i].S3AccessKey, archives[i].S3SecretKey}, showS3Credentials)
	}
	command := &cobra.Command{
		Use:     "s3",
		Short:   "Use the S3 API, which `daemon --s3-listen` turns on",
		Example: "  avidp2p s3 credentials --json",
	}
	command.AddCommand(credentials, newS3Key(g), newS3Recover(g))
	return command
}
