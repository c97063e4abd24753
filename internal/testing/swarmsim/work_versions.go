package swarmsim

import (
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/names"
)

const (
	seriesName = "series"
	// Versions that are made closer together than this may come in either order.
	orderSlack = 4 * time.Second
)

// prune puts a new version of one name through either gateway, and prunes that name through
// either, during the put or after it.
func (a user) prune() {
	sharing := func(m *machine) bool { return m.index == firstGateway || m.index == secondGateway }
	c := a.newContent()
	c.name = seriesName
	a.start(working, as(func(a user) {
		var who client
		if a.has("leave") && a.chance(0.5) {
			who.leaveAt = "seal"
		}
		a.putContent(a.anyProcess(sharing), "version", c, time.Time{}, who)
	}))
	time.Sleep(a.upTo(12*a.Latency + 6*a.SyncTime))
	if p := a.anyProcess(sharing); p != nil {
		_ = a.request(p, "prune", seriesName, client{unpins: true, prunes: true}, func(ctx context.Context) error {
			_, err := p.objects.Prune(ctx, seriesName, names.Keep{Last: 1})
			return err
		})
	}
}

// checkPrunes fails unless each version that a prune removed has a later one that is still
// there, or that its owner removed. Later is by true time, whatever the gateways' clocks say. A
// liar and a wrong clock are two faults, so with a liar any other version will do.
func (t *truth) checkPrunes() {
	for _, r := range t.ledger.removals {
		if r.pruned == nil || r.refused {
			continue
		}
		if !slices.ContainsFunc(t.ledger.pins, func(p *pin) bool {
			later := t.has("liar") || p.first().sealEnded.IsZero() || p.first().sealEnded.After(r.pruned.first().sealBegan.Add(-orderSlack))
			return p != r.pruned && p.subject.writer == r.subject.writer && p.subject.name == seriesName && later &&
				(t.lives(p) || t.ledger.removedByOwner(p))
		}) {
			t.fail("a prune removes the latest version", "no later version is left than pin %s", short(r.pruned.id))
		}
	}
}

func (l *ledger) removedByOwner(p *pin) bool {
	return slices.ContainsFunc(l.removals, func(r *removal) bool { return r.subject == p.subject && r.pruned == nil && !r.refused })
}
