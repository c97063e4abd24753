package node

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// view is an epoch, with the places that the store is ready for. It is immutable.
type view struct {
	*swarm.Descriptor
	places    map[swarm.GroupID]*place
	followers map[sign.PublicKey]*follower
	// waiting counts the places that the epoch gives this node and that it lacks.
	waiting int
}

// place is this node's part in one seating of one group.
type place struct {
	datastore.Place
	tenure uint64 // of the store's Seating
	group  swarm.Group
	holder bool      // false for a learner
	topic  rpc.Topic // nil for a learner

	mu     sync.Mutex
	passed avid.Seats // whose journals it has read to the end under this seating
	caught bool       // those are enough
	filled bool       // and since then it has once lacked nothing
}

func (p *place) thresholds() avid.Thresholds { return avid.ThresholdsOf(len(p.group.Seats)) }

func (p *place) seatOf(peer sign.PublicKey) int { return slices.Index(p.group.Seats, peer) }

func (p *place) caughtUp() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.caught
}

// seatIn returns the seat that a node holds or is learning, or -1.
func seatIn(group swarm.Group, node sign.PublicKey) (seat int, holder bool) {
	for _, learner := range group.Learners {
		if learner.Node == node {
			return learner.Seat, false
		}
	}
	seat = slices.Index(group.Seats, node)
	return seat, seat >= 0
}

// current returns the view of the latest epoch. It may have to write to the disk.
func (n *Node) current() *view {
	if v := n.view.Load(); v.Descriptor == n.members.Current() {
		return v
	}
	return n.place(false)
}

// place brings the view into line with the latest epoch and with the store. After
// the store has been emptied, afresh forgets what the node had caught up with.
func (n *Node) place(afresh bool) *view {
	n.placing.Lock()
	defer n.placing.Unlock()
	old := n.view.Load()
	v := &view{Descriptor: n.members.Current(), places: map[swarm.GroupID]*place{}}
	n.occupy(v.Descriptor)
	seatings := n.store.Seatings()
	for g := range swarm.GroupID(v.Groups()) {
		group, before := v.Group(g), old.places[g]
		seat, holder := seatIn(group, n.self)
		seating, ok := seatings[g]
		p := &place{Place: datastore.Place{Group: g, Seat: seat}, tenure: seating.Tenure, group: group, holder: holder}
		switch {
		case seat < 0:
		case !ok || seating.Place != p.Place || seating.Dropping:
			v.waiting++
		case !afresh && before != nil && before.tenure == p.tenure && before.group.View == group.View:
			v.places[g] = before
		default:
			v.places[g] = p
		}
		n.handOverTopic(before, v.places[g])
	}
	n.keepFollowing(v)
	n.view.Store(v)
	v.wakeFollowers()
	n.table.evict(func(e *instance) bool {
		p := v.places[e.place.Group]
		return afresh || p == nil || p.Place != e.place
	})
	return v
}

// occupy makes the store ready for the places of an epoch.
func (n *Node) occupy(d *swarm.Descriptor) {
	var writes []*datastore.Write
	for g := range swarm.GroupID(d.Groups()) {
		seat, holder := seatIn(d.Group(g), n.self)
		if seating, ok := n.store.Seatings()[g]; !ok && seat >= 0 {
			writes = append(writes, n.store.Occupy(datastore.Place{Group: g, Seat: seat}))
		} else if seating.Informed && !holder {
			writes = append(writes, n.store.SetInformed(seating, false))
		}
	}
	n.warn("could not record this node's seats", waitAll(writes))
}

func waitAll(writes []*datastore.Write) (first error) {
	for _, w := range writes {
		if err := w.Wait(); first == nil {
			first = err
		}
	}
	return first
}

