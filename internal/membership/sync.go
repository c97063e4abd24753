package membership

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/p2p"
)

// exchangeMethod tells each end where the other is. A body, either way, holds
// the part of the sender's lineage that the receiver lacks. Guests may send one
// too: it proves itself, and a guest may be a member that this node has not
// heard of.
var exchangeMethod = rpc.Method[position, position]{
	Op: 1, Name: "epoch", Access: p2p.Guest, MaxRequest: maxExchangeBytes, MaxReply: maxExchangeBytes,
	MaxBody: maxLineageBytes, MaxReplyBody: maxLineageBytes,
}

// position is zero for a node that has no descriptor.
type position struct {
	Epoch   uint64   `cbor:"epoch"`
	Anchors uint16   `cbor:"anchors"`
	Hash    [32]byte `cbor:"hash"`
}

func positionOf(d *swarm.Descriptor) position {
	if d == nil {
		return position{}
	}
	return position{Epoch: d.Epoch(), Anchors: uint16(d.Anchors()), Hash: d.Hash()}
}

// lacking returns what a node at p needs in order to reach d, or nil.
func (p position) lacking(d *swarm.Descriptor) []byte {
	if d == nil || p.Epoch >= d.Epoch() || int(p.Anchors) > d.Anchors() {
		return nil
	}
	return codec.Marshal(d.Lineage()[p.Anchors:])
}

func (s *Service) answerExchange(_ context.Context, from sign.PublicKey, theirs position, body rpc.Body) (position, *pool.Buffer, error) {
	if d := s.Current(); d != nil && body.Len() > 0 && theirs.Epoch > d.Epoch() {
		room := s.fromOthers
		if _, ok := d.Member(from); ok {
			room = s.fromMembers
		}
		if !room.TryAcquire(int64(body.Len())) {
			return position{}, nil, fault.Unavailable.Errorf("too busy to take a descriptor: try again")
		}
		defer room.Release(int64(body.Len()))
		raw, err := body.Read()
		if err == nil {
			err = s.adopt(raw.Bytes())
			raw.Release()
		}
		if err != nil {
			return position{}, nil, err
		}
	}
	d := s.Current()
	return positionOf(d), &pool.Buffer{B: theirs.lacking(d)}, nil
}

// adopt takes on the later epoch that the end of a lineage proves.
func (s *Service) adopt(raw []byte) error {
	tail, err := codec.Unmarshal[[][]byte](raw, maxLineageBytes)
	if err != nil || len(tail) > swarm.MaxLineage {
		return fault.Invalid.Errorf("invalid swarm descriptor: the lineage is malformed")
	}
	for {
		d := s.Current()
		next, err := s.follow(d, tail)
		if next == nil {
			return err
		}
		if done, err := s.install(d, epoch{Descriptor: next}); done || err != nil {
			return err
		}
	}
}

// follow returns nil without an error if tail has nothing new, as when several
// peers have answered the same question.
func (s *Service) follow(d *swarm.Descriptor, tail [][]byte) (*swarm.Descriptor, error) {
	if d == nil {
		return swarm.VerifyLineage(s.id, tail)
	}
	if tail = d.Unseen(tail); len(tail) == 0 {
		return nil, nil
	}
	return d.Advance(tail)
}

// exchange leaves both ends at the later of their epochs.
func (s *Service) exchange(ctx context.Context, node sign.PublicKey) error {
	ctx, cancel := context.WithTimeout(ctx, 4*s.timing.Call) // a lineage can be large
	defer cancel()
	theirs, tail, err := exchangeMethod.Call(ctx, s.host, node, positionOf(s.Current()))
	defer tail.Release()
	if err != nil {
		return err
	}
	if len(tail.Bytes()) > 0 {
		err = s.adopt(tail.Bytes())
	}
	switch d := s.Current(); {
	case d != nil && (d.Conflicts(theirs.Epoch, theirs.Hash) || fault.Invalid.Is(err)):
		s.mendFork(ctx, d, node)
		return cmp.Or(err, fault.Invalid.Errorf("%s holds a rival to epoch %d; the admin's node will settle it", d.Name(node), theirs.Epoch))
	case err == nil:
		return s.push(ctx, node, d, theirs)
	}
	return err
}

// push brings a node that is at theirs up to d.
func (s *Service) push(ctx context.Context, node sign.PublicKey, d *swarm.Descriptor, theirs position) error {
	lacking := theirs.lacking(d)
	if lacking == nil {
		return nil
	}
	_, reply, err := exchangeMethod.Call(ctx, s.host, node, positionOf(d), lacking)
	reply.Release()
	return err
}

// syncs runs at most one exchange with each node at a time.
type syncs struct {
	sync.Mutex
	// next has an entry for each node with a worker. It is the round that has not
	// begun, or nil: one that has begun may have missed the caller's news.
	next      map[sign.PublicKey]*syncRound
	outsiders int
}

