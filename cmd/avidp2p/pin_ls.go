package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newPinLs(g *globals) *cobra.Command {
	var long bool
	command := query(g, &cobra.Command{
		Use:     "ls [NAME]",
		Aliases: []string{"list"},
		Short:   "List your pins, or the versions of one name, the oldest first",
		Long: `List your pins, or the versions of one name, the oldest first.

A name that has several versions is shown as NAME@WHEN, which get, ls, check, share
and pin rm take as it stands.`,
		Example:           "  avidp2p pin ls --long\n  avidp2p pin ls Photos\n  avidp2p pin ls --json | jq -r '.pins[].cid'",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: g.completeCID,
	}, listPins, func(out *output, result api.Pins) error {
		row := func(cid, pin string, rest ...string) {
			if long {
				rest = append([]string{pin}, rest...)
			}
			out.row(append([]string{cid}, rest...)...)
		}
		if len(result.Pins) > 0 {
			row("CID", "PIN", "SIZE", "CLASS", "CREATED", "NAME")
		}
		titles := titlesOf(result.Pins)
		for _, p := range result.Pins {
			row(p.CID, p.Pin, units.FormatSize(p.Size), p.Class, when(p.Created), titles[p.Pin])
		}
		return nil
	})
	command.Flags().BoolVarP(&long, "long", "l", false, "also show each pin's id")
	return command
}

func listPins(ctx context.Context, c *client.Client, args []string) (api.Pins, error) {
	if len(args) == 0 {
		pins, err := collect(c.Pins(ctx))
		slices.SortStableFunc(pins, byDate)
		return api.Pins{Pins: pins}, err
	}
	name, err := names.Unquote(args[0])
	if err != nil {
		return api.Pins{}, err
	}
	versions, err := c.Versions(ctx, name)
	if err == nil && len(versions) == 0 {
		err = fault.NotFound.Errorf("no pin is named %.80q; `avidp2p pin ls` lists all of yours", name)
	}
	return api.Pins{Pins: versions}, err
}

func byDate(a, b api.Pin) int {
	return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Name, b.Name),
		cmp.Compare(names.Origin(a), names.Origin(b)), cmp.Compare(a.Copy, b.Copy), cmp.Compare(a.Pin, b.Pin))
}

// titlesOf returns the last column of each pin, by its id. The pins are in order.
func titlesOf(pins []api.Pin) map[string]string {
	byName, titles := map[string][]api.Pin{}, map[string]string{}
	for _, pin := range pins {
		byName[pin.Name] = append(byName[pin.Name], pin)
	}
	for name, pins := range byName {
		labels, versions, at := names.Labels(name, pins, time.Local), names.Distinct(pins), 0
		for i, pin := range pins {
			if names.Origin(pin) != names.Origin(versions[at]) {
				at++
			}
			title, more := name, []string{}
			switch {
			case name == "":
			case len(versions) > 1:
				title, more = labels[i], append(more, fmt.Sprintf("version %d of %d", at+1, len(versions)))
			case needsQuoting(name, byName):
				more = append(more, "type it as "+names.Quote(name))
			}
			if pin.Pin != versions[at].Pin {
				more = append(more, "from before a conversion")
			}
			if titles[pin.Pin] = title + remarks(pin, more...); name == "" {
				titles[pin.Pin] = strings.TrimSpace(titles[pin.Pin])
			}
		}
	}
	return titles
}

// needsQuoting spares a name such as docs/tax.pdf, which works as it is while no pin is named docs.
func needsQuoting(name string, byName map[string][]api.Pin) bool {
	first, _, _ := strings.Cut(name, "/")
	if first == name || names.Quote(first) != first || fault.Printable(name) != name {
		return names.Quote(name) != name
	}
	return first != "" && len(byName[first]) > 0
}

// remarks returns "", or a parenthesis with a space before it.
func remarks(p api.Pin, more ...string) string {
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
	if p.Former {
		all = append(all, "under former keys")
	}
	if all = append(all, more...); all == nil {
		return ""
	}
	return " (" + strings.Join(all, ", ") + ")"
}
