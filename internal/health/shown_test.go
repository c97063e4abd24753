package health

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func TestShownExcusesOnlyAChangeOfStage(t *testing.T) {
	admin, genesis := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), swarm.Genesis{Seats: 4, Groups: 1}
	for i := range 7 {
		genesis.Members = append(genesis.Members, swarm.Member{Node: sign.PublicKey{byte(i + 1)}, Name: fmt.Sprint("n", i)})
	}
	first, err := swarm.New(admin, genesis)
	next := func(d *swarm.Descriptor, change func(*swarm.Draft)) *swarm.Descriptor {
		if err == nil {
			r := d.Draft()
			change(r)
			d, err = r.Sign(admin)
		}
		if err != nil {
			t.Fatal(err)
		}
		return d
	}
	before := next(first, func(*swarm.Draft) {})
	preparing := next(before, func(r *swarm.Draft) { _ = r.Grow(7, func(sign.PublicKey) bool { return true }) })
	inheriting := next(preparing, func(r *swarm.Draft) { r.SetStage(1, swarm.Inheriting) })
	opened := next(inheriting, func(r *swarm.Draft) { r.SetStage(1, swarm.Opened) })
	closed, young := next(opened, func(r *swarm.Draft) { r.SetStage(0, swarm.Closed) }), []swarm.GroupID{1}
	now, old, both := time.Now(), []swarm.GroupID{0}, []swarm.GroupID{0, 1}
	renewal := Renewal{}.After(before, preparing, now).After(preparing, inheriting, now)

	for name, c := range map[string]struct {
		d      *swarm.Descriptor
		report Report
		later  time.Duration
		whole  bool
	}{
		"preparing":                     {preparing, Report{Epoch: preparing.Epoch(), Filled: old}, time.Hour, true},
		"renewing":                      {inheriting, Report{Epoch: inheriting.Epoch(), Renewing: both}, 0, true},
		"renewing, ahead of the growth": {before, Report{Epoch: inheriting.Epoch(), Renewing: both}, time.Hour, true},
		"past its grace":                {inheriting, Report{Epoch: inheriting.Epoch(), Filled: old}, 0, false},
		"renewing and full":             {inheriting, Report{Epoch: inheriting.Epoch(), Renewing: both, Full: true}, 0, false},
		"yet to hear":                   {inheriting, Report{Epoch: before.Epoch(), Filled: old}, 0, true},
		"yet to hear, and not whole":    {inheriting, Report{Epoch: before.Epoch()}, 0, false},
		"deaf":                          {inheriting, Report{Epoch: preparing.Epoch(), Filled: both}, RenewalGrace, false},
		"ahead, and has retired it":     {closed, Report{Epoch: closed.Epoch() + 1, Filled: young}, time.Hour, true},
		"ahead, and lacks the old one":  {opened, Report{Epoch: closed.Epoch(), Filled: young}, time.Hour, false},
		"behind since before":           {inheriting, Report{Epoch: first.Epoch(), Filled: old}, 0, false},
	} {
		reports := Reports{}
		for _, m := range genesis.Members {
			reports[m.Node] = c.report
		}
		if got := reports.Shown(c.d, renewal, now.Add(c.later)).Whole(c.d); got != c.whole {
			t.Errorf("%s: whole is %t", name, got)
		}
	}

	// A node that only the newer generation has is a fault, although the weakest margin stays.
	reports := Reports{}
	for _, m := range genesis.Members {
		reports[m.Node] = Report{Epoch: inheriting.Epoch(), Filled: both}
	}
	seats := inheriting.Group(1).Seats
	delete(reports, seats[slices.IndexFunc(seats, func(node sign.PublicKey) bool { return !slices.Contains(inheriting.Group(0).Seats, node) })])
	if margin := reports.Weakest(inheriting, Any); margin != 1 || FullMargin(inheriting) != 1 || reports.Whole(inheriting) {
		t.Errorf("the margin is %d of %d, and whole is %t", margin, FullMargin(inheriting), reports.Whole(inheriting))
	}
}
