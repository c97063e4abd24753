package seat

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// Poller asks the other seats directly for their votes. Gossip drops some, and a node that
// was down has missed them all.
type Poller struct {
	client    *quorum.Client
	views     *Views
	instances *Instances
	shares    *Shares
	tasks     *task.Group
}

// loop asks for the votes that dispersals in progress are waiting for, and expires instances.
func (p *Poller) loop(ctx context.Context) {
	for table := p.instances.table; table.filled.Wait(ctx, wake.Forever); {
		for busy := true; busy && wake.Sleep(ctx, minPoll/2); {
			instances := table.lingering()
			busy = len(instances) > 0
			if due := slices.DeleteFunc(instances, func(e *instance) bool { return !p.claimIfDue(e) }); len(due) > 0 {
				p.tasks.Go(func(ctx context.Context) {
					p.settle(ctx, due)
					unclaim(due)
				})
			}
		}
	}
}

func (p *Poller) claimIfDue(e *instance) (due bool) {
	e.step(func() {
		if e.ended() {
			p.instances.table.expire(e, endedInstanceLife)
			return
		}
		p.instances.table.expire(e, instanceLife)
		// A few votes, which liars could have cast, are no reason to ask around.
		if due = !e.polling && time.Now().After(e.pollAt) && (e.header != nil || e.seat.Confirmed()); due {
			e.pollWait = wake.Doubled(e.pollWait, minPoll, maxPoll)
			e.polling, e.pollAt = true, time.Now().Add(e.pollWait)
		}
	})
	return due
}

func unclaim(instances []*instance) {
	for _, e := range instances {
		e.step(func() {
			e.polling = false
			e.notify()
		})
	}
}

// denials holds, for each instance, the seats that have said that they are not ready.
type denials map[*instance]avid.Seats

func (d denials) add(e *instance, seat int) {
	seats := d[e]
	seats.Add(seat)
	d[e] = seats
}

// settle asks the seats for their votes on some instances, and what the confirmed ones are
// about. It returns once what follows from that is on the disk.
func (p *Poller) settle(ctx context.Context, instances []*instance) denials {
	denied := p.poll(ctx, instances)
	p.describeConfirmed(ctx, instances)
	return denied
}

func (p *Poller) describeConfirmed(ctx context.Context, instances []*instance) {
	var group errgroup.Group
	group.SetLimit(smallParallel)
	for _, e := range instances {
		var voters avid.Seats
		e.step(func() {
			if e.header == nil && e.seat.Confirmed() {
				voters = e.seat.Voters()
			}
		})
		if voters.Len() > 0 {
			group.Go(func() error { p.describe(ctx, e, voters); return nil })
		}
	}
	_ = group.Wait() // an instance that stays unsettled is tried again
	for _, e := range instances {
		_ = e.await(ctx, func() bool { return e.writing == 0 }) // its callers look at e.err
	}
}

// question asks one seat about one instance.
type question struct {
	instance *instance
	seat     int
}

// addressee is a node, as a seat of one generation.
type addressee struct {
	node       sign.PublicKey
	generation swarm.GenerationID
}

func unheard(e *instance) (seats avid.Seats) {
	e.step(func() { seats = e.seat.Unheard() })
	return seats
}

