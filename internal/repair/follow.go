package repair

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

var errNotPassed = errors.New("the journal cannot be passed just now")

// followers runs a follower for each node whose journal this one reads.
type followers struct {
	*shared
	progress *Progress
	census   *Census
	entries  *entryTaker

	mu     sync.Mutex
	byPeer map[sign.PublicKey]*follower
}

func newFollowers(s *shared, progress *Progress, census *Census) *followers {
	return &followers{shared: s, progress: progress, census: census, entries: newEntryTaker(s), byPeer: map[sign.PublicKey]*follower{}}
}

// sources returns, by seat, the nodes whose journals an assignment needs. For the node's own
// seat that is its predecessor, or else the node itself.
func (s *shared) sources(v *seat.View, a *seat.Assignment) []sign.PublicKey {
	sources := slices.Clone(a.Seats)
	if predecessor, ok := s.views.Predecessor(v, a); ok {
		sources[a.Seat] = predecessor
	}
	return sources
}

// reconcile starts and stops followers, and wakes those that a seat is waiting for.
func (fs *followers) reconcile(v *seat.View) {
	urgent := map[sign.PublicKey]bool{}
	for _, a := range v.Assigned {
		caught := fs.progress.of(a).caught
		for _, peer := range fs.sources(v, a) {
			urgent[peer] = urgent[peer] || !caught
		}
	}
	delete(urgent, fs.Client.Self())
	for _, a := range v.Assigned {
		for _, peer := range elders(v, a) { // this node may be one of them
			urgent[peer] = urgent[peer] || !fs.progress.inherited(a)
		}
	}
	fs.progress.interval.Store(int64(max(fs.Limits.FollowInterval, time.Duration(len(urgent))*fs.Limits.FollowSpacing)))
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for peer, f := range fs.byPeer {
		if _, needed := urgent[peer]; !needed {
			f.cancel()
			delete(fs.byPeer, peer)
		}
	}
	for peer, now := range urgent {
		f := fs.byPeer[peer]
		if f == nil {
			ctx, cancel := context.WithCancel(fs.tasks.Context())
			f, now = &follower{followers: fs, peer: peer, wake: wake.New(), cancel: cancel}, true
			fs.byPeer[peer] = f
			fs.tasks.Go(func(context.Context) { f.run(ctx) })
		}
		if f.news.Store(true); now {
			f.wake.Send()
		}
	}
}

// uponConnect reports whether the peer is one that is followed. Its votes may settle what is
// parked in any journal.
func (fs *followers) uponConnect(peer sign.PublicKey) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byPeer[peer] == nil {
		return false
	}
	for _, f := range fs.byPeer {
		f.news.Store(true)
	}
	fs.byPeer[peer].wake.Send()
	return true
}

// follower reads one peer's journals, for the groups that this node shares with it.
type follower struct {
	*followers
	peer   sign.PublicKey
	wake   wake.Signal
	cancel context.CancelFunc
	// news ends the wait of parked entries.
	news atomic.Bool
	// trails caches those on the disk, by group and for the tombstones.
	trails map[swarm.GroupID]*trail
	// since is that of the last page.
	since int64
}

func (f *follower) run(ctx context.Context) {
	for wait := wake.Forever; f.wake.Wait(ctx, wait); {
		v, interval := f.views.Current(), time.Duration(f.progress.interval.Load())
		if err := f.round(ctx, v); err == nil {
			wait = interval
			f.Client.Probe(f.peer, distanceInterval)
		} else {
			f.Log.Debug("following a journal", "peer", v.Name(f.peer), "error", err)
			if wait >= interval && f.Client.Network().Connected(f.peer) && !f.progress.CaughtUp(v) {
				wait = 0
			}
			wait = wake.Doubled(min(wait, interval), quorum.MinRetry, interval)
		}
	}
}

