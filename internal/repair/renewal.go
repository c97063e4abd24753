package repair

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// renewals finds the seats that are catching up only because a generation has changed its stage.
// It goes by what the node has reported before, and the admin's node asks at every stage.
type renewals struct {
	mu sync.Mutex
	// last is the epoch of the report before.
	last  *swarm.Descriptor
	seats map[swarm.GroupID]reportedSeat
}

type reportedSeat struct {
	holders      []sign.PublicKey
	view, tenure uint64
	// sound is set if the seat was filled, or excused. excused is when its grace ends.
	sound   bool
	excused time.Time
}

// excuse takes the groups that are about to be reported as filled, and returns those of the others
// that are still in their grace.
func (rs *renewals) excuse(d *swarm.Descriptor, seatings map[swarm.GroupID]datastore.Seating, filled []swarm.GroupID, now time.Time) (groups []swarm.GroupID) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.last == nil {
		rs.last, rs.seats = d, map[swarm.GroupID]reportedSeat{}
	}
	maps.DeleteFunc(rs.seats, func(g swarm.GroupID, _ reportedSeat) bool { _, ok := seatings[g]; return !ok })
	for g, seating := range seatings {
		group, gen := d.Group(g), d.GenerationOf(g)
		was, known := rs.seats[g]
		is := reportedSeat{holders: group.Seats, view: group.View, tenure: seating.Tenure}
		stays := was.tenure == is.tenure && slices.Equal(was.holders, is.holders)
		switch _, whole := slices.BinarySearch(filled, g); {
		case whole || gen.Stage == swarm.Preparing:
			is.sound = true
		case stays && was.view == is.view:
			is.excused = was.excused
		case stays && was.sound && len(d.Generations()) > 1, !known && gen.ID > rs.last.Active().ID:
			is.excused = now.Add(health.RenewalGrace)
		}
		if now.Before(is.excused) {
			is.sound, groups = true, append(groups, g)
		}
		rs.seats[g] = is
	}
	rs.last = d
	slices.Sort(groups)
	return groups
}
