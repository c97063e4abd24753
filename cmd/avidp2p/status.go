package main

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

// A daemon that works answers within a second.
const statusPatience = 20 * time.Second

func newStatus(g *globals) *cobra.Command {
	var page string
	return query(g, &cobra.Command{
		Use:   "status",
		Short: "Show the state of this node and its swarm",
		Long: `Show the state of this node and its swarm.

The link to the web page holds the API token, so leave it out of what you share.
--json does not print it.`,
		Example: "  avidp2p status\n  avidp2p status --json | jq -r .state",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Status, error) {
		page = loginLink(g.browserAddress(c.URL()), g.token)
		return askPromptly(ctx, c, (*client.Client).Status)
	}, func(out *output, s api.Status) error {
		showStatus(out, s)
		out.row("Web page", page)
		return nil
	})
}

// askPromptly does not wait for ever on a daemon that is frozen.
func askPromptly[T any](ctx context.Context, c *client.Client, ask func(*client.Client, context.Context) (T, error)) (T, error) {
	waiting, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	answer, err := ask(c, waiting)
	if err != nil && ctx.Err() == nil && waiting.Err() != nil {
		err = fault.Unavailable.Errorf("the daemon at %s did not answer within %v: it may be frozen, so restart it", c.URL(), statusPatience)
	}
	return answer, err
}

// loginLink keeps the token in the fragment, which a browser never sends.
func loginLink(base, token string) string { return base + "/#token=" + url.QueryEscape(token) }

var stateNotes = map[string]string{
	api.Forming:    " (too few storage nodes so far: add some with `avidp2p swarm invite`)",
	api.Syncing:    " (catching up with the other nodes)",
	api.Rebuilding: " (fetching the shares that it lacks)",
	api.Failing:    " (its disk does not work)",
}

var faultNotes = map[string]string{
	"lacking shares": " that no node can supply: some data cannot be read until a disk that held it returns",
	"failing audits": ": it cannot show shares that it should have, so check its disk, or remove it",
	"full":           ": free some space there, raise its `capacity`, or add a node",
}

func showStatus(out *output, s api.Status) {
	out.row("Node", s.Name+" ("+s.PeerID+")")
	out.row("State", s.State+stateNotes[s.State])
	if s.Trouble != "" {
		out.row("Cannot store", s.Trouble)
	}
	out.row("Swarm", s.Swarm)
	if s.Upgrade != nil {
		out.row("Upgrade", describeUpgrade(s.Upgrade))
	}
	if len(s.Health.Generations) > 1 {
		out.row("Health", "the weakest group: "+swarmMargin(s.Tolerates, s.Available))
	} else if s.State != api.Forming {
		out.row("Health", count(s.Seats, "seat")+", "+swarmMargin(s.Tolerates, s.Available))
	}
	showGrowth(out, s)
	if len(s.Unreachable) > 0 {
		out.row("Unreachable", strings.Join(s.Unreachable, ", "))
	}
	for _, name := range slices.Sorted(maps.Keys(s.Faults)) {
		if !slices.Contains(s.Unreachable, name) {
			out.row("Fault", name+" is "+s.Faults[name]+faultNotes[s.Faults[name]])
		}
	}
	if len(s.RefusedBy) > 0 {
		out.row("Refused by", strings.Join(s.RefusedBy, ", ")+": if this node has been removed, get a new invite and run `avidp2p daemon --join INVITE`")
	}
	for _, name := range s.Duplicates {
		out.row("Runs twice", name+": stop one of the two daemons, and let it join from an empty home")
	}
	for _, name := range slices.Sorted(maps.Keys(s.Lies)) {
		if s.Lies[name] > 0 {
			out.row("Caught lying", name+", "+count(s.Lies[name], "time"))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.Audits)) {
		if audits := s.Audits[name]; audits.Failed > 0 {
			out.row("Failed audits", fmt.Sprintf("%s, %d of %d", name, audits.Failed, audits.Failed+audits.Passed))
		}
	}
	for _, concern := range s.Health.Concerns {
		if slices.Contains([]string{api.ConcernLostStripes, api.ConcernAdminAbsent, api.ConcernReplacing, api.ConcernNearlyFull}, concern.Kind) {
			out.row("Note", concern.Text)
		}
	}
	if s.Groups > 0 {
		out.row("Holds", count(s.Stripes, "share")+", "+units.FormatSize(s.ShareBytes)+"; room for "+units.FormatSize(s.FreeBytes)+" more")
		scrubbed := "never"
		if s.LastScrub != 0 {
			scrubbed = when(time.Unix(s.LastScrub, 0))
		}
		out.row("Last scrub", scrubbed)
	}
	if s.Missing > 0 {
		out.row("Missing", count(s.Missing, "share")+"; "+count(s.Rebuilt, "share")+" rebuilt since the start")
	}
	list := func(title string, items []string) {
		for _, item := range items {
			out.row(title, item)
			title = ""
		}
	}
	list("Unrecoverable", s.Unrecoverable)
	for _, folder := range s.SetAside {
		advice := "keep it, since it may hold the last copy of some shares (see `avidp2p salvage --help`)"
		if folder.Disposable {
			advice = "disposable, since the other seats have all that it held"
		}
		out.row("Set aside", folder.Path+" ("+units.FormatSize(folder.Bytes)+"): "+advice)
	}
	out.row("Writer", s.Writer)
	showUse(out, s)
	list("Former writers", s.FormerWriters)
	if lacksBackup(s) {
		out.row("Keys", "no backup yet: "+exportReminder)
	}
	list("Addresses", s.Addresses)
}
