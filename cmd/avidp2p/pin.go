package main

import (
	"context"
	"errors"
	"iter"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

const retainHelp = "let nobody unpin before this date, such as 2031-12-31 or 7y; it cannot be undone"

const nameHelp = `NAME is a pin's name, and means its latest version. NAME@2031-12-31 or
NAME@2031-12-31T18:00 means the latest that there was at the end of that day or
minute, in local time. If a name looks like a CID or holds / or @, write it after
"name:", with %2F for / and %40 for @.`

func newPin(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:     "pin",
		Short:   "List, add, remove and convert pins",
		Long:    "List, add, remove and convert pins. The swarm keeps an object while anyone pins it.\nPins that have the same name are versions of it.",
		Example: "  avidp2p pin ls\n  avidp2p pin rm report.pdf\n  avidp2p pin prune Photos --keep-last 3",
	}
	command.AddCommand(newPinLs(g), newPinAdd(g), newPinRm(g), newPinPrune(g), newPinConvert(g))
	return command
}

func collect[T any](items iter.Seq2[T, error]) ([]T, error) {
	all := []T{}
	for item, err := range items {
		if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, nil
}

func newPinAdd(g *globals) *cobra.Command {
	var options client.PinOptions
	command := query(g, &cobra.Command{
		Use:   "add CID|NAME[@WHEN]",
		Short: "Pin an object that the swarm already holds",
		Long: `Pin an object that the swarm already holds, whoever wrote it, and print the new
pin's id. Nothing is uploaded.`,
		Example:           "  avidp2p pin add CID --name 'tax records' --retain-until 10y",
		Args:              takes("CID or NAME"),
		ValidArgsFunction: g.completeCID,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Pin, error) {
		return c.Pin(ctx, args[0], options)
	}, func(out *output, pin api.Pin) error {
		out.row(pin.Pin)
		return nil
	})
	command.Flags().StringVar(&options.Name, "name", "", "what to call the pin")
	command.Flags().Var(dateFlag{&options.RetainUntil}, "retain-until", retainHelp)
	return command
}

type unpinned struct {
	Unpinned []string `json:"unpinned"`
}

func newPinRm(g *globals) *cobra.Command {
	var failures error
	return query(g, &cobra.Command{
		Use:     "rm NAME[@WHEN]|CID|PIN...",
		Aliases: []string{"remove"},
		Short:   "Remove a pin by its name or its id, or all of your pins of a CID",
		Long: `Remove a pin by its name or its id, or all of your pins of a CID.

If a name has several versions, add the date on which the one to remove was made,
as "pin ls" shows it. Nothing is removed if that could mean more than one.
The swarm deletes for good whatever no other pin holds.`,
		Example:           "  avidp2p pin rm report.pdf\n  avidp2p pin rm Photos@2031-12-31\n  avidp2p pin rm CID",
		Args:              takesMore("NAME, CID or PIN"),
		ValidArgsFunction: g.completeCID,
	}, func(ctx context.Context, c *client.Client, args []string) (result unpinned, _ error) {
		for _, arg := range args {
			err := c.Unpin(ctx, arg)
			if failures = errors.Join(failures, err); err == nil {
				result.Unpinned = append(result.Unpinned, arg)
			} else if errors.Is(err, client.ErrUnavailable) || errors.Is(err, client.ErrUnauthorized) || ctx.Err() != nil {
				break // the rest would fail alike
			}
		}
		if result.Unpinned == nil {
			return result, failures
		}
		return result, nil
	}, func(out *output, result unpinned) error {
		for _, arg := range result.Unpinned {
			out.line("unpinned %s", arg)
		}
		return failures
	})
}
