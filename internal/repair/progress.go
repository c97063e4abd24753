package repair

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// catchUp is how far the node has come with one seat under one seating.
type catchUp struct {
	// passed holds the seats whose journals it has read to the end. For its own seat, that
	// is the journal of its predecessor.
	passed avid.Seats
	caught bool
	// passedAt has, by seat, when that was last so. owing holds the seats whose journals have
	// entries since then that are seat.Owed.
	passedAt []time.Time
	owing    avid.Seats
	// wholeAt is the latest time, after catching up, such that the node has every share that it
	// knew of then.
	wholeAt time.Time
	// stuck is set if the last pass of the healer left only stripes that cannot be had.
	stuck bool
	// legacy is what it has heard from the seats of the generation before.
	legacy rules.Legacy
}

// pass notes that a seat's journal has been read to the end, with nothing owed.
//
// A quorum stored whatever was acknowledged, so any other quorum has an honest seat that
// did. The node counts itself in that quorum: either its disk has what the seat promised, or
// it has lost that and is one of the t. But a seat that has merely moved is no fault. So
// while the node is inheriting, its predecessor's journal must stand in for its own.
func (c *catchUp) pass(other, own int, inheriting bool, q avid.Thresholds) {
	c.passed.Add(other)
	c.owing.Remove(other)
	c.passedAt = append(make([]time.Time, 0, q.N), c.passedAt...)[:q.N] // a copy, since readers share the old one
	c.passedAt[other] = time.Now()
	counted := c.passed
	if !inheriting {
		counted.Add(own)
	}
	c.caught = c.caught || counted.Len() >= q.Quorum
}

// current reports whether the node has caught up, and has not fallen behind since. It has if
// a peer shows it writes that it cannot confirm, and it has passed no quorum's journals lately.
// Either alone proves nothing: that peer may be lying, or too many may be down for any write.
func (c catchUp) current(own int, lately time.Duration, q avid.Thresholds) bool {
	var fresh avid.Seats
	for other, at := range c.passedAt {
		if time.Since(at) < lately {
			fresh.Add(other)
		}
	}
	fresh.Add(own)
	return c.caught && (c.owing.Len() == 0 || fresh.Len() >= q.Quorum)
}

// Progress knows which of the node's seats are caught up and whole.
type Progress struct {
	*shared
	// interval is the time.Duration between two looks at one peer's journals.
	interval atomic.Int64
	renewals renewals

	mu    sync.Mutex
	seats map[*seat.Assignment]catchUp
}

func newProgress(s *shared) *Progress {
	return &Progress{shared: s, seats: map[*seat.Assignment]catchUp{}}
}

func (p *Progress) of(a *seat.Assignment) catchUp {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.seats[a]
}

func (p *Progress) update(a *seat.Assignment, change func(*catchUp)) catchUp {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.seats[a]
	change(&c)
	p.seats[a] = c
	return c
}

func (p *Progress) forgetAllBut(v *seat.View) {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.seats, func(a *seat.Assignment, _ catchUp) bool { return v.Assigned[a.Group] != a })
}

// pass is catchUp.pass, and returns the writes that follow from it.
func (p *Progress) pass(v *seat.View, a *seat.Assignment, seating datastore.Seating, other int) (writes []*datastore.Write) {
	_, hasPredecessor := p.views.Predecessor(v, a)
	informed := p.views.Informed(a)
	c := p.update(a, func(c *catchUp) { c.pass(other, a.Seat, a.Holder && hasPredecessor && !informed, a.Thresholds()) })
	if !c.caught || p.views.Current().Assigned[a.Group] != a {
		return nil
	}
	// k seats of this group had inherited before this seating began, so any quorum has passed it on.
	if !a.Generation.Stage.Growing() && !p.views.Inherited(a) {
		writes = append(writes, p.Store.Growth().SetInherited(seating, seating.Occupied))
	}
	if !a.Holder {
		return writes
	}
	if !informed || seating.Since == 0 { // format 1 did not note since when
		writes = append(writes, p.Store.SetInformed(seating, true))
	}
	if !hasPredecessor {
		c.passed.Add(a.Seat)
	}
	// With every journal read, there is nothing left to inherit.
	if seating.Predecessor != [32]byte{} && c.passed.Len() == len(a.Seats) {
		writes = append(writes, p.Store.SetPredecessor(seating, [32]byte{}))
	}
	return writes
}

