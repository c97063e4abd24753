package seat

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// instance is one avid.Seat in memory.
type instance struct {
	id    avid.Instance
	place datastore.Place
	lease

	mu     sync.Mutex
	seat   *avid.Seat // nil until loaded
	err    error      // set for good; the instance has then left the table
	header *kzgfree.Header
	grant  record.Signed[record.Grant] // known together with header
	// loud is set once the instance is part of a dispersal in progress. A node that
	// is only catching up has nothing to tell by gossip.
	loud bool
	// onDisk is set once the store knows the instance, and offered once it has been
	// put up for recovery as unproven.
	onDisk, offered bool
	writing         int           // urgent writes under way
	changed         chan struct{} // closed and replaced when votes, err, writing or polling change

	polling  bool
	pollAt   time.Time
	pollWait time.Duration
}

func (e *instance) notify() {
	close(e.changed)
	e.changed = make(chan struct{})
}

// step runs an event under the instance's lock, unless the instance is unusable.
func (e *instance) step(event func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.seat == nil || e.err != nil {
		return
	}
	before := e.seat.Votes()
	if event(); e.seat.Votes() != before {
		e.notify()
		e.pollSoon()
	}
}

// pollSoon restarts the backoff, since the instance is making progress.
func (e *instance) pollSoon() { e.pollWait, e.pollAt = 0, time.Now().Add(minPoll) }