// round reads to the end of the peer's journals, and a little of what is parked.
func (f *follower) round(ctx context.Context, v *seat.View) error {
	if err := f.loadTrails(v); err != nil || len(f.trails) == 0 {
		return err
	}
	// A peer that has not heard of a seating may still acknowledge writes under the one before.
	// So a round counts towards catching up only if the peer has been told first. Later epochs
	// that leave the seating alone do not matter, or a run of them would keep the node from catching up.
	told := f.progress.CaughtUp(v) || f.Client.Sync(ctx, f.peer)
	latest := f.views.Current()
	refused, err := f.readToEnd(ctx, v)
	if err != nil {
		return err
	}
	news := f.news.Swap(false)
	var writes []*datastore.Write
	for _, t := range f.trails {
		if news {
			t.wait, t.sweepAt = 0, time.Time{}
		}
		if !slices.Contains(refused, t.At.Group) {
			err = errors.Join(err, f.sweep(ctx, v, t))
		}
	}
	for g, t := range f.trails {
		a := t.assignment
		if _, legacy := wire.LegacyOf(g); legacy {
			if slices.Contains(refused, g) || t.owes() || f.owesUnpins() || ctx.Err() != nil {
				err = errNotPassed
			} else {
				writes = append(writes, f.progress.passElder(v, a, t.seating, f.peer, f.since)...)
			}
			continue
		}
		other := slices.Index(f.sources(v, a), f.peer)
		// A predecessor that no longer has the group has nothing to hand down.
		lacking := slices.Contains(refused, g) && a.SeatOf(f.peer) >= 0
		switch {
		case g == wire.TombstoneLog || other < 0 || ctx.Err() != nil:
		case t.owes() && !slices.Contains(refused, g) || f.owesUnpins():
			f.progress.owe(a, other)
			err = errNotPassed
		case !told || latest.Assigned[g] != a || lacking:
			err = errNotPassed
		default:
			writes = append(writes, f.progress.pass(v, a, t.seating, other)...)
		}
	}
	if len(refused) > 0 {
		f.Client.Sync(ctx, f.peer)
	}
	return errors.Join(err, seat.WaitAll(writes))
}

func (f *follower) owesUnpins() bool {
	t := f.trails[wire.TombstoneLog]
	return t != nil && t.owes()
}

// loadTrails gives the follower a trail for each group whose journal it needs, and one for the
// tombstones if there is any. Of this node itself it needs only legacies.
func (f *follower) loadTrails(v *seat.View) error {
	old, seatings := f.trails, f.Store.Seatings()
	f.trails = map[swarm.GroupID]*trail{}
	load := func(g swarm.GroupID, a *seat.Assignment) error {
		t, seating := old[g], seatings[a.Group]
		if t == nil || t.assignment != a || t.seating.Tenure != seating.Tenure {
			saved, err := f.Store.Trail(g, f.peer)
			if err != nil {
				return err
			}
			t = newTrail(saved, a, seating)
		}
		t.seating, f.trails[g] = seating, t
		return nil
	}
	for _, g := range slices.Sorted(maps.Keys(v.Assigned)) {
		a := v.Assigned[g]
		var logs []swarm.GroupID
		other := f.peer != f.Client.Self()
		if other && slices.Contains(f.sources(v, a), f.peer) {
			logs = append(logs, g)
		}
		if elder, _ := v.Elder(g); slices.Contains(elders(v, a), f.peer) {
			logs = append(logs, wire.Legacy(elder))
		}
		if other && len(logs) > 0 && len(f.trails) == 0 {
			logs = append(logs, wire.TombstoneLog)
		}
		for _, log := range logs {
			if err := load(log, a); err != nil {
				return err
			}
		}
	}
	return nil
}

