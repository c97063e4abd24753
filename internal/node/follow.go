package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

var errMoreToFollow = errors.New("the journal cannot be followed further just now")

// follower reads one peer's journals, for the groups that this node shares with it.
type follower struct {
	node   *Node
	peer   sign.PublicKey
	wake   wake.Signal
	cancel context.CancelFunc
	// trails caches the cursors, by group and for the tombstones.
	trails map[swarm.GroupID]*trail
}

type trail struct {
	datastore.Cursor
	seating datastore.Seating
	// unsure is set if this round has left a new doubt.
	unsure bool
}

// keepFollowing gives the view a follower for each holder of a seat in its groups.
func (n *Node) keepFollowing(v *view) {
	old := n.view.Load()
	v.followers = map[sign.PublicKey]*follower{}
	for _, p := range v.places {
		for _, peer := range p.group.Seats {
			if peer == n.self || v.followers[peer] != nil {
				continue
			}
			if v.followers[peer] = old.followers[peer]; v.followers[peer] == nil {
				ctx, cancel := context.WithCancel(n.ctx)
				f := &follower{node: n, peer: peer, wake: wake.New(), cancel: cancel}
				v.followers[peer] = f
				n.spawn(func() { f.run(ctx) })
			}
		}
	}
	for peer, f := range old.followers {
		if v.followers[peer] == nil {
			f.cancel()
		}
	}
}

// wakeFollowers starts a round now, where a place has yet to catch up.
func (v *view) wakeFollowers() {
	for _, p := range v.places {
		if !p.caughtUp() {
			for _, peer := range p.group.Seats {
				if f := v.followers[peer]; f != nil {
					f.wake.Send()
				}
			}
		}
	}
}

func (f *follower) run(ctx context.Context) {
	n := f.node
	for wait := wake.Forever; f.wake.Wait(ctx, wait); {
		v := n.current()
		interval := max(followInterval, time.Duration(len(v.followers))*followSpacing)
		if err := f.round(ctx, v); err == nil {
			wait = interval
			n.probe(ctx, f.peer, liarPenalty) // now and then, to learn how near it is
		} else {
			n.log.Debug("following a journal", "peer", v.Name(f.peer), "error", err)
			if wait >= interval && n.host.Connected(f.peer) && !v.caughtUp() {
				wait = 0
			}
			wait = doubled(min(wait, interval), minRetry, interval)
		}
	}
}

// round reads to the end of the peer's journals.
func (f *follower) round(ctx context.Context, v *view) error {
	places, err := f.loadTrails(v)
	if err != nil || len(places) == 0 {
		return err
	}
	agreed := v.caughtUp() || f.agreeOnEpoch(ctx, v)
	if err := f.retryDoubts(ctx); err != nil {
		return err
	}
	var refused []swarm.GroupID
	for more := true; more; {
		cursors := []wire.Cursor{f.trails[wire.TombstoneLog].At}
		for _, p := range places {
			cursors = append(cursors, f.trails[p.Group].At)
		}
		reply, err := ask(ctx, f.node, journalMethod, f.peer, wire.Journal{Cursors: cursors})
		if err != nil {
			return err
		}
		if err := f.takePage(ctx, v, reply); err != nil {
			return err
		}
		// The pause bounds what an endless journal can cost.
		refused, more = reply.Refused, len(reply.Entries) >= wire.MaxBatch && wake.Sleep(ctx, tickTime/5)
	}
	var writes []*datastore.Write
	for _, p := range places {
		if t := f.trails[p.Group]; t.unsure || !agreed || slices.Contains(refused, p.Group) {
			err = errMoreToFollow
		} else if ctx.Err() == nil && p.pass(p.seatOf(f.peer)) && p.holder && !f.node.informed(p) {
			writes = append(writes, f.node.store.SetInformed(t.seating, true))
		}
	}
	if len(refused) > 0 {
		f.node.syncFrom(ctx, f.peer)
	}
	return errors.Join(err, waitAll(writes))
}

