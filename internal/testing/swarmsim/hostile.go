package swarmsim

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	maxJunk   = 200
	floodSize = 70
	// recoveryTime is ample for a seat to recover a share that votes have told it of.
	recoveryTime = 5 * time.Second
)

// hostileState is what the hostile writer has left in the swarm, and what may have helped it.
type hostileState struct {
	grants  []record.Grant
	stripes int
	flooded bool
	// losses counts the times that a disk has lost data.
	losses int
	// staleAt is when it last spread acks that were older than such a loss.
	staleAt time.Time
	// helped is set by a fault that a lost disk can add up with to more than t for one of its stripes.
	helped bool
}

// noteLoss records that a disk has lost data. Two kinds of loss help as a liar would. Until it
// finds its damage, a seat votes for shares that it does not have. And a seat whose stale ack
// has just been spread lacks that share, although its own loss was rebuilt and no longer counts.
func (s *hostileState) noteLoss(hidden bool) {
	s.losses++
	s.helped = s.helped || hidden || !s.staleAt.IsZero() && !lasted(s.staleAt, recoveryTime)
}

// hostile is a writer that speaks the protocol itself, with a member's keys.
type hostile struct {
	*actor
	process *process
	swarm   *swarm.Descriptor
	grant   record.Grant
	// target is the generation that it writes to, at whatever stage that is.
	target swarm.Generation
}

// hostileAct makes an action of a hostile writer's script, which gets a pin of its own.
func hostileAct(kind string, script func(hostile)) func(*actor) {
	return func(a *actor) {
		p := a.machines[hostileMachine].running()
		if p == nil {
			return
		}
		d := p.members.Current()
		h := hostile{a, p, d, record.Grant{Node: p.self, Nonce: [16]byte(a.noise(16))}, d.Active()}
		if len(d.Generations()) > 1 {
			h.target = pick(a.rand, d.Generations())
		}
		a.locked(func() { a.hostile.grants = append(a.hostile.grants, h.grant) })
		p.note("HOSTILE: %s, under %s", kind, short(record.PinOf(signed(h, h.grant))))
		a.reached("hostile: " + kind)
		script(h)
	}
}

func signed[B record.Body](h hostile, body B) record.Signed[B] {
	return must(record.Sign(h.process.keys.Writer, h.swarm.ID(), body))
}

// send calls from whichever process the hostile writer's machine now runs.
func send[Req, Resp any](h hostile, m rpc.Method[Req, Resp], to sign.PublicKey, req Req, body ...[]byte) (reply Resp, err error) {
	p := h.process.running()
	if p == nil {
		return reply, errDied
	}
	ctx, cancel := context.WithTimeout(p.ctx, 2*time.Second)
	defer cancel()
	reply, _, err = m.Call(ctx, p.members.Network(), to, req, body...)
	return reply, err
}

// each runs f for all of some things at once.
func each[T any](things []T, f func(T)) {
	var group sync.WaitGroup
	for _, thing := range things {
		group.Go(func() { f(thing) })
	}
	group.Wait()
}

// junk is one of the hostile writer's stripes.
type junk struct {
	*forge.Stripe
	request wire.Disperse
	seats   []sign.PublicKey
	acks    []*avid.Receipt // by seat
}

func (h hostile) someSeats(count int) []int { return h.rand.Perm(h.target.Seats)[:count] }

// disperse makes a stripe, which may be no encoding at all, and gives some seats their shares.
func (h hostile) disperse(flawed bool, to []int) *junk {
	matrix := forge.Encode(must(encoding.Choose(pick(h.rand, classes), h.target.Seats, 2)), h.noise(8+h.rand.IntN(maxJunk-8)))
	if flawed {
		matrix.Spoil(pick(h.rand, forge.Flaws(matrix.Layout)), h.rand.IntN(h.target.Seats))
	}
	return h.disperseMatrix(matrix, to)
}

func (h hostile) disperseMatrix(matrix *forge.Matrix, to []int) *junk {
	j := &junk{Stripe: matrix.Commit(), acks: make([]*avid.Receipt, h.target.Seats)}
	g := h.target.GroupOf(j.CID)
	j.seats = h.swarm.Group(g).Seats
	j.request = wire.Disperse{Route: wire.Route{Group: g, View: h.swarm.Group(g).View}, Grant: signed(h, h.grant).Bytes(), Header: j.Header, Own: new(true)}
	h.locked(func() { h.hostile.stripes++ })
	each(to, func(seat int) {
		reply, _ := send(h, method.Disperse, j.seats[seat], j.request, j.Share(seat)) // a seat that does not ack is late
		j.acks[seat] = reply.Receipt
	})
	h.process.note("  junk %s of group %d goes to seats %v", short(kzgfree.CID(j.CID)), g, to)
	return j
}

