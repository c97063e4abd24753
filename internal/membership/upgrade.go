package membership

import (
	"context"
	"fmt"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// brings says what a swarm gains from the newest level.
const brings = "it can grow to more seats, S3 has versions and locks, removed pins stop taking space, lost uploads are found, removed writers can be purged, and " +
	"an unpin of a retained pin carries its date, so that no seat can replay one that came too early"

// behind returns the chosen members that are not known to have the newest level:
// those that reported an older one, and those that gave no report.
func behind(d *swarm.Descriptor, levels map[sign.PublicKey]int, chosen func(swarm.Member) bool) (old, silent []sign.PublicKey) {
	for _, m := range d.Members() {
		switch level, answered := levels[m.Node]; {
		case !chosen(m):
		case !answered:
			silent = append(silent, m.Node)
		case level < swarm.NewestLevel:
			old = append(old, m.Node)
		}
	}
	return old, silent
}

// upgradeOf returns nil for a swarm that is at the newest level.
func upgradeOf(d *swarm.Descriptor, levels map[sign.PublicKey]int) *api.Upgrade {
	if d.Level() == swarm.NewestLevel {
		return nil
	}
	old, silent := behind(d, levels, stores)
	return &api.Upgrade{Level: swarm.NewestLevel, Brings: brings, Possible: len(old)+len(silent) == 0, Old: namesOf(d, old), Silent: namesOf(d, silent)}
}

// Upgrade raises the swarm to the newest format level, if every storage node says
// that it knows that level. One that does not would refuse the epoch and all later
// ones, and so be a fault in each of its groups for good.
func (ad *admin) Upgrade(ctx context.Context) (api.Change, error) {
	d, err := ad.issuer.issue(ctx, false, func(*swarm.Descriptor, *swarm.Draft) error { return nil })
	if err != nil {
		return api.Change{}, err
	}
	if d.Level() == swarm.NewestLevel {
		return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("The swarm is at format level %d already, the newest that this release knows.", d.Level())}, nil
	}
	levels := ad.surveyor.survey(ctx, d, ad.timing.Call, everyone).levels
	d, err = ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		// A node that has joined since the survey counts as silent.
		r.Level = swarm.NewestLevel
		return checkUpgrade(d, levels)
	})
	if err != nil {
		return api.Change{}, err
	}
	lines := []string{fmt.Sprintf("The swarm is now at format level %d: %s.", d.Level(), brings)}
	old, silent := behind(d, levels, everyone)
	if len(old) > 0 {
		lines = append(lines, fmt.Sprintf("These members run an older release, and stop following the swarm until it is replaced: %s.", fault.List(namesOf(d, old))))
	}
	if len(silent) > 0 {
		lines = append(lines, fmt.Sprintf("These members did not answer, and stop following the swarm if they run an older release: %s.", fault.List(namesOf(d, silent))))
	}
	if d.Public() {
		lines = append(lines, "Guests need this release too.")
	}
	return api.Change{Epoch: d.Epoch(), Message: strings.Join(lines, "\n")}, nil
}

func checkUpgrade(d *swarm.Descriptor, levels map[sign.PublicKey]int) error {
	old, silent := behind(d, levels, stores)
	kind, remedies := fault.Unavailable, []string{}
	if len(old) > 0 {
		kind, remedies = fault.Conflict, append(remedies, fmt.Sprintf("install this release on %s, where an older one runs", names(d, old)))
	}
	if len(silent) > 0 {
		remedies = append(remedies, fmt.Sprintf("start or remove %s, which did not answer", names(d, silent)))
	}
	if len(remedies) == 0 {
		return nil
	}
	return kind.Errorf("nothing was changed, because every storage node must know format level %d first: %s", swarm.NewestLevel, strings.Join(remedies, "; "))
}

// checkLevel refuses a node that could not read the swarm's descriptor. The kind is
// not Forbidden, which a joining node of level 1 would report as a spent invite.
func checkLevel(d *swarm.Descriptor, name string, level int) error {
	if max(level, 1) >= d.Level() {
		return nil
	}
	return fault.Conflict.Errorf("%s runs a release that is too old for this swarm, which is at format level %d: upgrade avidp2p there and try again", name, d.Level())
}
