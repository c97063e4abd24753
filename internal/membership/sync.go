package membership

import (
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/p2p"
)

// syncer compares epochs with other nodes, in at most one exchange with each at a time.
type syncer struct {
	*env
	epochs *epochs
	// given holds the nodes whose addresses the user gave. It is fixed at the start.
	given []sign.PublicKey
	// onRival is told of a node that seems to hold a rival to an epoch.
	onRival func(context.Context, *swarm.Descriptor, sign.PublicKey)
	// Room for the descriptors that peers push, in bytes.
	fromMembers, fromOthers *semaphore.Weighted

	mu sync.Mutex
	// next has an entry for each node with a worker. It is the round that has not
	// begun, or nil: one that has begun may have missed the caller's news.
	next      map[sign.PublicKey]*syncRound
	outsiders int
}

func newSyncer(env *env, epochs *epochs) *syncer {
	return &syncer{
		env: env, epochs: epochs, next: make(map[sign.PublicKey]*syncRound),
		fromMembers: semaphore.NewWeighted(maxPushedBytes), fromOthers: semaphore.NewWeighted(maxPushedBytes),
	}
}

type syncRound struct {
	done chan struct{}
	err  error
}

func (s *syncer) syncFrom(ctx context.Context, node sign.PublicKey) error {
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
	case <-s.tasks.Context().Done():
	}
	return fault.Unavailable.Errorf("node %s did not say in time which epoch it is at", swarm.PeerID(node))
}

func (s *syncer) startSync(node sign.PublicKey) *syncRound {
	s.mu.Lock()
	defer s.mu.Unlock()
	round, working := s.next[node]
	if !working {
		outsider := 0
		if _, ok := s.epochs.current().Member(node); !ok && !slices.Contains(s.given, node) {
			outsider = 1
		}
		if s.outsiders+outsider > maxOutsiderSyncs {
			return nil
		}
		s.tasks.Go(func(ctx context.Context) { s.syncWorker(ctx, node, outsider) })
		s.outsiders += outsider
	}
	if round == nil {
		round = &syncRound{done: make(chan struct{})}
		s.next[node] = round
	}
	return round
}

func (s *syncer) syncWorker(ctx context.Context, node sign.PublicKey, outsider int) {
	for {
		s.mu.Lock()
		round := s.next[node]
		if round == nil {
			delete(s.next, node)
			s.outsiders -= outsider
			s.mu.Unlock()
			return
		}
		s.next[node] = nil
		s.mu.Unlock()

		round.err = s.exchange(ctx, node)
		close(round.done)
		if fault.Invalid.Is(round.err) {
			s.log.Debug("cannot agree on an epoch with a node", "node", s.epochs.current().Name(node), "error", round.err)
			wake.Sleep(ctx, s.timing.Gossip)
		}
		wake.Sleep(ctx, s.timing.Resync)
	}
}

// syncWith waits at most patience for the nodes, and returns those that answered.
func (s *syncer) syncWith(ctx context.Context, nodes []sign.PublicKey, patience time.Duration) map[sign.PublicKey]struct{} {
	return askAll(ctx, nodes, patience, func(ctx context.Context, node sign.PublicKey) (struct{}, error) {
		return struct{}{}, s.syncFrom(ctx, node)
	})
}

// others returns at most limit other members at random, connected ones first.
func (s *syncer) others(d *swarm.Descriptor, limit int) []sign.PublicKey {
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
func (s *syncer) keepCurrent(ctx context.Context) {
	changed := s.epochs.changed()
	// Nodes that answer are compared with as they connect; this covers a swarm in
	// which all of this node's neighbors are gone.
	for _, node := range append(s.others(s.epochs.current(), adminFanout), s.given...) {
		s.startSync(node)
	}
	for {
		wait := s.epochs.expireTickets(s.timing.Gossip/2 + rand.N(s.timing.Gossip))
		select {
		case <-ctx.Done():
			return
		case <-changed:
			changed = s.epochs.changed()
			for _, node := range s.others(s.epochs.current(), relayFanout) {
				s.startSync(node)
			}
		case <-time.After(wait):
			// A connected node answers at once. Any other may be cut off, or know
			// what the connected ones do not.
			d := s.epochs.current()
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

// addAddrs lets the host dial the addresses, and remembers whose they are.
func (s *syncer) addAddrs(addrs []string) error {
	if err := s.host.AddAddrs(addrs...); err != nil {
		return err
	}
	for _, node := range nodesOf(addrs) {
		if node != s.self && !slices.Contains(s.given, node) {
			s.given = append(s.given, node)
		}
	}
	return nil
}

// nodesOf returns the nodes that addresses end in.
func nodesOf(addrs []string) (nodes []sign.PublicKey) {
	for _, addr := range addrs {
		addr = strings.TrimRight(addr, "/")
		if node, err := p2p.ParsePeer(addr[strings.LastIndex(addr, "/")+1:]); err == nil && !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}
