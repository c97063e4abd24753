package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

// Off a terminal, a pin of at least progressLineBytes says this often how far it is.
const progressLineInterval, progressLineBytes = 30 * time.Second, 8 << 20

func newPinConvert(g *globals) *cobra.Command {
	var options client.ConvertOptions
	command := &cobra.Command{
		Use:   "convert NAME[@WHEN]|CID|PIN... | --all",
		Short: "Store pins again on more seats, or in another class",
		Long: `Store pins again on the newest generation of seats, or in another class, and print
each old and new CID. A name stands for its latest version only.

A pin keeps its name, dates, retention and encryption, and its class unless you give
another. Its old pin is removed once the new one is sealed and has been read back,
so the old CID stops working. A retained pin stays until its date: convert again
after that to remove it. A pin that --keep has left goes in the same way, also by --all.

It works on one object at a time, and needs room for that one. After an interruption,
the same command goes on from where it was. Buckets are converted by their gateway.`,
		Example: `  avidp2p pin convert --all
  avidp2p pin convert Photos --class regenerating
  avidp2p pin convert CID --class compact --keep`,
		ValidArgsFunction: g.completeCID,
		PreRunE: func(command *cobra.Command, args []string) (err error) {
			switch {
			case options.All && len(args) > 0:
				return fault.Malformed.Errorf("give either --all or the pins to convert, but not both")
			case !options.All && len(args) == 0:
				return fault.Malformed.Errorf("say what to convert: a NAME, CID or PIN, or --all")
			case command.Flags().Changed("gamma") && !(options.Gamma > 0):
				return fault.Malformed.Errorf("--gamma is a storage factor such as 1.8, not %v", options.Gamma)
			case command.Flags().Changed("class"):
				_, err = encoding.ParseClass(options.Class)
			}
			return err
		},
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		c, err := g.connect()
		if err != nil {
			return err
		}
		return runConvert(command.Context(), c, out, args, options)
	}
	flags := command.Flags()
	flags.BoolVar(&options.All, "all", false, "convert every pin that needs it")
	flags.StringVar(&options.Class, "class", "", "standard, compact or regenerating (default each pin's own)")
	flags.Float64Var(&options.Gamma, "gamma", 0, "the storage `factor` of class regenerating (default each pin's own)")
	flags.BoolVar(&options.Keep, "keep", false, "leave the old pins until a conversion without --keep, so that their CIDs go on working")
	offer(command, "class", "standard", "compact", "regenerating")
	return command
}

func runConvert(ctx context.Context, c *client.Client, out *output, refs []string, options client.ConvertOptions) error {
	shown := new(convertDisplay)
	options.Progress = shown.advance
	options.Done = func(result api.Conversion) {
		if shown.end(); result.Problem != nil {
			warn("%s: %s", cmp.Or(result.Ref, result.Old.Name, result.Old.CID), result.Problem.Detail)
		} else if !out.json && (result.State != api.ConvertUnchanged || !options.All) {
			showConversion(out, result)
			out.err = cmp.Or(out.err, out.table.Flush())
		}
	}
	results, stopped := c.Convert(ctx, refs, options)
	if shown.end(); stopped != nil && shown.at.Number > 0 {
		warn("what has been stored is kept; the same command goes on from there")
	}
	if stopped != nil && len(results.Conversions) == 0 {
		return stopped
	}
	return report(out, results, func(_ *output, results api.Conversions) error {
		return cmp.Or(stopped, sumUpConversions(results.Conversions))
	})
}

func showConversion(out *output, c api.Conversion) {
	stored := fmt.Sprintf("%s on %d seats", c.New.Class, c.Seats)
	note := map[string]string{
		api.ConvertDone:      stored,
		api.ConvertKept:      stored + "; the old pin is kept",
		api.ConvertRetained:  stored + "; the old pin is retained until " + when(c.Old.RetainUntil),
		api.ConvertUnchanged: "already " + stored,
		api.ConvertGone:      "removed meanwhile",
	}[c.State]
	if c.State == api.ConvertGone && c.New.Pin != "" {
		note += "; its copy stays until you run `avidp2p pin rm " + c.New.Pin + "`"
	}
	if c.Old.Former && !c.New.Former && c.Seats != 0 {
		note += "; now under your current keys"
	}
	out.row(c.Old.CID, cmp.Or(c.New.CID, "-"), fmt.Sprintf("%s (%s)", cmp.Or(c.Old.Name, "-"), note))
}

// sumUpConversions tells what the user has to know or do. Its error has the kind of the first failure.
func sumUpConversions(results []api.Conversion) error {
	states, shares := map[string]int{}, 0
	var first *api.Problem
	var last time.Time
	for _, c := range results {
		states[c.State]++
		shares, first = shares+c.Shares, cmp.Or(first, c.Problem)
		if c.State == api.ConvertRetained && c.Old.RetainUntil.After(last) {
			last = c.Old.RetainUntil
		}
	}
	if n := states[api.ConvertDone]; n > 0 {
		warn("converted %s. The old CIDs no longer work unless another pin holds them, and nor do links that other gateways have shared", count(n, "pin"))
	}
	if n := states[api.ConvertKept]; n > 0 {
		warn("kept %s. A later `avidp2p pin convert` without --keep can remove what is kept, also with --all", count(n, "old pin"))
	}
	if shares > 0 {
		warn("moved %s of this gateway to the new CIDs", count(shares, "shared link"))
	}
	if n := states[api.ConvertRetained]; n > 0 {
		warn("%s cannot be removed yet. Names lead to the new CIDs; run `avidp2p pin convert --all` again after %s", count(n, "retained old pin"), when(last))
	}
	if first != nil {
		return fault.Named(first.Kind).Errorf("%d of %s could not be converted; see above", states[api.ConvertFailed], count(len(results), "pin"))
	}
	if states[api.ConvertUnchanged] == len(results) {
		warn("nothing to convert")
	}
	return nil
}

// convertDisplay shows how far the pin in hand is: as a bar on a terminal, and else in lines.
type convertDisplay struct {
	display
	at   api.ConvertProgress
	said time.Time
}

func (d *convertDisplay) advance(p api.ConvertProgress) {
	if p.Pin.Pin != d.at.Pin.Pin {
		d.end()
		d.said = time.Time{}
	}
	if p.Readers > 0 && d.at.Readers == 0 {
		d.end()
		warn("waiting for %s of %s to end, for at most 10 minutes", count(p.Readers, "download"), cmp.Or(p.Pin.Name, p.Pin.CID))
	}
	title := fmt.Sprintf("converting %d of %d, %.40s", p.Number, p.Count, fault.Printable(cmp.Or(p.Pin.Name, p.Pin.CID)))
	switch d.at = p; {
	case p.Readers > 0:
	case isTerminal(os.Stderr):
		if d.bar == nil {
			d.bar = newBar(title, p.Pin.Size)
		}
		_ = d.bar.Set64(p.Bytes) // a failure to draw must not stop the work
	case p.Pin.Size >= progressLineBytes && time.Since(d.said) > progressLineInterval:
		warn("%s: %s of %s", title, units.FormatSize(p.Bytes), units.FormatSize(p.Pin.Size))
		d.said = time.Now()
	}
}

func (d *convertDisplay) end() {
	if d.bar != nil {
		_, _ = d.bar.Clear(), d.bar.Exit()
		d.bar = nil
	}
}