func (p *Progress) owe(a *seat.Assignment, other int) {
	p.update(a, func(c *catchUp) { c.owing.Add(other) })
}

func (p *Progress) current(a *seat.Assignment) bool {
	return p.of(a).current(a.Seat, 3*time.Duration(p.interval.Load())+quorum.CallTimeout, a.Thresholds()) && p.inherited(a)
}

// CaughtUp reports whether the node has read enough journals in each of its groups.
func (p *Progress) CaughtUp(v *seat.View) bool {
	for _, a := range v.Assigned {
		if !p.current(a) {
			return false
		}
	}
	return v.Waiting == 0
}

func (p *Progress) lacksNothing() bool { return p.Store.Totals().Missing == 0 }

func diskFails(store *datastore.Store) bool {
	trouble := store.Trouble()
	return trouble != nil && !fault.NoSpace.Is(trouble)
}

// State returns the node's state, as api.Status names it.
func (p *Progress) State(v *seat.View) string {
	// In this order: what catching up finds is counted as missing before it ends.
	caughtUp := p.CaughtUp(v)
	switch {
	case diskFails(p.Store):
		return api.Failing
	case v.Forming():
		return api.Forming
	case !p.lacksNothing():
		return api.Rebuilding
	case !caughtUp:
		return api.Syncing
	}
	return api.Ready
}

// filled looks at the store each time, since a seat that was whole can lose shares again.
func (p *Progress) filled(a *seat.Assignment) bool {
	now := time.Now()
	if !p.current(a) {
		return false
	}
	if !p.lacksNothing() {
		if missing, err := p.Store.Missing(a.Group, nil, 1); err != nil || len(missing) > 0 {
			return err == nil && now.Sub(p.of(a).wholeAt) < fillGrace
		}
	}
	p.update(a, func(c *catchUp) { c.wholeAt, c.stuck = now, false })
	return true
}

// lacksShares is also true if that cannot be told.
func (p *Progress) lacksShares(g swarm.GroupID) bool {
	missing, err := p.Store.Missing(g, nil, 1)
	return err != nil || len(missing) > 0
}

// Report returns what the node says of its storage.
func (p *Progress) Report() health.Report {
	for {
		// Once a view is replaced its progress is forgotten, and its seats would all look empty.
		v := p.views.Current()
		r, seatings := p.reportOn(v), p.Store.Seatings()
		if p.views.Current() == v {
			r.Renewing = slices.DeleteFunc(p.renewals.excuse(v.Descriptor, seatings, r.Filled, time.Now()), p.lacksShares)
			return r
		}
	}
}

func (p *Progress) reportOn(v *seat.View) health.Report {
	r := health.Report{Epoch: v.Epoch(), State: p.State(v), Full: fault.NoSpace.Is(p.Store.Trouble())}
	r.Failing = r.State == api.Failing
	totals, now, youngest := p.Store.Totals(), time.Now().Unix(), int64(0)
	r.Used, r.Stripes, r.Missing = totals.ShareBytes+totals.ExtraBytes, totals.Stripes, totals.Missing
	r.Capacity = r.Used + p.Store.Room()
	for g, seating := range p.Store.Seatings() {
		switch a := v.Assigned[g]; {
		case a == nil && !seating.Dropping:
			r.Former = append(r.Former, health.Seat{Group: g, Index: seating.Seat})
		case a == nil, r.Failing:
		case p.filled(a):
			r.Filled = append(r.Filled, g)
		case p.of(a).stuck && p.current(a):
			r.Stuck = append(r.Stuck, g)
		}
		if a := v.Assigned[g]; a != nil && a.Holder {
			youngest = max(youngest, cmp.Or(seating.Since, now))
		}
	}
	p.testifyOnGenerations(v, &r)
	r.Informed = max(now-cmp.Or(youngest, now), 0)
	slices.Sort(r.Filled)
	slices.Sort(r.Stuck)
	slices.SortFunc(r.Former, func(a, b health.Seat) int { return int(a.Group) - int(b.Group) })
	return r
}
