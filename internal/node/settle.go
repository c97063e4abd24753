package node

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Gossip drops votes, and a node that was down has missed them all. So a seat
// also asks its peers directly.

// pollLoop asks for the votes that dispersals in progress are waiting for, and
// expires instances.
func (n *Node) pollLoop() {
	for n.table.filled.Wait(n.ctx, wake.Forever) {
		for busy := true; busy && wake.Sleep(n.ctx, minPoll/2); {
			instances := n.table.lingering()
			busy = len(instances) > 0
			if due := slices.DeleteFunc(instances, func(e *instance) bool { return !n.claimIfDue(e) }); len(due) > 0 {
				n.spawn(func() {
					n.settle(n.ctx, due)
					n.unclaim(due)
				})
			}
		}
	}
}

func (n *Node) claimIfDue(e *instance) (due bool) {
	n.step(e, func() {
		if e.ended() {
			n.table.expire(e, endedInstanceLife)
			return
		}
		n.table.expire(e, instanceLife)
		// A few votes, which liars could have cast, are no reason to ask around.
		if due = !e.polling && time.Now().After(e.pollAt) && (e.header != nil || e.seat.Confirmed()); due {
			e.pollWait = doubled(e.pollWait, minPoll, maxPoll)
			e.polling, e.pollAt = true, time.Now().Add(e.pollWait)
		}
	})
	return due
}

func (n *Node) unclaim(instances []*instance) {
	for _, e := range instances {
		n.step(e, func() {
			e.polling = false
			e.notify()
		})
	}
}

// settle asks the seats for their votes on some instances, and what the confirmed
// ones are about. It returns who said of each that they are not ready.
func (n *Node) settle(ctx context.Context, instances []*instance) map[*instance]avid.Seats {
	denials := n.poll(ctx, instances)
	var group errgroup.Group
	group.SetLimit(smallParallel)
	for _, e := range instances {
		var voters avid.Seats
		n.step(e, func() {
			if e.header == nil && e.seat.Confirmed() {
				voters = e.seat.Voters()
			}
		})
		if voters.Len() > 0 {
			group.Go(func() error { n.describe(ctx, e, voters); return nil })
		}
	}
	_ = group.Wait() // an instance that stays unsettled is tried again
	for _, e := range instances {
		_ = e.await(ctx, func() bool { return e.writing == 0 }) // its callers look at e.err
	}
	return denials
}

// question asks one seat about one instance.
type question struct {
	instance *instance
	seat     int
}

// poll returns once every instance has heard enough, or every seat that is not
// doubtful has answered. Later answers still count.
func (n *Node) poll(ctx context.Context, instances []*instance) map[*instance]avid.Seats {
	v := n.current()
	unheard := func(e *instance) (seats avid.Seats) {
		n.step(e, func() { seats = e.seat.Unheard() })
		return seats
	}
	questions := map[sign.PublicKey][]question{}
	for _, e := range instances {
		for seat := range unheard(e).Each() {
			peer := v.Group(e.place.Group).Seats[seat]
			questions[peer] = append(questions[peer], question{e, seat})
		}
	}
	var mu sync.Mutex
	denials := map[*instance]avid.Seats{}
	answered := make(chan struct{}, len(questions))
	expected := 0
	for peer, asked := range questions {
		h := n.peers.of(peer)
		if h.lagging && h.probing {
			continue // calls would only pile up
		}
		if !h.lagging {
			expected++
		}
		n.spawn(func() {
			denied := n.askVotes(n.ctx, peer, asked)
			mu.Lock()
			defer mu.Unlock()
			for _, q := range denied {
				seats := denials[q.instance]
				seats.Add(q.seat)
				denials[q.instance] = seats
			}
			if !h.lagging {
				answered <- struct{}{}
			}
		})
	}
	for ; expected > 0 && slices.ContainsFunc(instances, func(e *instance) bool { return unheard(e).Len() > 0 }); expected-- {
		select {
		case <-answered:
		case <-ctx.Done():
			expected = 0
		case <-n.ctx.Done():
			expected = 0
		}
	}
	mu.Lock()
	defer mu.Unlock()
	return maps.Clone(denials)
}

