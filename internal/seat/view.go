package seat

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// View is an epoch, with the seats in it that the store is ready for. It is immutable.
type View struct {
	*swarm.Descriptor
	Assigned map[swarm.GroupID]*Assignment
	// Waiting counts the seats that the epoch gives this node and that are not Assigned yet.
	Waiting int
}

// Assignment is this node's part in one seating of one group. It is immutable, and later
// views share it for as long as the seating lasts and the disk keeps what it has.
type Assignment struct {
	datastore.Place
	Seats  []sign.PublicKey
	Holder bool // false for a learner
	// Generation is the group's, at the stage that it has under this seating.
	Generation swarm.Generation

	since  uint64 // the group's View
	tenure uint64 // of the store's Seating
}

// Thresholds returns those of the group.
func (a *Assignment) Thresholds() avid.Thresholds { return avid.ThresholdsOf(len(a.Seats)) }

// SeatOf returns the seat that a node holds, or -1.
func (a *Assignment) SeatOf(node sign.PublicKey) int { return slices.Index(a.Seats, node) }

// In returns the seat that a node holds or is learning in a group, or -1.
func In(group swarm.Group, node sign.PublicKey) (seat int, holder bool) {
	for _, learner := range group.Learners {
		if learner.Node == node {
			return learner.Seat, false
		}
	}
	seat = slices.Index(group.Seats, node)
	return seat, seat >= 0
}

// Views keeps the node's View in line with the latest epoch and with the store.
type Views struct {
	// Changed is sent after each new View. It is for one loop.
	Changed wake.Signal

	client *quorum.Client
	store  *datastore.Store
	tasks  *task.Group
	retry  wake.Signal

	replacing task.Lock
	watchers  []func(before, after *View)
	latest    atomic.Pointer[View]
}

func newViews(client *quorum.Client, store *datastore.Store, tasks *task.Group) *Views {
	vs := &Views{Changed: wake.New(), client: client, store: store, tasks: tasks, retry: wake.New(), replacing: task.NewLock()}
	vs.latest.Store(&View{Descriptor: client.Members.Current()})
	return vs
}

// watch adds functions that see each new View, one at a time.
func (vs *Views) watch(watchers ...func(before, after *View)) {
	vs.watchers = append(vs.watchers, watchers...)
}

// Current returns the view of the latest epoch. It may have to write to the disk.
func (vs *Views) Current() *View {
	if v := vs.latest.Load(); v.Descriptor == vs.client.Members.Current() {
		return v
	}
	return vs.Refresh()
}

// Refresh makes a new view, after the epoch or the store's seatings have changed.
func (vs *Views) Refresh() *View { return vs.replace(true) }

// Reset is Refresh for a store that may have lost something. Every Assignment is new, so
// the node forgets what it had in memory, and catches up again.
func (vs *Views) Reset() { vs.replace(false) }

func (vs *Views) replace(keep bool) *View {
	vs.replacing.Lock()
	defer vs.replacing.Unlock()
	before := vs.latest.Load()
	v := &View{Descriptor: vs.client.Members.Current(), Assigned: map[swarm.GroupID]*Assignment{}}
	err := vs.occupy(before.Descriptor, v.Descriptor)
	seatings := vs.store.Seatings()
	for g := range v.GroupIDs() {
		group, old := v.Group(g), before.Assigned[g]
		seat, holder := In(group, vs.client.Self())
		seating, ok := seatings[g]
		a := &Assignment{Place: datastore.Place{Group: g, Seat: seat}, Seats: group.Seats, Holder: holder, Generation: v.GenerationOf(g), since: group.View, tenure: seating.Tenure}
		switch {
		case seat < 0:
		case !ok || seating.Place != a.Place || seating.Dropping:
			v.Waiting++
		case keep && old != nil && old.tenure == a.tenure && old.since == a.since:
			v.Assigned[g] = old
		default:
			v.Assigned[g] = a
		}
	}
	vs.latest.Store(v)
	for _, watcher := range vs.watchers {
		watcher(before, v)
	}
	if vs.Changed.Send(); err != nil {
		vs.retry.Send()
	}
	return v
}