// spread shows some seats the acks that it has, but for those of the seats to hide.
func (h hostile) spread(j *junk, to []int, hide ...int) {
	req := wire.Spread{Disperse: j.request}
	var late []int
	for seat, ack := range j.acks {
		if ack == nil || slices.Contains(hide, seat) {
			late = append(late, seat)
		} else {
			req.Acks = append(req.Acks, *ack)
		}
	}
	h.process.note("  junk %s is spread to seats %v, without %v", short(kzgfree.CID(j.CID)), to, late)
	each(to, func(seat int) { _, _ = send(h, method.Spread, j.seats[seat], req, j.Spread(seat, late)) })
}

// stop goes through a dispersal, and gives up at some step.
func (h hostile) stop() {
	j := h.disperse(false, h.someSeats(h.target.Seats-h.rand.IntN(h.target.Thresholds().Faults+2)))
	h.spread(j, h.someSeats(h.rand.IntN(h.target.Seats+1)))
}

// litter leaves stripes that only one seat each has been told to vote for, now or later.
func (h hostile) litter() {
	delay := h.upTo(h.Storm)
	for _, seat := range slices.Repeat(h.someSeats(2+h.rand.IntN(3)), 3) {
		h.start(working, func(a *actor) {
			h := hostile{a, h.process, h.swarm, h.grant, h.target}
			j := h.disperse(false, h.someSeats(h.target.Seats))
			pause(h.storm, delay)
			h.spread(j, []int{seat})
		})
	}
}

// hoard keeps its acks, and spreads them when some of their disks may be gone.
func (h hostile) hoard() {
	var losses int
	h.locked(func() { losses = h.hostile.losses })
	j := h.disperse(false, h.someSeats(h.target.Seats))
	pause(h.storm, h.upTo(4*h.Storm))
	time.Sleep(h.upTo(5 * time.Second))
	h.locked(func() {
		if h.hostile.losses > losses {
			h.hostile.staleAt = time.Now()
		}
	})
	h.spread(j, h.someSeats(h.target.Seats))
}

func (h hostile) forge() {
	h.spread(h.disperse(true, h.someSeats(h.target.Seats)), h.someSeats(h.target.Seats))
}

// equivocate tells each seat another story: of the acks, of the seal and of a head.
func (h hostile) equivocate() {
	j := h.disperse(false, h.someSeats(h.target.Seats))
	g := h.target.GroupOf(h.process.writer)
	route := wire.Route{Group: g, View: h.swarm.Group(g).View}
	for seat, keeper := range h.swarm.Group(g).Seats {
		h.start(working, func(a *actor) {
			h := hostile{a, h.process, h.swarm, h.grant, h.target}
			h.spread(j, []int{seat}, h.someSeats(h.rand.IntN(h.target.Thresholds().Faults+1))...)
			seal := record.Seal{Grant: h.grant, Root: j.CID, Name: h.noise(2), Class: encoding.Standard, Kind: kzgfree.Data}
			head := record.Head{Name: []byte(headName), Term: record.Term{Number: 1}, Sequence: 1, Value: [32]byte(h.noise(32))}
			_, _ = send(h, method.Seal, keeper, wire.Keep{Route: route, Record: signed(h, seal).Bytes()})
			_, _ = send(h, method.Head, keeper, wire.Keep{Route: route, Record: signed(h, head).Bytes()})
			if h.chance(0.1) {
				_, _ = send(h, method.Unpin, keeper, wire.Keep{Record: signed(h, record.Tombstone{Grant: h.grant}).Bytes()})
			}
		})
	}
}

// flood unpins many pins that never were, once in a round. The admin may then take it off the list.
func (h hostile) flood() {
	var again bool
	if h.locked(func() { again, h.hostile.flooded = h.hostile.flooded, true }); again {
		return
	}
	var grants []record.Grant
	for range floodSize {
		grants = append(grants, record.Grant{Node: h.grant.Node, Nonce: [16]byte(h.noise(16))})
	}
	_ = h.unpinAll(grants) // whoever misses them has to catch up
	if h.chance(0.8) {
		operator{h.actor}.ban(h.process.machine)
	}
}

// unpinAll sends tombstones to every member, and returns an error if any was not taken.
func (h hostile) unpinAll(grants []record.Grant) (failure error) {
	var mu sync.Mutex
	each(grants, func(grant record.Grant) {
		tombstone := wire.Keep{Record: signed(h, record.Tombstone{Grant: grant}).Bytes()}
		each(h.swarm.Members(), func(m swarm.Member) {
			if _, err := send(h, method.Unpin, m.Node, tombstone); err != nil {
				mu.Lock()
				defer mu.Unlock()
				failure = err
			}
		})
	})
	return failure
}

func (a *actor) unpinJunk() {
	a.insist("an unpin", func() error {
		h := hostile{actor: a}
		var grants []record.Grant
		a.locked(func() { h.process, h.swarm, grants = a.machines[hostileMachine].process, a.epoch(), a.hostile.grants })
		if h.process == nil {
			return errDied
		}
		return h.unpinAll(grants)
	})
	a.locked(func() { a.hostile = hostileState{} })
}