// askVotes feeds one peer's votes to the instances, and returns the questions to
// which it answered that it is not ready.
func (n *Node) askVotes(ctx context.Context, peer sign.PublicKey, questions []question) (denied []question) {
	for batch := range slices.Chunk(questions, wire.MaxBatch) {
		ids := make([]avid.Instance, len(batch))
		for i, q := range batch {
			ids[i] = q.instance.id
		}
		votes, err := n.votesOf(ctx, peer, ids)
		if err != nil {
			return denied
		}
		for i, q := range batch {
			n.uponVotes(q.instance, q.seat, votes[i], &n.votesByStatus)
			if !votes[i].Has(avid.VoteReady) {
				denied = append(denied, q)
			}
			if votes[i].Has(avid.VoteInvalid) && err == nil {
				err = n.fetchFraud(ctx, peer, q.seat, q.instance.place.Group, q.instance.id.CID)
			}
		}
	}
	return denied
}

func (n *Node) votesOf(ctx context.Context, peer sign.PublicKey, ids []avid.Instance) ([]avid.Votes, error) {
	reply, err := ask(ctx, n, statusMethod, peer, wire.Status{Instances: ids})
	if err == nil && len(reply.Votes) != len(ids) {
		err = n.caught(peer, errors.New("a status reply of the wrong length"))
	}
	return reply.Votes, err
}

// describe gets an instance's header and grant from one of the seats that voted.
func (n *Node) describe(ctx context.Context, e *instance, voters avid.Seats) {
	v := n.current()
	seats := v.Group(e.place.Group).Seats
	for _, seat := range n.order(seats, int(e.id.Pin[0])+int(e.id.CID[31])) {
		if !voters.Has(seat) {
			continue
		}
		reply, err := ask(ctx, n, describeMethod, seats[seat], wire.Describe{Instance: e.id})
		if err != nil {
			continue
		}
		header, grant, err := n.verifyInstance(v, reply.Header, reply.Grant)
		if err == nil && header.CID() == e.id.CID && record.PinOf(grant) == e.id.Pin {
			n.learn(e, header, grant)
			return
		}
		_ = n.caught(seats[seat], errors.Join(errors.New("the wrong header or grant"), err))
	}
}

// confirm settles instances for the node's own background work. It returns those
// that it could neither vote ready nor dismiss, and how many it dismissed.
func (n *Node) confirm(ctx context.Context, ids []avid.Instance) (doubts []avid.Instance, dismissed int) {
	v := n.current()
	var mine, theirs []*instance
	for _, id := range ids {
		p := v.places[v.GroupOf(id.CID)]
		if p == nil {
			continue
		}
		e, err := n.open(p, id, sign.PublicKey{})
		if err != nil {
			if !errors.Is(err, datastore.ErrUnpinned) {
				doubts = append(doubts, id)
			}
			continue
		}
		defer n.table.release(e)
		// Every journal names the same instances, and one round of questions will do.
		e.mu.Lock()
		if e.polling {
			theirs = append(theirs, e)
		} else {
			e.polling, mine = true, append(mine, e)
		}
		e.mu.Unlock()
	}
	denials := n.settle(ctx, mine)
	n.unclaim(mine)
	// Only answers given after the hint can dismiss it, so what another round leaves
	// open needs a round of its own.
	theirs = slices.DeleteFunc(theirs, func(e *instance) (ready bool) {
		_ = e.await(ctx, func() bool { ready = e.seat.Votes().Has(avid.VoteReady); return ready || !e.polling })
		return ready
	})
	maps.Copy(denials, n.settle(ctx, theirs))
	for _, e := range append(mine, theirs...) {
		e.mu.Lock()
		switch {
		case errors.Is(e.err, datastore.ErrUnpinned) || e.err == nil && e.seat.Votes().Has(avid.VoteReady):
		// With this seat, k are not ready, and t+1 of those are honest. If the instance
		// ever ends, they will be ready too, and their journals will say so.
		case e.err == nil && !e.seat.Confirmed() && denials[e].Len()+1 >= avid.ThresholdsOf(v.Seats()).Quorum:
			dismissed++
		default:
			doubts = append(doubts, e.id)
		}
		e.mu.Unlock()
	}
	return doubts, dismissed
}
