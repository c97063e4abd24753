package main

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

const retainHelp = "let nobody unpin before this date, such as 2031-12-31 or 7y; it cannot be undone"

func newPin(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:     "pin",
		Short:   "List, add and remove this node's pins",
		Long:    "List, add and remove this node's pins. The swarm keeps an object while anyone pins it.",
		Example: "  avidp2p pin ls\n  avidp2p pin rm CID",
	}
	command.AddCommand(newPinLs(g), newPinAdd(g), newPinRm(g))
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

func newPinLs(g *globals) *cobra.Command {
	var long bool
	command := query(g, &cobra.Command{
		Use:     "ls",
		Aliases: []string{"list"},
		Short:   "List this node's pins, the oldest first",
		Example: "  avidp2p pin ls --long\n  avidp2p pin ls --json | jq -r '.pins[].cid'",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Pins, error) {
		pins, err := collect(c.Pins(ctx))
		slices.SortStableFunc(pins, func(a, b api.Pin) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name)) })
		return api.Pins{Pins: pins}, err
	}, func(out *output, result api.Pins) error {
		row := func(cid, pin string, rest ...string) {
			if long {
				rest = append([]string{pin}, rest...)
			}
			out.row(append([]string{cid}, rest...)...)
		}
		if len(result.Pins) > 0 {
			row("CID", "PIN", "SIZE", "CLASS", "CREATED", "NAME")
		}
		for _, p := range result.Pins {
			row(p.CID, p.Pin, units.FormatSize(p.Size), p.Class, when(p.Created), strings.TrimSpace(p.Name+" "+remarks(p)))
		}
		return nil
	})
	command.Flags().BoolVarP(&long, "long", "l", false, "also show each pin's id")
	return command
}

func remarks(p api.Pin) string {
	var all []string
	if p.Directory {
		all = append(all, "directory")
	}
	if p.Encrypted {
		all = append(all, "encrypted")
	}
	if !p.RetainUntil.IsZero() {
		all = append(all, "retained until "+when(p.RetainUntil))
	}
	if all == nil {
		return ""
	}
	return "(" + strings.Join(all, ", ") + ")"
}

func newPinAdd(g *globals) *cobra.Command {
	var options client.PinOptions
	command := query(g, &cobra.Command{
		Use:   "add CID",
		Short: "Pin an object that the swarm already holds",
		Long: `Pin an object that the swarm already holds, whoever wrote it, and print the new
pin's id. Nothing is uploaded.`,
		Example:           "  avidp2p pin add CID --name 'tax records' --retain-until 10y",
		Args:              takes("CID"),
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
		Use:     "rm CID|PIN...",
		Aliases: []string{"remove"},
		Short:   "Remove a pin by its id, or all of this node's pins of a CID",
		Long: `Remove a pin by its id, or all of this node's pins of a CID.

The swarm deletes for good whatever no other pin holds.`,
		Example:           "  avidp2p pin rm CID",
		Args:              takesMore("CID or PIN"),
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
