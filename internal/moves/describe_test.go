package moves

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func TestAGenerationSaysWhatItWaitsFor(t *testing.T) {
	admin, genesis := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), swarm.Genesis{Seats: 4, Groups: 1}
	node := func(i int) sign.PublicKey { return sign.PublicKey{byte(i + 1)} }
	for i := range 4 {
		genesis.Members = append(genesis.Members, swarm.Member{Node: node(i), Name: fmt.Sprint("n", i)})
	}
	d, err := swarm.New(admin, genesis)
	next := func(change func(*swarm.Draft)) *swarm.Descriptor {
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
	small := next(func(r *swarm.Draft) {
		for i := 4; i < 7; i++ {
			r.SetMember(swarm.Member{Node: node(i), Name: fmt.Sprint("n", i), Role: swarm.RoleStorage})
		}
	})
	preparing := next(func(r *swarm.Draft) { _ = r.Grow(7, func(sign.PublicKey) bool { return true }) })
	inheriting := next(func(r *swarm.Draft) { r.SetStage(1, swarm.Inheriting) })
	grown := next(func(r *swarm.Draft) { r.SetStage(1, swarm.Opened) })

	// survey has all nodes sound, but for some that give another report, or none.
	survey := func(d *swarm.Descriptor, other *health.Report, nodes ...int) Survey {
		s := Survey{Descriptor: d, Reports: health.Reports{}}
		for i := range 7 {
			if !slices.Contains(nodes, i) {
				s.Reports[node(i)] = health.Report{Epoch: d.Epoch(), Filled: []swarm.GroupID{0, 1}}
			} else if other != nil {
				s.Reports[node(i)] = *other
			}
		}
		return s
	}
	for _, c := range []struct {
		Survey
		generation int
		want       string
	}{
		{survey(preparing, nil, 6), 1, "It then takes new data by itself."},
		{survey(preparing, nil, 1, 2), 1, "start, repair or remove n1 and n2."},
		{survey(preparing, nil, 0), 1, "the admin's node, n0"},
		{survey(inheriting, &health.Report{}, 0, 1, 2, 3, 4, 5, 6), 1, "It waits for n0, n1, n2, n3 and 3 more to catch up."},
		{survey(grown, &health.Report{Holds: []swarm.GenerationID{0}}, 5), 0, "stripes or uploads of it on n5."},
		{survey(grown, &health.Report{SetAside: true}, 1, 3), 0, "set aside on n1 and n3."},
		{survey(grown, &health.Report{SetAside: true}, 1), 0, "It is retired by itself"},
	} {
		if got := c.DescribeGenerations(c.Reports)[c.generation].Next; len(got) != 1 || !strings.Contains(got[0], c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}

	if sound, oneFull := survey(small, nil).MoreSeats(), survey(small, &health.Report{Full: true}, 6).MoreSeats(); sound != 7 || oneFull != 0 {
		t.Errorf("seven nodes are enough for %d seats, and for %d if one is full", sound, oneFull)
	}
}