// poll returns once every instance has heard enough, or every seat that is not
// lagging has answered. Later answers still count.
func (p *Poller) poll(ctx context.Context, instances []*instance) denials {
	v := p.views.Current()
	questions, faults := map[addressee][]question{}, v.Newest().Thresholds().Faults
	for _, e := range instances {
		gen := v.GenerationOf(e.place.Group)
		for seat := range unheard(e).Each() {
			if seat < gen.Seats { // or it has just been retired
				to := addressee{v.Group(e.place.Group).Seats[seat], gen.ID}
				questions[to] = append(questions[to], question{e, seat})
			}
		}
	}
	var mu sync.Mutex
	denied := denials{}
	answered := make(chan struct{}, len(questions))
	expected := 0
	for to, asked := range questions {
		known := p.client.Peers.Of(to.node)
		if known.Lagging && known.Probing {
			continue // calls would only pile up
		}
		if !known.Lagging {
			expected++
		}
		p.tasks.Go(func(ctx context.Context) {
			notReady := p.askVotes(ctx, to.node, asked)
			mu.Lock()
			defer mu.Unlock()
			for _, q := range notReady {
				denied.add(q.instance, q.seat)
			}
			if !known.Lagging {
				answered <- struct{}{}
			}
		})
	}
	var patience <-chan time.Time
	for ; expected > 0 && slices.ContainsFunc(instances, func(e *instance) bool { return unheard(e).Len() > 0 }); expected-- {
		// The last few may be liars that answer as slowly as they can.
		if patience == nil && expected <= faults {
			patience = time.After(quorum.CallTimeout)
		}
		select {
		case <-answered:
		case <-patience:
			expected = 0
		case <-ctx.Done():
			expected = 0
		case <-p.tasks.Context().Done():
			expected = 0
		}
	}
	mu.Lock()
	defer mu.Unlock()
	return maps.Clone(denied)
}

// askVotes feeds one peer's votes to the instances, and returns the questions to
// which it answered that it is not ready.
func (p *Poller) askVotes(ctx context.Context, peer sign.PublicKey, questions []question) (notReady []question) {
	for batch := range slices.Chunk(questions, wire.MaxBatch) {
		ids := make([]avid.Instance, len(batch))
		for i, q := range batch {
			ids[i] = q.instance.id
		}
		votes, err := p.VotesOf(ctx, peer, batch[0].instance.place.Group, ids)
		if err != nil {
			return notReady
		}
		var invalid []question
		for i, q := range batch {
			p.instances.uponVotes(q.instance, q.seat, votes[i], &p.instances.ByStatus)
			if !votes[i].Has(avid.VoteReady) {
				notReady = append(notReady, q)
			}
			if votes[i].Has(avid.VoteInvalid) {
				invalid = append(invalid, q)
			}
		}
		if len(invalid) > 0 { // apart from the poll, which a seat could hold up with a proof that never comes
			p.tasks.Go(func(ctx context.Context) {
				for _, q := range invalid {
					if p.shares.FetchFraud(ctx, peer, q.seat, q.instance.place.Group, q.instance.id.CID) != nil {
						return
					}
				}
			})
		}
	}
	return notReady
}

// VotesOf asks a node for its votes on at most wire.MaxBatch instances, all of g's generation.
func (p *Poller) VotesOf(ctx context.Context, peer sign.PublicKey, g swarm.GroupID, ids []avid.Instance) ([]avid.Votes, error) {
	gen := p.client.Members.Current().GenerationOf(g)
	reply, err := quorum.Ask(ctx, p.client, method.Status, peer, wire.Status{Instances: ids, Generation: gen.ID})
	if err == nil && len(reply.Votes) != len(ids) {
		err = p.client.Caught(peer, errors.New("a status reply of the wrong length"))
	}
	return reply.Votes, err
}

// describe gets an instance's header and grant from one of the seats that voted.
func (p *Poller) describe(ctx context.Context, e *instance, voters avid.Seats) {
	v := p.views.Current()
	seats := v.Group(e.place.Group).Seats
	if len(seats) == 0 {
		return
	}
	for _, seat := range p.client.Order(seats, int(e.id.Pin[0])+int(e.id.CID[31])) {
		if !voters.Has(seat) {
			continue
		}
		reply, err := quorum.Ask(ctx, p.client, method.Describe, seats[seat], wire.Describe{Instance: e.id, Generation: v.GenerationOf(e.place.Group).ID})
		if err != nil {
			continue
		}
		header, grant, err := verifyInstance(v.Descriptor, len(seats), reply.Header, reply.Grant)
		if err == nil && header.CID() == e.id.CID && record.PinOf(grant) == e.id.Pin {
			p.instances.learn(e, header, grant)
			return
		}
		_ = p.client.Caught(seats[seat], errors.Join(errors.New("the wrong header or grant"), err))
	}
}