type syncRound struct {
	done chan struct{}
	err  error
}

// SyncFrom exchanges epochs with a node now, in both directions. Calls for one
// node share exchanges, which are spaced out, so peers may provoke it freely.
func (s *Service) SyncFrom(ctx context.Context, node sign.PublicKey) error {
	if node == s.self {
		return nil
	}
	round := s.startSync(node)
	if round == nil {
		return fault.Unavailable.Errorf("too busy to compare epochs with node %s: try again", swarm.PeerID(node))
	}
	select {
	case <-round.done:
		return round.err
	case <-ctx.Done():
	case <-s.ctx.Done():
	}
	return fault.Unavailable.Errorf("node %s did not say in time which epoch it is at", swarm.PeerID(node))
}

func (s *Service) startSync(node sign.PublicKey) *syncRound {
	s.syncs.Lock()
	defer s.syncs.Unlock()
	round, working := s.syncs.next[node]
	if !working {
		outsider := 0
		if _, ok := s.Current().Member(node); !ok && !slices.Contains(s.given, node) {
			outsider = 1
		}
		if s.syncs.outsiders+outsider > maxOutsiderSyncs || !s.spawn(func() { s.syncWorker(node, outsider) }) {
			return nil
		}
		s.syncs.outsiders += outsider
	}
	if round == nil {
		round = &syncRound{done: make(chan struct{})}
		s.syncs.next[node] = round
	}
	return round
}

func (s *Service) syncWorker(node sign.PublicKey, outsider int) {
	for {
		s.syncs.Lock()
		round := s.syncs.next[node]
		if round == nil {
			delete(s.syncs.next, node)
			s.syncs.outsiders -= outsider
			s.syncs.Unlock()
			return
		}
		s.syncs.next[node] = nil
		s.syncs.Unlock()

		round.err = s.exchange(s.ctx, node)
		close(round.done)
		if fault.Invalid.Is(round.err) {
			s.log.Debug("cannot agree on an epoch with a node", "node", s.Current().Name(node), "error", round.err)
			wake.Sleep(s.ctx, s.timing.Gossip)
		}
		wake.Sleep(s.ctx, s.timing.Resync)
	}
}

// syncWith waits at most patience for the nodes, and returns those that answered.
func (s *Service) syncWith(ctx context.Context, nodes []sign.PublicKey, patience time.Duration) map[sign.PublicKey]struct{} {
	return askAll(ctx, nodes, patience, func(ctx context.Context, node sign.PublicKey) (struct{}, error) {
		return struct{}{}, s.SyncFrom(ctx, node)
	})
}

// askAll returns the answers that the nodes give within patience.
func askAll[T any](ctx context.Context, nodes []sign.PublicKey, patience time.Duration, ask func(context.Context, sign.PublicKey) (T, error)) map[sign.PublicKey]T {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(maxParallelCalls)
	answers := make(map[sign.PublicKey]T, len(nodes))
	for _, node := range nodes {
		group.Go(func() error {
			if answer, err := ask(ctx, node); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answers[node] = answer
			}
			return nil
		})
	}
	_ = group.Wait() // no call returns an error
	return answers
}

// others returns at most limit other members at random, connected ones first.
func (s *Service) others(d *swarm.Descriptor, limit int) []sign.PublicKey {
	var near, far []sign.PublicKey
	members := d.Members()
	for _, i := range rand.Perm(len(members)) {
		switch node := members[i].Node; {
		case node == s.self:
		case s.host.Connected(node):
			near = append(near, node)
		default:
			far = append(far, node)
		}
	}
	near = append(near, far...)
	return near[:min(limit, len(near))]
}

// keepCurrent passes new epochs on, looks for any that this node has missed, and
// shuts the gate on invites as they expire.
func (s *Service) keepCurrent() {
	changed := s.Changed()
	// Nodes that answer are compared with as they connect; this covers a swarm in
	// which all of this node's neighbors are gone.
	for _, node := range append(s.others(s.Current(), adminFanout), s.given...) {
		s.startSync(node)
	}
	for {
		wait := s.expireTickets(s.timing.Gossip/2 + rand.N(s.timing.Gossip))
		select {
		case <-s.ctx.Done():
			return
		case <-changed:
			changed = s.Changed()
			for _, node := range s.others(s.Current(), relayFanout) {
				s.startSync(node)
			}
		case <-time.After(wait):
			// A connected node answers at once. Any other may be cut off, or know
			// what the connected ones do not.
			d := s.Current()
			anyone := slices.Clone(s.given)
			for _, m := range d.Members() {
				anyone = append(anyone, m.Node)
			}
			for _, node := range append(s.others(d, 1), anyone[rand.N(len(anyone))]) {
				if node != s.self {
					s.startSync(node)
				}
			}
		}
	}
}