// occupy makes the store ready for the seats of an epoch, and notes who else has each.
func (vs *Views) occupy(before, d *swarm.Descriptor) error {
	self := vs.client.Self()
	var writes []*datastore.Write
	for g := range d.GroupIDs() {
		seat, holder := In(d.Group(g), self)
		if _, ok := vs.store.Seatings()[g]; !ok && seat >= 0 {
			blank := holder && d.GenerationOf(g) != d.Newest()
			writes = append(writes, vs.store.Growth().Occupy(datastore.Place{Group: g, Seat: seat}, blank))
		}
	}
	err := WaitAll(writes)
	for g, seating := range vs.store.Seatings() {
		now, then := holderOf(d, g, seating.Seat), holderOf(before, g, seating.Seat)
		if now != self && (now != seating.Predecessor || seating.Informed) {
			writes = append(writes, vs.store.SetPredecessor(seating, now))
		} else if now == self && then != self && then != seating.Predecessor {
			writes = append(writes, vs.store.SetPredecessor(seating, then))
		}
	}
	if err == nil {
		err = WaitAll(writes)
	}
	if vs.store.Trouble() == nil { // or the store has told of it
		vs.tasks.Warn("could not record this node's seats", err)
	}
	return err
}

// holderOf returns zero while the swarm is forming.
func holderOf(d *swarm.Descriptor, g swarm.GroupID, seat int) (node sign.PublicKey) {
	if seats := d.Group(g).Seats; seat < len(seats) {
		node = seats[seat]
	}
	return node
}

// WaitAll returns the first error of the writes, once all have ended.
func WaitAll(writes []*datastore.Write) (first error) {
	for _, w := range writes {
		if err := w.Wait(); first == nil {
			first = err
		}
	}
	return first
}

func (vs *Views) loop(ctx context.Context) {
	for {
		changed := vs.client.Members.Changed()
		vs.Current()
		select {
		case <-changed:
		case <-vs.retry:
			if wake.Sleep(ctx, seatRetry) {
				vs.Refresh()
			}
		case <-ctx.Done():
			return
		}
	}
}

// Informed reports whether the node may say that a seat of it has no such stripe or
// record, and may make promises for that seat. Until it has caught up once, its silence
// about the past would be a lie.
func (vs *Views) Informed(a *Assignment) bool {
	return a != nil && a.Holder && vs.store.Seatings()[a.Group].Informed
}

// Inherited reports whether a seat has the seals and heads, and the unpins, that earlier generations
// acknowledged. Package rules says why it may do nothing with a writer's records until then.
func (vs *Views) Inherited(a *Assignment) bool {
	return a.Generation.ID == 0 || vs.store.Seatings()[a.Group].Inherited
}

// Predecessor returns the other node that may know what an Assignment's seat has promised:
// its holder for a learner, and else the holder before, while that is a member.
func (vs *Views) Predecessor(v *View, a *Assignment) (sign.PublicKey, bool) {
	if !a.Holder {
		return a.Seats[a.Seat], true
	}
	node := sign.PublicKey(vs.store.Seatings()[a.Group].Predecessor)
	member, _ := v.Member(node)
	// One that has another seat of the group now must not count twice.
	return node, member.Role == swarm.RoleStorage && a.SeatOf(node) < 0
}

// holding returns this node's part as a holder under the seating that a peer names.
func (vs *Views) holding(ctx context.Context, from sign.PublicKey, route wire.Route) (*View, *Assignment, error) {
	v := vs.Current()
	if v.Group(route.Group).View < route.View {
		vs.client.Sync(ctx, from)
		v = vs.Current()
	}
	group := v.Group(route.Group)
	if group.View != route.View || !slices.Contains(group.Seats, vs.client.Self()) {
		return nil, nil, errSeatedDifferently(v.Descriptor)
	}
	if a := v.Assigned[route.Group]; a != nil {
		return v, a, nil
	}
	return nil, nil, fault.Unavailable.Errorf("it is not ready for its seat yet")
}

func errSeatedDifferently(d *swarm.Descriptor) error {
	return fault.Stale.Errorf("its group is seated differently in epoch %d", d.Epoch())
}

// stillSeated is the last check before a seat acknowledges what it has written. A
// new holder catches up from seats that know of it, so whatever they acknowledge
// under the seating before must be in their journals by then.
func (vs *Views) stillSeated(a *Assignment) error {
	if d := vs.client.Members.Current(); d.Group(a.Group).View != a.since {
		return errSeatedDifferently(d)
	}
	return nil
}

// notReseatedSince is stillSeated for what goes to every group. Epoch 0 is a sender that
// does not say which it knows.
func (vs *Views) notReseatedSince(epoch uint64) error {
	d := vs.client.Members.Current()
	for g := range d.GroupIDs() {
		if epoch != 0 && d.Group(g).View > epoch {
			return errSeatedDifferently(d)
		}
	}
	return nil
}

// accountOf returns whom to charge for what a peer makes the node hold. Identities
// are free, so all guests share one account. The zero key stays as it is.
func (vs *Views) accountOf(peer sign.PublicKey) sign.PublicKey {
	v := vs.latest.Load()
	if _, member := v.Member(peer); member || peer == (sign.PublicKey{}) {
		return peer
	}
	return sign.PublicKey(v.ID()) // a hash, and so nobody's key
}
