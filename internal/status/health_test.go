package status

import (
	"crypto/ed25519"
	"fmt"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func key(i int) sign.PublicKey { return sign.PublicKey{byte(i + 1)} }

func TestHealth(t *testing.T) {
	adminKey, g := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), swarm.Genesis{Seats: 4, Groups: 1}
	for i := range 4 {
		g.Members = append(g.Members, swarm.Member{Node: key(i), Name: fmt.Sprint("n", i)})
	}
	d, err := swarm.New(adminKey, g)
	if err != nil {
		t.Fatal(err)
	}
	edit := func(o *observation, change func(*swarm.Draft)) {
		r := o.Draft()
		change(r)
		if o.Descriptor, err = r.Sign(adminKey); err != nil {
			t.Fatal(err)
		}
	}
	says := func(o *observation, i int, change func(*health.Report)) {
		r := o.reports[key(i)]
		change(&r)
		o.reports[key(i)] = r
	}
	spare := func(o *observation) {
		edit(o, func(r *swarm.Draft) { r.SetMember(swarm.Member{Node: key(4), Name: "n4", Role: swarm.RoleStorage}) })
		o.reports[key(4)] = health.Report{}
	}
	replace := func(o *observation) {
		spare(o)
		delete(o.reports, key(2))
		says(o, 0, func(r *health.Report) { r.Bench = []health.Benched{{Node: key(2), Replaced: true}} })
		edit(o, func(r *swarm.Draft) { r.Groups[0].Learners = []swarm.Learner{{Seat: 2, Node: key(4)}} })
	}
	accuse := func(r *health.Report) { r.Accused = []sign.PublicKey{key(2)} }
	const whole, thin = "ok: can lose 1 more seat", "degraded: cannot lose another seat; "
	for want, change := range map[string]func(*observation){
		whole:               func(o *observation) { says(o, 3, accuse) },
		thin + "n0 is down": func(o *observation) { delete(o.reports, key(0)) },
		thin + "n0 is down; seats cannot move until the admin's node, n0, is back": func(o *observation) { spare(o); delete(o.reports, key(0)) },
		"unavailable: too few seats can be reached to read and write; n2 is down; n3 has a failing disk": func(o *observation) {
			delete(o.reports, key(2))
			says(o, 3, func(r *health.Report) { r.Failing = true })
		},
		"unavailable: removed":        func(o *observation) { o.unusable = fault.Forbidden.Errorf("removed") },
		thin + "n2 is failing audits": func(o *observation) { says(o, 3, accuse); says(o, 1, accuse) },
		thin + "n2 is full":           func(o *observation) { says(o, 2, func(r *health.Report) { r.Full, r.Used = true, 1000 }) },
		thin + "n2 is rebuilding":     func(o *observation) { says(o, 2, func(r *health.Report) { r.Filled, r.Missing = nil, 1 }) },
		whole + "; n3 was caught lying: it sent data that fails verification; n1 is running twice; n2 is nearly full, with 99 B left": func(o *observation) {
			o.liars, o.duplicates = []string{"n3"}, []string{"n1"}
			says(o, 2, func(r *health.Report) { r.Used = 901 })
		},
		"degraded: can lose 1 more seat; some stripes are lost unless a disk that held them returns (see avidp2p status on n4)": func(o *observation) {
			spare(o)
			says(o, 4, func(r *health.Report) { r.Forgotten = 1 })
		},
		"unavailable: too few seats of an older generation can be reached to read what is not converted; n2 is down; n3 is down": func(o *observation) {
			edit(o, func(r *swarm.Draft) {
				for i := 4; i < 7; i++ {
					r.SetMember(swarm.Member{Node: key(i), Name: fmt.Sprint("n", i), Role: swarm.RoleStorage})
				}
				_ = r.Grow(7, func(sign.PublicKey) bool { return true })
			})
			edit(o, func(r *swarm.Draft) { r.SetStage(1, swarm.Inheriting) })
			clear(o.reports)
			for _, i := range []int{0, 1, 4, 5, 6} {
				o.reports[key(i)] = health.Report{Epoch: 9, Filled: []swarm.GroupID{0, 1}}
			}
		},
		thin + "n2 is down; n2 is being replaced": replace,
		whole + "; n2 has been replaced": func(o *observation) {
			replace(o)
			edit(o, func(r *swarm.Draft) { r.Switch(0, 2) })
			o.reports[key(4)] = o.reports[key(3)]
		},
	} {
		o := observation{Descriptor: d, self: key(1), reports: health.Reports{}}
		for i := range 4 {
			o.reports[key(i)] = health.Report{Epoch: 9, Capacity: 1000, Filled: []swarm.GroupID{0}}
		}
		change(&o)
		if o.reports.Convict(o.Descriptor); o.health().Text != want {
			t.Errorf("got  %s\nwant %s", o.health().Text, want)
		}
	}
}
