package node

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	faults "github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func (v *view) caughtUp() bool {
	for _, p := range v.places {
		if !p.caughtUp() {
			return false
		}
	}
	return v.waiting == 0
}

func (n *Node) state(v *view) string {
	// In this order: what catching up finds is counted as missing before it ends.
	caughtUp := v.caughtUp()
	switch {
	case v.Forming():
		return api.Forming
	case n.store.Totals().Missing > 0:
		return api.Rebuilding
	case !caughtUp:
		return api.Syncing
	}
	return api.Ready
}

// filledGroups returns the groups in which, at some time since it caught up with
// their seating, the node lacked nothing. Under constant writes a learner always
// lacks the latest few.
func (n *Node) filledGroups(v *view) (groups []swarm.GroupID) {
	for g, p := range v.places {
		p.mu.Lock()
		if p.caught && !p.filled {
			missing, err := n.store.Missing(g, nil, 1)
			p.filled = err == nil && len(missing) == 0
		}
		if p.filled {
			groups = append(groups, g)
		}
		p.mu.Unlock()
	}
	slices.Sort(groups)
	return groups
}

func (n *Node) report() faults.Report {
	v, totals := n.current(), n.store.Totals()
	used := totals.ShareBytes + totals.ExtraBytes
	return faults.Report{
		Epoch: v.Epoch(), State: n.state(v), Filled: n.filledGroups(v),
		Capacity: used + n.store.Room(), Used: used, Stripes: totals.Stripes, Missing: totals.Missing,
	}
}

// reach returns the holders of seats that do not answer, and how many more seats
// the weakest group can lose. It first gives those not heard of lately a moment.
func (n *Node) reach(v *view) (unreachable []string, tolerates int) {
	seats, _ := v.Load()
	var probes sync.WaitGroup
	for peer := range seats {
		if h := n.peers.of(peer); peer != n.self && !h.doubtful() && (quietFor(2*followInterval)(h) || !n.host.Connected(peer)) {
			probes.Go(func() { n.probe(n.ctx, peer, 0) })
		}
	}
	waiting, cancel := context.WithTimeout(n.ctx, stallTime/2)
	go func() { probes.Wait(); cancel() }()
	<-waiting.Done()

	away := map[sign.PublicKey]bool{}
	unreachable = []string{}
	for peer := range seats {
		if h := n.peers.of(peer); peer != n.self && (h.down || quietFor(2*followInterval+time.Second)(h) || !n.host.Connected(peer)) {
			away[peer], unreachable = true, append(unreachable, v.Name(peer))
		}
	}
	slices.Sort(unreachable)
	faults := avid.ThresholdsOf(v.Seats()).Faults
	tolerates = faults
	for g := range swarm.GroupID(v.Groups()) {
		left := faults - v.Seats()
		for _, peer := range v.Group(g).Seats {
			if !away[peer] {
				left++
			}
		}
		tolerates = min(tolerates, left)
	}
	return unreachable, tolerates
}

// Ready returns nil if the node can reach enough seats to read and write.
func (n *Node) Ready() error {
	v, err := n.formed()
	if err != nil {
		return err
	}
	if unreachable, tolerates := n.reach(v); tolerates < 0 {
		return fault.Unavailable.Errorf("too few seats can be reached; %s did not answer", fault.List(unreachable))
	}
	return nil
}

// Status describes the node.
func (n *Node) Status() api.Status {
	v := n.current()
	unreachable, tolerates := n.reach(v)
	state, totals := n.state(v), n.store.Totals()
	status := api.Status{
		PeerID: swarm.PeerID(n.self), Name: v.Name(n.self), Swarm: n.swarm.String(), Writer: n.writer().String(),
		Epoch: v.Epoch(), Addresses: n.host.Addrs(), State: state,
		Seats: v.Seats(), Groups: len(v.places), Tolerates: tolerates, Unreachable: unreachable,
		Stripes: totals.Stripes, ShareBytes: totals.ShareBytes, ExtraBytes: totals.ExtraBytes,
		Missing: totals.Missing, Unrecoverable: n.healer.unrecoverable(), Rebuilt: n.healer.rebuilt.Load(),
		FreeBytes: n.store.Room(), LastScrub: n.scrubber.last.Load(),
		Traffic: map[string]api.Traffic{}, Lies: map[string]int64{},
		Votes: map[string]int64{"gossip": n.votesByGossip.Load(), "status": n.votesByStatus.Load()},
	}
	for name, traffic := range n.host.Traffic() {
		status.Traffic[name] = api.Traffic(traffic)
	}
	for _, member := range v.Members() {
		if lies := n.peers.of(member.Node).lies; lies > 0 {
			status.Lies[v.Name(member.Node)] = lies
		}
	}
	return status
}