// readToEnd moves every cursor to the end, and returns the groups that the peer does not share.
// The tombstones come last, so that a blank node does not wait for them to start rebuilding.
func (f *follower) readToEnd(ctx context.Context, v *seat.View) (refused []swarm.GroupID, _ error) {
	unpins := cmp.Or(f.trails[wire.TombstoneLog], new(trail))
	for more, pages := true, 1; more; pages++ {
		var cursors []wire.Cursor
		for _, g := range slices.Sorted(maps.Keys(f.trails)) {
			cursors = append(cursors, f.trails[g].At)
		}
		req := wire.Journal{Cursors: cursors}
		if unpins.long {
			req.Digest, _ = f.Store.History().Digest() // without one, the peer sends them all
		}
		reply, err := f.ask(ctx, v, req)
		if err != nil {
			return nil, err
		}
		verdicts, err := f.entries.take(ctx, v, f.peer, reply.Entries, false)
		if err != nil {
			return nil, err
		}
		moved := map[*trail]bool{}
		for _, t := range f.trails {
			if !t.uponIncarnation(reply.Incarnation) && t.assignment.SeatOf(f.peer) >= 0 {
				f.census.uponNewDisk(t.At.Group, f.peer)
			}
		}
		for _, entry := range reply.Entries {
			t := f.trails[entry.Group]
			t.At.Sequence, moved[t] = entry.Sequence, true
		}
		for t := range moved {
			t.park(reply.Entries, verdicts, f.Limits.ParkedSpans)
			f.Store.SaveTrail(f.peer, t.Trail, t.seating)
		}
		f.since = reply.Since
		refused, more = reply.Refused, (reply.More || len(reply.Entries) >= f.JournalPage) && wake.Sleep(ctx, pagePause)
		unpins.long = more && (unpins.long || moved[unpins])
		for _, t := range f.trails {
			if pages%pagesBetweenSweeps == 0 && moved[unpins] && t != unpins && t.owes() {
				_ = f.sweep(ctx, v, t) // the round tries again
			}
		}
	}
	return refused, ctx.Err()
}

func (f *follower) ask(ctx context.Context, v *seat.View, req wire.Journal) (wire.JournalReply, error) {
	if v.Newest().Stage.Growing() {
		req.Epoch = v.Epoch()
	}
	reply, err := quorum.Ask(ctx, f.Client, method.Journal, f.peer, req)
	unasked := func(entry wire.Entry) bool { return f.trails[entry.Group] == nil }
	if err == nil && (len(reply.Entries) > wire.MaxBatch || slices.ContainsFunc(reply.Entries, unasked)) {
		err = f.Client.Caught(f.peer, errors.New("a journal entry that was not asked for"))
	}
	return reply, err
}

// sweep reads one page of a trail's parked spans again: of those that are owed, and of the
// others when their wait is over.
func (f *follower) sweep(ctx context.Context, v *seat.View, t *trail) error {
	open := !time.Now().Before(t.sweepAt) && !t.owes()
	span, ok := t.next(open)
	if !ok {
		t.swept = 0
		if span, ok = t.next(open); !ok {
			return nil
		}
	}
	reply, err := f.ask(ctx, v, wire.Journal{Cursors: []wire.Cursor{{Group: t.At.Group, Incarnation: t.At.Incarnation, Sequence: span.After}}})
	if err != nil || len(reply.Refused) > 0 || !t.uponIncarnation(reply.Incarnation) {
		return err
	}
	if count := len(reply.Entries); count >= f.JournalPage {
		span.Last = min(span.Last, max(reply.Entries[count-1].Sequence, span.After+1))
	}
	entries := slices.DeleteFunc(reply.Entries, func(entry wire.Entry) bool {
		return entry.Group != t.At.Group || entry.Sequence <= span.After || entry.Sequence > span.Last
	})
	verdicts, err := f.entries.take(ctx, v, f.peer, entries, true)
	if err != nil {
		return err
	}
	before := t.Parked
	t.unpark(span)
	if t.park(entries, verdicts, f.Limits.ParkedSpans); !slices.Equal(before, t.Parked) {
		f.Store.SaveTrail(f.peer, t.Trail, t.seating)
	}
	if _, more := t.next(open); open && !more {
		t.wait = wake.Doubled(t.wait, f.Limits.MinBackoff, f.Limits.MaxParked)
		if t.swept, t.sweepAt = 0, time.Now().Add(t.wait); len(t.Parked) == 0 {
			t.wait = 0
		}
	}
	return nil
}
