package membership

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// offerBook holds the offers that the admin's node has received. They live only in
// memory: a node repeats its offer until it is admitted.
type offerBook struct {
	*env
	epochs *epochs

	mu     sync.Mutex
	byNode map[sign.PublicKey]offer
}

var offerMethod = rpc.Method[application, struct{}]{Op: 4, Name: "offer", Access: p2p.Guest, MaxRequest: maxApplicationBytes, MaxReply: 64}

type offer struct {
	applicant
	level int
	seen  time.Time
}

func (b *offerBook) answerOffer(_ context.Context, from sign.PublicKey, a application, _ rpc.Body) (struct{}, *pool.Buffer, error) {
	d := b.epochs.current()
	if !d.Public() || d.AdminNode() != b.self {
		return struct{}{}, nil, fault.Forbidden.Errorf("this node takes no offers")
	}
	if a.Applicant.Node != from || !a.valid(b.id) {
		return struct{}{}, nil, fault.Malformed.Errorf("the offer is malformed or not signed by its keys")
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.byNode[from] = offer{a.Applicant, a.Level, b.now()}
	if len(b.byNode) > maxOffers {
		stalest := slices.MinFunc(slices.Collect(maps.Values(b.byNode)), func(a, b offer) int { return a.seen.Compare(b.seen) })
		delete(b.byNode, stalest.Node)
	}
	// The offer of a node that is too old stays listed, so that the admin hears why too.
	return struct{}{}, nil, checkLevel(d, "the offering node", a.Level)
}

// open drops the offers that are accepted or no longer repeated, and
// returns the rest by name.
func (b *offerBook) open(d *swarm.Descriptor) []offer {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.byNode, func(node sign.PublicKey, o offer) bool {
		m, _ := d.Member(node)
		return stores(m) || b.now().Sub(o.seen) > offerLifetime
	})
	return slices.SortedFunc(maps.Values(b.byNode), func(a, b offer) int {
		return strings.Compare(a.Name+a.Node.String(), b.Name+b.Node.String())
	})
}

func findOffer(open []offer, typed string) (offer, error) {
	if i := slices.IndexFunc(open, func(o offer) bool { return swarm.Matches(o.Node, typed) }); i >= 0 {
		return open[i], nil
	}
	// A name that looks like a peer id is there to be admitted in another's place.
	_, err := p2p.ParsePeer(typed)
	named := slices.DeleteFunc(open, func(o offer) bool { return err == nil || !strings.EqualFold(o.Name, typed) })
	switch len(named) {
	case 0:
		return offer{}, fault.NotFound.Errorf("there is no offer from %.80q: see `avidp2p swarm ls`; a node offers with `avidp2p swarm offer`, or joins with an invite from `avidp2p swarm invite`", typed)
	case 1:
		return named[0], nil
	}
	return offer{}, fault.Conflict.Errorf("%d offers have the name %q: give a peer id from `avidp2p swarm ls`", len(named), typed)
}
