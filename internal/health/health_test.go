package health

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func TestStanding(t *testing.T) {
	for _, c := range []struct {
		misses  []int
		accused bool
	}{
		{[]int{30}, false}, {[]int{1, 0, 0, 1, 0, 0, 1, 0, 0, 1}, false},
		{[]int{2, 1}, true}, {[]int{1, 1, 1}, true}, {[]int{1, 0, 1, 0, 1, 0, 1}, true},
		{[]int{4, 4, 4, 0, 0, 0, 0, 0, 0, 0}, true}, {[]int{4, 4, 4, 0, 0, 0, 0, 0, 0, 0, 0}, false},
	} {
		var s Standing
		for _, misses := range c.misses {
			s = s.After(misses)
		}
		if s.Accused() != c.accused {
			t.Errorf("after %v, accused is %v", c.misses, s.Accused())
		}
	}
}

func TestWitnessesMustShareAGroup(t *testing.T) {
	g := swarm.Genesis{Seats: 4, Groups: 6}
	for i := range 12 {
		g.Members = append(g.Members, swarm.Member{Node: sign.PublicKey{byte(i + 1)}, Name: fmt.Sprint("node", i)})
	}
	d, err := swarm.New(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), g)
	if err != nil {
		t.Fatal(err)
	}
	target, outcomes := g.Members[0].Node, map[bool]bool{}
	against := Report{Accused: []sign.PublicKey{target, target}, Unheard: []sign.PublicKey{target, target}}
	for _, a := range g.Members[1:] {
		for _, b := range g.Members[1:] {
			together := false
			for id := range d.GroupIDs() {
				seats := d.Group(id).Seats
				together = together || a != b && slices.Contains(seats, a.Node) && slices.Contains(seats, b.Node) && slices.Contains(seats, target)
			}
			r := Reports{target: {}, a.Node: against, b.Node: against}
			r.Convict(d)
			if outcomes[together] = true; (r.FaultOf(target, 0, 0) == FailingAudits) != together || r.Gone(d, target) != together {
				t.Errorf("%s and %s share a group with it: %v; but it is %v, and gone is %v", a.Name, b.Name, together, r.FaultOf(target, 0, 0), r.Gone(d, target))
			}
		}
	}
	if len(outcomes) < 2 {
		t.Error("all pairs are alike")
	}
}

func TestAFaultThatOnlyFellowSeatsAreToldOfCounts(t *testing.T) {
	g := swarm.Genesis{Seats: 4, Groups: 2}
	for i := range 4 {
		g.Members = append(g.Members, swarm.Member{Node: sign.PublicKey{byte(i + 1)}, Name: fmt.Sprint("node", i)})
	}
	d, err := swarm.New(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), g)
	if err != nil {
		t.Fatal(err)
	}
	target := []sign.PublicKey{{1}}
	both, evasive := []swarm.GroupID{0, 1}, Report{Evasive: target}
	for name, c := range map[string]struct {
		filled []swarm.GroupID
		second Report
		want   Fault
	}{
		"one witness":          {both, Report{}, Sound},
		"two witnesses":        {both, evasive, Rebuilding},
		"one and an accuser":   {both, Report{Accused: target}, Rebuilding},
		"it admits to a fault": {both[:1], evasive, Sound},
	} {
		r := Reports{{1}: {Epoch: d.Epoch(), Filled: c.filled}, {2}: evasive, {3}: c.second}
		if r.Convict(d); r.FaultOf(target[0], 0, 0) != c.want {
			t.Errorf("%s: it is %v", name, r.FaultOf(target[0], 0, 0))
		}
	}
}
