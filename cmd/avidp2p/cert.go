package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/cert"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newCert(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "cert",
		Short: "Fetch and verify availability certificates",
		Long: `Fetch and verify availability certificates.

One holds the signatures of enough seats for every stripe of an object. It shows
that the object was stored, but not when, nor that it still is.`,
		Example: "  avidp2p cert get CID -o report.cert\n  avidp2p cert verify report.cert --swarm ID",
	}
	command.AddCommand(newCertGet(g), newCertVerify())
	return command
}

func newCertGet(g *globals) *cobra.Command {
	var to destination
	command := &cobra.Command{
		Use:               "get NAME[@WHEN]|CID",
		Short:             "Collect the seats' signatures for an object",
		Example:           "  avidp2p cert get CID -o report.cert",
		Args:              takes("CID or NAME"),
		ValidArgsFunction: g.completeCID,
		RunE: func(command *cobra.Command, args []string) error {
			c, err := g.connect()
			if err != nil {
				return err
			}
			return to.save(command.Context(), func() (io.ReadCloser, error) { return c.Certificate(command.Context(), args[0]) })
		},
	}
	to.addFlags(command)
	return command
}

func newCertVerify() *cobra.Command {
	var swarm string
	command := &cobra.Command{
		Use:   "verify FILE|- --swarm ID",
		Short: "Check a certificate, with no daemon and no network",
		Long: `Check a certificate, with no daemon and no network, and print the CID that it
is for. Compare that with the CID that you expect. The exit code is 5 if the
certificate is not good.`,
		Example: "  avidp2p cert verify report.cert --swarm ID",
		Args:    takes("FILE"),
	}
	out := newOutput(command)
	command.RunE = func(_ *cobra.Command, args []string) error {
		id, err := sign.Parse("swarm id", swarm)
		if err != nil {
			return fault.Malformed.Errorf("--swarm needs the id that `avidp2p status` shows on a node that you trust (%w)", err)
		}
		file, err := openInput(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		certified, err := cert.Verify(file, id)
		if err != nil {
			return err
		}
		return report(out, certified, func(out *output, c api.Certified) error {
			out.line("%s is certified: %s in %s", c.CID, units.FormatSize(c.Size), count(c.Stripes, "stripe"))
			out.line("at least %d of %d seats signed for each, in epoch %d", c.Signers, c.Seats, c.Epoch)
			return nil
		})
	}
	command.Flags().StringVar(&swarm, "swarm", "", "the `id` of the swarm that must have signed it")
	return command
}