func (n *Node) handOverTopic(before, after *place) {
	var topic rpc.Topic
	if before != nil {
		topic = before.topic
	}
	switch {
	case before == after:
	case after == nil || !after.holder:
		if topic != nil {
			topic.Close()
		}
	default:
		if g := after.Group; topic == nil {
			var err error
			topic, err = n.host.Join(fmt.Sprintf("votes/%d", g), func(author sign.PublicKey, data []byte) { n.onGossip(g, author, data) })
			if err != nil {
				n.warn("could not join a group's gossip; its votes go by direct requests", err)
				return
			}
		}
		topic.SetAuthors(after.group.Seats)
		after.topic = topic
	}
}

func (n *Node) placeLoop() {
	for n.ctx.Err() == nil {
		changed := n.members.Changed()
		v := n.place(false)
		dropped, left := n.dropLeftovers(v)
		wait := wake.Forever
		if dropped {
			continue
		} else if left || v.waiting > 0 {
			wait = minBackoff
		}
		ctx, cancel := context.WithTimeout(n.ctx, wait)
		select {
		case <-changed:
		case <-ctx.Done():
		}
		cancel()
	}
}

// dropLeftovers deletes the data of seats that have gone to other nodes, each once
// its new holder has caught up. Until then this node still serves it.
func (n *Node) dropLeftovers(v *view) (dropped, left bool) {
	filled := map[sign.PublicKey][]swarm.GroupID{}
	for g, seating := range n.store.Seatings() {
		group := v.Group(g)
		if v.places[g] != nil || seating.Seat >= len(group.Seats) {
			continue
		}
		// Only another seat of the group that is this node's already cannot wait.
		if seat, holder := seatIn(group, n.self); seat != seating.Seat && !holder && !seating.Dropping {
			successor := group.Seats[seating.Seat]
			if _, asked := filled[successor]; !asked {
				filled[successor] = n.filledAt(successor, v.Epoch())
			}
			if !slices.Contains(filled[successor], g) {
				left = true
				continue
			}
		} else if seat == seating.Seat && !seating.Dropping {
			continue
		}
		if n.members.Current() != v.Descriptor { // the seat may have come back
			return true, true
		}
		err := n.store.Drop(g)
		n.warn("could not delete the shares of a seat that has moved", err)
		dropped, left = dropped || err == nil, left || err != nil
	}
	return dropped, left
}

// filledAt returns the groups that a node says it has filled, as of an epoch.
func (n *Node) filledAt(node sign.PublicKey, epoch uint64) []swarm.GroupID {
	ctx, cancel := context.WithTimeout(n.ctx, callTimeout)
	defer cancel()
	if report, err := n.members.ReportOf(ctx, node); err == nil && report.Epoch == epoch {
		return report.Filled
	}
	return nil
}

// holding returns this node's place as a holder under the seating that a peer names.
func (n *Node) holding(ctx context.Context, from sign.PublicKey, route wire.Route) (*view, *place, error) {
	v := n.current()
	if v.Group(route.Group).View < route.View && from != n.self {
		n.syncFrom(ctx, from)
		v = n.current()
	}
	group := v.Group(route.Group)
	if group.View != route.View || !slices.Contains(group.Seats, n.self) {
		return nil, nil, errSeatedDifferently(v.Descriptor)
	}
	if p := v.places[route.Group]; p != nil {
		return v, p, nil
	}
	return nil, nil, fault.Unavailable.Errorf("it is not ready for its seat yet")
}

func errSeatedDifferently(d *swarm.Descriptor) error {
	return fault.Stale.Errorf("its group is seated differently in epoch %d", d.Epoch())
}

// stillSeated is the last check before a seat acknowledges what it has written. A
// new holder catches up from seats that know of it, so whatever they acknowledge
// under the seating before must be in their journals by then.
func (n *Node) stillSeated(p *place) error {
	if d := n.members.Current(); d.Group(p.Group).View != p.group.View {
		return errSeatedDifferently(d)
	}
	return nil
}

// informed reports whether the node may say that a seat of it has no such stripe
// or record, and may make promises for that seat.
func (n *Node) informed(p *place) bool {
	return p != nil && p.holder && n.store.Seatings()[p.Group].Informed
}
