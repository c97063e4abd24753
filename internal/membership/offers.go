package membership

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

var offerMethod = rpc.Method[application, struct{}]{Op: 4, Name: "offer", Access: p2p.Guest, MaxRequest: maxApplicationBytes, MaxReply: 64}

// offers live only in memory: a node repeats its offer until it is admitted.
type offers struct {
	sync.Mutex
	byNode map[sign.PublicKey]offer
}

type offer struct {
	applicant
	seen time.Time
}

// OfferStorage asks the admin of a public swarm to admit this node. The offer is
// repeated, also after a restart, until it is admitted.
func (s *Service) OfferStorage(ctx context.Context) (api.Change, error) {
	d := s.Current()
	if m, _ := d.Member(s.self); stores(m) {
		return api.Change{Epoch: d.Epoch(), Message: "This node stores for the swarm already."}, nil
	}
	if !d.Public() {
		return api.Change{}, fault.Forbidden.Errorf("a private swarm takes no offers: ask its admin for a storage invite, and restart with `avidp2p daemon --join INVITE`")
	}
	if err := durable.Replace(swarmFile(s.home, "offer"), nil); err != nil {
		return api.Change{}, fmt.Errorf("cannot save the offer: %w", err)
	}
	state := "The offer has reached the admin"
	if err := s.sendOffer(ctx, d); err != nil {
		state = "The admin's node did not answer, so this node will keep offering to the admin"
	}
	return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("%s, who accepts it with: avidp2p swarm admit %s", state, swarm.PeerID(s.self))}, nil
}

func (s *Service) sendOffer(ctx context.Context, d *swarm.Descriptor) error {
	ctx, cancel := context.WithTimeout(ctx, s.timing.Call)
	defer cancel()
	_, _, err := offerMethod.Call(ctx, s.host, d.AdminNode(), newApplication(s.Keys(), nil, s.ownAccount()))
	return err
}

func (s *Service) repeatOffer() {
	path := swarmFile(s.home, "offer")
	for {
		changed, d := s.Changed(), s.Current()
		if m, _ := d.Member(s.self); stores(m) {
			_ = os.Remove(path) // there is usually none
		} else if exists(path) {
			if err := s.sendOffer(s.ctx, d); err != nil {
				s.log.Debug("cannot offer storage", "error", err)
			}
		}
		select {
		case <-s.ctx.Done():
			return
		case <-changed:
		case <-time.After(s.timing.Offer):
		}
	}
}

func (s *Service) answerOffer(_ context.Context, from sign.PublicKey, a application, _ rpc.Body) (struct{}, *pool.Buffer, error) {
	if d := s.Current(); !d.Public() || d.AdminNode() != s.self {
		return struct{}{}, nil, fault.Forbidden.Errorf("this node takes no offers")
	}
	if a.Applicant.Node != from || !a.valid(s.id) {
		return struct{}{}, nil, fault.Malformed.Errorf("the offer is malformed or not signed by its keys")
	}
	s.offers.Lock()
	defer s.offers.Unlock()
	s.offers.byNode[from] = offer{a.Applicant, s.now()}
	if len(s.offers.byNode) > maxOffers {
		stalest := slices.MinFunc(slices.Collect(maps.Values(s.offers.byNode)), func(a, b offer) int { return a.seen.Compare(b.seen) })
		delete(s.offers.byNode, stalest.Node)
	}
	return struct{}{}, nil, nil
}

// openOffers drops the offers that are accepted or no longer repeated, and
// returns the rest by name.
func (s *Service) openOffers(d *swarm.Descriptor) []offer {
	s.offers.Lock()
	defer s.offers.Unlock()
	maps.DeleteFunc(s.offers.byNode, func(node sign.PublicKey, o offer) bool {
		m, _ := d.Member(node)
		return stores(m) || s.now().Sub(o.seen) > offerLifetime
	})
	return slices.SortedFunc(maps.Values(s.offers.byNode), func(a, b offer) int {
		return strings.Compare(a.Name+a.Node.String(), b.Name+b.Node.String())
	})
}

// Admit accepts an offer of storage, or calls off the draining of a member.
func (s *Service) Admit(ctx context.Context, req api.AdmitRequest) (api.Change, error) {
	var m swarm.Member
	d, err := s.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		typed := strings.TrimSpace(req.Peer)
		var a applicant
		if known, _ := d.Find(typed); stores(known) {
			a = applicant{Node: known.Node, Writer: known.Writer, Zone: known.Zone}
		} else if o, err := findOffer(s.openOffers(d), typed); err == nil {
			a = o.applicant
		} else {
			return err
		}
		m = enrol(d, r, a, swarm.Ticket{Role: swarm.RoleStorage, Write: req.Write, Quota: req.Quota})
		return nil
	})
	if err != nil {
		return api.Change{}, err
	}
	s.syncWith(ctx, []sign.PublicKey{m.Node}, s.timing.Glance)
	return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("%s is a storage node, and gets its part of the seats (see `avidp2p swarm ls`).", m.Name)}, nil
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