// agreeOnEpoch comes before a round that counts towards catching up. A peer that
// has not heard of a seating may still acknowledge writes under the one before.
func (f *follower) agreeOnEpoch(ctx context.Context, v *view) bool {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	// Rival epochs are for the admin to settle, and healing does not wait for it.
	return !fault.Unavailable.Is(f.node.members.SyncFrom(ctx, f.peer)) && f.node.members.Current() == v.Descriptor
}

// pass notes that a seat's journal has been read, and reports whether that makes
// enough. A quorum stored whatever was acknowledged, so any other quorum, this
// node included, has an honest seat that did.
func (p *place) pass(seat int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.passed.Add(seat)
	p.passed.Add(p.Seat)
	p.caught = p.passed.Len() >= p.thresholds().Quorum
	return p.caught
}

// loadTrails returns the places that the peer holds a seat in, each with a trail.
func (f *follower) loadTrails(v *view) (places []*place, err error) {
	old, seatings := f.trails, f.node.store.Seatings()
	f.trails = map[swarm.GroupID]*trail{}
	load := func(g swarm.GroupID, seating datastore.Seating) {
		t := old[g]
		if t == nil || t.seating.Tenure != seating.Tenure {
			cursor, loadErr := f.node.store.Cursor(g, f.peer)
			if err = errors.Join(err, loadErr); loadErr != nil {
				return
			}
			t = &trail{Cursor: cursor, seating: seating}
		}
		t.unsure, f.trails[g] = false, t
	}
	for g := range swarm.GroupID(v.Groups()) {
		if p := v.places[g]; p != nil && p.seatOf(f.peer) >= 0 {
			places = append(places, p)
			load(g, seatings[g])
		}
	}
	if len(places) > 0 {
		load(wire.TombstoneLog, seatings[places[0].Group])
	}
	return places, err
}

func (f *follower) retryDoubts(ctx context.Context) error {
	for _, t := range f.trails {
		if len(t.Doubts) == 0 {
			continue
		}
		if doubts, _ := f.node.confirm(ctx, t.Doubts); len(doubts) < len(t.Doubts) {
			t.Doubts = doubts
			f.node.store.SaveCursor(f.peer, t.Cursor, t.seating)
		}
	}
	return ctx.Err()
}

// takePage acts on a page of entries, and only then moves the cursors past them.
func (f *follower) takePage(ctx context.Context, v *view, reply wire.JournalReply) error {
	n := f.node
	next := map[swarm.GroupID]datastore.Cursor{}
	var hints []avid.Instance
	for i, entry := range reply.Entries {
		t := f.trails[entry.Group]
		if t == nil || i >= wire.MaxBatch {
			return n.caught(f.peer, errors.New("a journal entry that was not asked for"))
		}
		next[entry.Group] = datastore.Cursor{
			At: wire.Cursor{Group: entry.Group, Incarnation: reply.Incarnation, Sequence: entry.Sequence}, Doubts: slices.Clip(t.Doubts),
		}
		if id := entry.Ready; id != nil && v.GroupOf(id.CID) == entry.Group {
			known, err := n.store.Knows(entry.Group, *id)
			if err != nil {
				return err
			}
			if !known {
				hints = append(hints, *id)
			}
		}
	}
	doubts, dismissed := n.confirm(ctx, hints)
	for _, id := range doubts {
		g := v.GroupOf(id.CID)
		cursor := next[g]
		if cursor.Doubts = append(cursor.Doubts, id); len(cursor.Doubts) > maxDoubts {
			return errMoreToFollow
		}
		next[g], f.trails[g].unsure = cursor, true
	}
	if err := errors.Join(n.takeRecords(ctx, v, f.peer, reply.Entries), ctx.Err()); err != nil {
		return err
	}
	for g, cursor := range next {
		f.trails[g].Cursor = cursor
		n.store.SaveCursor(f.peer, cursor, f.trails[g].seating)
	}
	if dismissed > wire.MaxBatch/2 { // each false hint costs a question to every seat
		wake.Sleep(ctx, followInterval)
	}
	return nil
}
