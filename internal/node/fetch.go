package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// fetch is one attempt of an avid.Fetcher over the network.
type fetch struct {
	node   *Node
	method rpc.Method[wire.Fetch, wire.FetchReply]
	seats  []sign.PublicKey
	cid    kzgfree.CID
	header *kzgfree.Header // nil while that is what is sought
	grace  time.Duration
	// gained, if set, reports that the attempt has something worth keeping. It then
	// waits less for the rest, since other late seats may need what it has.
	gained func() bool

	// inFlight says of each ask whether the machine has been told that it is slow.
	inFlight map[avid.Ask]bool
	buffers  []*pool.Buffer
}

type fetched struct {
	ask    avid.Ask
	answer avid.Answer
	data   *pool.Buffer
}

// one sends one Ask. Any failure is Silence.
func (f *fetch) one(ctx context.Context, a avid.Ask) fetched {
	method, start := f.method, time.Now()
	method.MaxReplyBody = a.Limit(f.header)
	reply, data, err := call(ctx, f.node, method, f.seats[a.Seat], wire.Fetch{CID: f.cid, Ask: a})
	if err != nil {
		return fetched{ask: a}
	}
	if reply.Answer == avid.Have && f.seats[a.Seat] != f.node.self {
		f.node.peers.fetched(len(data.Bytes()), time.Since(start))
	}
	return fetched{a, reply.Answer, data}
}

// run drives the machine until it is finished, or its seats have stopped answering.
// It returns those that failed or never answered. Call release after taking the result.
func (f *fetch) run(ctx context.Context, machine avid.Fetcher) (failed avid.Seats) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f.inFlight = map[avid.Ask]bool{}
	results := make(chan fetched)
	ticker := time.NewTicker(tickTime)
	defer ticker.Stop()
	for progress := time.Now(); ctx.Err() == nil; {
		for _, a := range machine.Next() {
			f.inFlight[a], progress = false, time.Now()
			go func() {
				result := f.one(ctx, a)
				select {
				case results <- result:
				case <-ctx.Done():
					result.data.Release()
				}
			}()
		}
		if machine.Finished() {
			for seat := range f.waitingFor(true).Each() { // the others have overtaken these
				f.node.peers.lagged(f.seats[seat])
			}
			break
		}
		select {
		case r := <-results:
			delete(f.inFlight, r.ask)
			f.buffers, progress = append(f.buffers, r.data), time.Now()
			if err := machine.UponAnswer(r.ask, r.answer, r.data.Bytes()); err != nil {
				_ = f.node.caught(f.seats[r.ask.Seat], err)
			}
		case <-ticker.C:
			if !f.keepWaiting(machine, time.Since(progress)) {
				cancel()
			}
		case <-ctx.Done():
		}
	}
	return machine.Failed().With(f.waitingFor(true))
}

func (f *fetch) waitingFor(slow bool) (seats avid.Seats) {
	for a, isSlow := range f.inFlight {
		if isSlow == slow {
			seats.Add(a.Seat)
		}
	}
	return seats
}

// keepWaiting hedges when that is due, and returns false when it is time to give up.
func (f *fetch) keepWaiting(machine avid.Fetcher, waited time.Duration) bool {
	peers, fresh := f.node.peers, f.waitingFor(false)
	all := fresh.With(f.waitingFor(true))
	quiet := fresh.Without(fresh.Without(peers.where(f.seats, quietFor(f.grace))))
	if fresh.Len() > 0 && (waited >= f.grace && quiet.Len() > 0 || waited >= busyFactor*f.grace) {
		machine.UponDelay()
		for a := range f.inFlight {
			f.inFlight[a] = true
		}
	}
	if waited >= stallTime {
		f.node.probeQuiet(f.seats, all)
	}
	alive := all.Without(peers.where(f.seats, quietFor(callTimeout)))
	return waited < patience || waited < longPatience && alive.Len() > 0 && (f.gained == nil || !f.gained())
}

func (f *fetch) release() {
	for _, buffer := range f.buffers {
		buffer.Release()
	}
	f.buffers = nil
}

// fetchFraud gets the proof that a seat says it has, if this node knows the stripe.
func (n *Node) fetchFraud(ctx context.Context, peer sign.PublicKey, seat int, g swarm.GroupID, cid kzgfree.CID) error {
	holding, err := n.store.Holding(g, cid)
	if err != nil || holding.Header == nil || holding.Invalid {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, longPatience)
	defer cancel()
	f := fetch{node: n, method: recoverMethod, seats: slices.Repeat([]sign.PublicKey{peer}, seat+1), cid: cid, header: holding.Header}
	result := f.one(ctx, avid.Ask{Seat: seat, Part: avid.FraudPart})
	defer result.data.Release()
	if result.answer == avid.Silence {
		return errors.New("the fraud proof did not arrive")
	} else if result.answer != avid.Have {
		return nil // it has been unpinned since
	}
	fraud, err := holding.Header.VerifyFraud(result.data.Bytes())
	if err != nil {
		return n.caught(peer, err)
	}
	return n.invalidate(g, cid, fraud)
}

func (n *Node) invalidate(g swarm.GroupID, cid kzgfree.CID, fraud *kzgfree.Fraud) error {
	if err := n.store.Invalidate(g, cid, fraud).Wait(); err != nil {
		return err
	}
	n.log.Warn("a writer stored a stripe that is not a valid encoding; its share is dropped", "cid", cid)
	n.stripeChanged(cid)
	return nil
}
