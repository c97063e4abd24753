package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/bench"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

// benchFlags says what to measure.
type benchFlags struct {
	put      client.PutOptions
	s3       bench.S3Options
	readFrom string
}

func newBench(g *globals) *cobra.Command {
	var options bench.Options
	var target benchFlags
	var sizes []string
	command := &cobra.Command{
		Use:   "bench",
		Short: "Measure writes and reads through a gateway or any S3 endpoint",
		Long: `Measure writes and reads through a gateway or any S3 endpoint.

For each size it writes incompressible objects, then reads them and checks every
byte. At the end it removes them, also after Ctrl-C. A gateway has less to check
in what it wrote itself, so use --read-from to see a first read.

--s3 signs with $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY, or else with the
home's own S3 keys.`,
		Example: `  avidp2p bench
  avidp2p bench --size 1GiB --count 1 --class compact --read-from 127.0.0.1:7401
  avidp2p bench --s3 127.0.0.1:9000 --size 4KiB --clients 64 --json`,
		Args: noSuchCommand,
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		for _, text := range sizes {
			size, err := units.ParseSize(text)
			if err != nil {
				return fmt.Errorf("--size: %w", err)
			}
			options.Sizes = append(options.Sizes, size)
		}
		if isTerminal(os.Stderr) {
			options.Progress = func(what string) { fmt.Fprintln(os.Stderr, what+"...") }
		}
		store, err := target.resolve(g)
		if err != nil {
			return err
		}
		result, err := bench.Run(command.Context(), store, options)
		if len(result.Rounds) == 0 {
			return err
		}
		return errors.Join(err, report(out, result, showBench))
	}
	flags := command.Flags()
	flags.StringSliceVar(&sizes, "size", []string{"4KiB", "256MiB"}, "the objects' `size`; may be repeated")
	flags.IntVar(&options.Count, "count", 0, "objects of each size (default 1 GiB's worth, from 1 to 100 for each client)")
	flags.IntVar(&options.Clients, "clients", 1, "requests at a time")
	flags.BoolVar(&options.Keep, "keep", false, "do not remove the objects")
	flags.StringVar(&target.readFrom, "read-from", "", "read through the gateway or S3 endpoint at this `URL`")
	flags.StringVar(&target.s3.URL, "s3", "", "measure the S3 endpoint at this `URL`")
	flags.StringVar(&target.s3.Bucket, "bucket", "", "with --s3, an existing bucket (default a new one)")
	flags.StringVar(&target.s3.Region, "region", "", "with --s3, the region (default $AWS_REGION, else us-east-1)")
	addStorageFlags(command, &target.put)
	command.AddCommand(newBenchMachine(), newBenchCosts())
	return command
}

func (f benchFlags) resolve(g *globals) (bench.Target, error) {
	switch {
	case f.s3.URL != "":
		return f.resolveS3(g)
	case f.s3 != bench.S3Options{}:
		return nil, fault.Malformed.Errorf("--bucket and --region need --s3")
	case f.put.Encrypt && f.readFrom != "":
		return nil, fault.Malformed.Errorf("only the gateway that encrypts can decrypt: leave out --encrypt or --read-from")
	}
	writer, err := g.connect()
	reader := writer
	if err == nil && f.readFrom != "" {
		reader, err = g.newClient(f.readFrom, "")
	}
	return bench.Gateway(writer, reader, f.put), err
}

func (f benchFlags) resolveS3(g *globals) (bench.Target, error) {
	if f.put != (client.PutOptions{}) {
		return nil, fault.Malformed.Errorf("an S3 endpoint chooses the class and encryption itself: set s3_class, s3_gamma or s3_encrypt in its config.toml")
	}
	o := f.s3
	o.ReadURL, o.Region = f.readFrom, cmp.Or(o.Region, os.Getenv("AWS_REGION"), "us-east-1")
	if o.AccessKey, o.SecretKey = os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"); o.AccessKey == "" {
		keys, err := g.localKeys()
		if err != nil {
			return nil, fault.Malformed.Errorf("--s3 needs $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY, or the --home of the node that serves it")
		}
		o.AccessKey, o.SecretKey = keys.S3AccessKey, keys.S3SecretKey
	}
	httpFor, err := g.httpClients()
	if err != nil {
		return nil, err
	}
	return bench.S3(o, httpFor)
}

func showBench(out *output, result bench.Report) error {
	out.row("ROUND", "SIZE", "COUNT", "CLIENTS", "MB/s", "OBJECTS/s", "p50 ms", "p90 ms", "p99 ms", "MAX ms", "RETRIES")
	for _, r := range result.Rounds {
		out.row(r.Operation, units.FormatSize(r.Size), fmt.Sprint(r.Count), fmt.Sprint(r.Clients), figure(r.BytesPerSecond/1e6),
			figure(r.ObjectsPerSecond), figure(r.P50), figure(r.P90), figure(r.P99), figure(r.Max), fmt.Sprint(r.Retries))
	}
	return nil
}

// figure rounds a measurement to about three digits.
func figure(x float64) string {
	if x >= 100 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.3g", x)
}
