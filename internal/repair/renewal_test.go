package repair

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func TestOnlyASoundSeatIsExcusedAndNotForLong(t *testing.T) {
	admin, genesis := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), swarm.Genesis{Seats: 4, Groups: 3}
	for i := range 7 {
		genesis.Members = append(genesis.Members, swarm.Member{Node: sign.PublicKey{byte(i + 1)}, Name: fmt.Sprint("n", i)})
	}
	d, err := swarm.New(admin, genesis)
	if err != nil {
		t.Fatal(err)
	}
	advance := func(change func(*swarm.Draft)) {
		r := d.Draft()
		change(r)
		if d, err = r.Sign(admin); err != nil {
			t.Fatal(err)
		}
	}
	var rs renewals
	now, seatings := time.Now(), map[swarm.GroupID]datastore.Seating{0: {Tenure: 1}, 1: {Tenure: 2}, 2: {Tenure: 3}}
	excuses := func(when string, filled []swarm.GroupID, want ...swarm.GroupID) {
		t.Helper()
		if got := rs.excuse(d, seatings, filled, now); !slices.Equal(got, want) {
			t.Errorf("%s, it excuses %v, and not %v", when, got, want)
		}
	}
	excuses("at the start", []swarm.GroupID{0, 1})

	advance(func(r *swarm.Draft) { _ = r.Grow(7, func(sign.PublicKey) bool { return true }) })
	advance(func(r *swarm.Draft) { r.SetStage(1, swarm.Inheriting) })
	seatings[1], seatings[3] = datastore.Seating{Tenure: 4}, datastore.Seating{Tenure: 5}
	excuses("with group 1 wiped, 2 never filled and 3 new", nil, 0, 3)
	excuses("once 0 has caught up", []swarm.GroupID{0}, 3)
	excuses("when 0 falls behind within a stage", nil, 3)

	now = now.Add(health.RenewalGrace)
	excuses("after the grace", nil)
	advance(func(r *swarm.Draft) { r.SetStage(1, swarm.Opened) })
	excuses("at the next stage", nil)
}
