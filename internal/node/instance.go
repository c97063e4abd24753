package node

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// instance drives an avid.Seat: it feeds it events and carries out its steps.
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
	loud    bool
	writing int           // urgent writes under way
	changed chan struct{} // closed and replaced when votes, err, writing or polling change

	polling  bool
	pollAt   time.Time
	pollWait time.Duration
}

// open returns a loaded instance, for the caller to release to the table.
func (n *Node) open(p *place, id avid.Instance, cause sign.PublicKey) (*instance, error) {
	e, err := n.table.acquire(p.Place, id, n.accountOf(cause))
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.loud = e.loud || cause != sign.PublicKey{}
	if e.seat == nil && e.err == nil {
		n.load(e, p.thresholds())
	}
	if e.err != nil {
		n.table.release(e)
		return nil, e.err
	}
	return e, nil
}

func (n *Node) load(e *instance, thresholds avid.Thresholds) {
	stored, err := n.store.Instance(e.place.Group, e.id)
	if err == nil && stored.Unpinned {
		err = datastore.ErrUnpinned
	}
	if err != nil {
		n.abandon(e, err)
		return
	}
	e.seat = avid.NewSeat(thresholds, e.place.Seat, stored.State)
	e.pollAt = time.Now().Add(stallTime)
	if stored.Grant.Bytes() != nil {
		e.header, e.grant = stored.Holding.Header, stored.Grant
		loud := e.loud
		e.loud = loud && !stored.State.Done // its votes are old news
		n.perform(e, e.seat.UponHolding(stored.Holding))
		e.loud = loud
	}
}

func (n *Node) abandon(e *instance, err error) {
	e.err = err
	e.notify()
	n.table.remove(e)
}

func (e *instance) notify() {
	close(e.changed)
	e.changed = make(chan struct{})
}

// step runs an event under the instance's lock, unless the instance is unusable.
func (n *Node) step(e *instance, event func()) {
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

// perform carries out a step. The returned write is nil if there is none.
func (n *Node) perform(e *instance, step avid.Step) *datastore.Write {
	if step.Broadcast != 0 && e.loud {
		n.outbox.add(e.place.Group, e.id, step.Broadcast)
	}
	if step.Persist == nil {
		return nil
	}
	// A valid S, or enough votes, show that an honest seat has admitted the writer.
	write := n.store.Save(datastore.Update{
		Place: e.place, Header: e.header, Grant: e.grant, Quota: datastore.NoQuota,
		State: *step.Persist, Keep: step.Keep, Lazy: !step.Urgent,
	})
	if step.Urgent {
		e.writing++
		n.spawn(func() { n.uponWritten(e, *step.Persist, write.Wait()) })
	}
	return write // if a lazy one fails, the disk still says that the instance is unfinished
}

func (n *Node) uponWritten(e *instance, state avid.State, err error) {
	n.step(e, func() {
		e.writing--
		if err != nil {
			n.abandon(e, err)
			return
		}
		// Until now, the removal of another pin could have taken the share away.
		if n.rereadHolding(e); e.err == nil {
			n.perform(e, e.seat.UponPersisted(state))
			e.notify()
		}
		if e.seat.WantsShare() {
			n.healer.wake.Send()
		}
		if state.Owed.Len() > 0 {
			n.healer.owing.Send()
		}
	})
}

func (n *Node) rereadHolding(e *instance) {
	if e.header == nil {
		return
	}
	holding, err := n.store.Holding(e.place.Group, e.id.CID)
	if err != nil {
		n.abandon(e, err)
		return
	}
	holding.Header = e.header
	n.perform(e, e.seat.UponHolding(holding))
}

// learn tells an instance what it is about.
func (n *Node) learn(e *instance, header *kzgfree.Header, grant record.Signed[record.Grant]) {
	n.step(e, func() {
		if e.header == nil {
			e.header, e.grant = header, grant
			n.rereadHolding(e)
		}
	})
}

// stripeChanged tells a stripe's instances that its lines or its proof have.
func (n *Node) stripeChanged(cid kzgfree.CID) {
	for _, e := range n.table.ofStripe(cid) {
		n.step(e, func() { n.rereadHolding(e) })
	}
}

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
