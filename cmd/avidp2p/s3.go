package main

import (
	"github.com/spf13/cobra"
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
	credentials.RunE = func(*cobra.Command, []string) error {
		keys, err := g.localKeys()
		if err != nil {
			return err
		}
		return report(out, s3Credentials{keys.S3AccessKey, keys.S3SecretKey}, showS3Credentials)
	}
	command := &cobra.Command{
		Use:     "s3",
		Short:   "Use the S3 API, which `daemon --s3-listen` turns on",
		Example: "  avidp2p s3 credentials --json",
	}
	command.AddCommand(credentials, newS3Key(g))
	return command
}