// await waits until a condition holds under the instance's lock, or fails.
func (e *instance) await(ctx context.Context, condition func() bool) error {
	for {
		e.mu.Lock()
		err, changed, met := e.err, e.changed, e.err == nil && condition()
		e.mu.Unlock()
		if err != nil || met {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (e *instance) ended() bool { return e.seat.Votes().Has(avid.VoteDone | avid.VoteInvalid) }

// Instances drives the avid.Seat of each dispersal: it feeds it events, and carries out
// its steps on the disk and in the outbox.
type Instances struct {
	// ByGossip and ByStatus count other seats' votes by how they first came.
	ByGossip, ByStatus atomic.Int64

	views  *Views
	store  *datastore.Store
	needs  Needs
	tasks  *task.Group
	table  *table
	outbox *outbox

	mu       sync.Mutex
	unproven map[kzgfree.CID]swarm.GroupID
}

func newInstances(views *Views, store *datastore.Store, needs Needs, tasks *task.Group, limits Limits) *Instances {
	return &Instances{views: views, store: store, needs: needs, tasks: tasks, table: newTable(limits), outbox: newOutbox(), unproven: map[kzgfree.CID]swarm.GroupID{}}
}

// uponView forgets the instances of seatings that have ended. Their votes came from other
// holders, or their state from a disk that may not have it any more.
func (in *Instances) uponView(before, after *View) {
	in.table.evict(func(e *instance) bool {
		g := e.place.Group
		return after.Assigned[g] == nil || after.Assigned[g] != before.Assigned[g]
	})
}

// open returns a loaded instance, for the caller to release to the table.
func (in *Instances) open(a *Assignment, id avid.Instance, cause sign.PublicKey) (*instance, error) {
	e, err := in.table.acquire(a.Place, id, in.views.accountOf(cause))
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.loud = e.loud || cause != sign.PublicKey{}
	if e.seat == nil && e.err == nil {
		in.load(e, a.Thresholds())
	}
	if e.err != nil {
		in.table.release(e)
		return nil, e.err
	}
	return e, nil
}

func (in *Instances) load(e *instance, thresholds avid.Thresholds) {
	stored, err := in.store.Instance(e.place.Group, e.id)
	if err == nil && stored.Unpinned {
		err = datastore.ErrUnpinned
	}
	if err != nil {
		in.abandon(e, err)
		return
	}
	e.seat = avid.NewWarySeat(thresholds, e.place.Seat, stored.State)
	e.pollAt = time.Now().Add(quorum.StallTime)
	if stored.Grant.Bytes() != nil {
		e.header, e.grant, e.onDisk = stored.Holding.Header, stored.Grant, true
		loud := e.loud
		e.loud = loud && !stored.State.Done // its votes are old news
		in.perform(e, e.seat.UponHolding(stored.Holding))
		e.loud = loud
	}
}

func (in *Instances) abandon(e *instance, err error) {
	e.err = err
	e.notify()
	in.table.remove(e)
}

// perform carries out a step, under the instance's lock. The returned write is nil if
// there is none.
func (in *Instances) perform(e *instance, step avid.Step) *datastore.Write {
	if step.Broadcast != 0 && e.loud {
		in.outbox.add(e.place.Group, e.id, step.Broadcast)
	}
	if !e.offered && e.seat.Unproven() {
		e.offered = true
		in.offer(e)
	}
	if step.Persist == nil {
		return nil
	}
	// A valid S, or enough votes, show that an honest seat has admitted the writer.
	write := in.store.Save(datastore.Update{
		Place: e.place, Header: e.header, Grant: e.grant, Quota: datastore.NoQuota,
		State: *step.Persist, Keep: step.Keep, Lazy: !step.Urgent,
	})
	if step.Urgent {
		e.writing++
		in.tasks.Go(func(context.Context) { in.uponWritten(e, *step.Persist, write.Wait()) })
	}
	return write // if a lazy one fails, the disk still says that the instance is unfinished
}

func (in *Instances) uponWritten(e *instance, state avid.State, err error) {
	e.step(func() {
		e.writing--
		if err != nil {
			in.abandon(e, err)
			return
		}
		// Until now, the removal of another pin could have taken the share away.
		if in.rereadHolding(e); e.err == nil {
			in.perform(e, e.seat.UponPersisted(state))
			e.notify()
		}
		if e.seat.WantsShare() {
			in.needs.Share.Send()
		}
		if state.Owed.Len() > 0 {
			in.needs.Release.Send()
		}
	})
}

// offer puts an unproven stripe up for one attempt at recovery, which needs its header on
// the disk. It does not count as missing.
func (in *Instances) offer(e *instance) {
	var write *datastore.Write
	if !e.onDisk {
		write = in.store.Save(datastore.Update{Place: e.place, Header: e.header, Grant: e.grant, Quota: datastore.NoQuota, Lazy: true})
	}
	in.tasks.Go(func(context.Context) {
		if write != nil && write.Wait() != nil {
			return
		}
		in.mu.Lock()
		defer in.mu.Unlock()
		if len(in.unproven) < maxUnproven {
			in.unproven[e.id.CID] = e.place.Group
		}
		in.needs.Share.Send()
	})
}

func (in *Instances) rereadHolding(e *instance) {
	if e.header == nil {
		return
	}
	holding, err := in.store.Holding(e.place.Group, e.id.CID)
	if err != nil {
		in.abandon(e, err)
		return
	}
	holding.Header = e.header
	in.perform(e, e.seat.UponHolding(holding))
}

// learn tells an instance what it is about.
func (in *Instances) learn(e *instance, header *kzgfree.Header, grant record.Signed[record.Grant]) {
	e.step(func() {
		if e.header == nil {
			e.header, e.grant = header, grant
			in.rereadHolding(e)
		}
	})
}

// uponVotes counts a seat's votes, and in news, a seat that had not voted before.
func (in *Instances) uponVotes(e *instance, seat int, votes avid.Votes, news *atomic.Int64) {
	e.step(func() {
		known := e.seat.Voters().Has(seat)
		if in.perform(e, e.seat.UponVotes(seat, votes)); !known && e.seat.Voters().Has(seat) {
			news.Add(1)
		}
	})
}

// UponVotes takes the votes that a seat has given in answer to a question.
func (in *Instances) UponVotes(a *Assignment, id avid.Instance, seat int, votes avid.Votes) error {
	e, err := in.open(a, id, sign.PublicKey{})
	if err == nil {
		in.uponVotes(e, seat, votes, &in.ByStatus)
		in.table.release(e)
	}
	return err
}

// StripeChanged tells a stripe's instances that its lines or its proof have.
func (in *Instances) StripeChanged(cid kzgfree.CID) {
	for _, e := range in.table.ofStripe(cid) {
		e.step(func() { in.rereadHolding(e) })
	}
}

// TakeWanted returns the stripes whose shares are wanted though they are not voted ready,
// so that the store does not list them as missing.
func (in *Instances) TakeWanted() map[kzgfree.CID]swarm.GroupID {
	in.mu.Lock()
	wanted := in.unproven
	in.unproven = map[kzgfree.CID]swarm.GroupID{}
	in.mu.Unlock()
	for _, e := range in.table.lingering() {
		e.step(func() {
			if e.seat.WantsShare() && !e.seat.Votes().Has(avid.VoteReady) {
				wanted[e.id.CID] = e.place.Group
			}
		})
	}
	return wanted
}

// Running reports whether an instance is in memory, and so asks for its votes by itself.
func (in *Instances) Running(g swarm.GroupID, id avid.Instance) bool {
	return in.table.find(g, id) != nil
}

// Lingering counts the instances that peers have brought into memory.
func (in *Instances) Lingering() int { return len(in.table.lingering()) }

// Receiving reports whether a writer is sending the stripe's share just now.
func (in *Instances) Receiving(cid kzgfree.CID) bool { return in.table.receive(cid, 0) > 0 }
