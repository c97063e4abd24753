package swarmsim

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// actor is one client, operator, fault or liar at work.
type actor struct {
	*world
	rand *rand.Rand
	// storm and faults end when the passing and the lasting faults must.
	storm, faults context.Context
}

// start runs a script in an actor of its own.
func (a *actor) start(r role, script func(*actor)) {
	next := *a
	next.rand = rand.New(rand.NewPCG(a.rand.Uint64(), 0))
	a.locked(func() { a.busy[r]++ })
	a.running.Go(func() {
		script(&next)
		a.locked(func() { a.busy[r]-- })
	})
}

func pick[T any](r *rand.Rand, among []T) T { return among[r.IntN(len(among))] }

func (a *actor) chance(p float64) bool { return a.rand.Float64() < p }

func (a *actor) upTo(d time.Duration) time.Duration {
	return time.Duration(a.rand.Int64N(int64(d) + 1))
}

// reached counts something that a run is meant to reach.
func (a *actor) reached(kind string) { a.tally.add(kind) }

func (a *actor) noise(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(a.rand.Uint32())
	}
	return data
}

// anyMachine returns one of the machines that match, or nil. It needs the lock.
func (a *actor) anyMachine(matches func(*machine) bool) *machine {
	found := slices.DeleteFunc(slices.Clone(a.machines), func(m *machine) bool { return !matches(m) })
	if len(found) == 0 {
		return nil
	}
	return pick(a.rand, found)
}

// anyProcess returns the running node of one of the machines that match, or nil.
func (a *actor) anyProcess(matches func(*machine) bool) (p *process) {
	a.locked(func() {
		if m := a.anyMachine(func(m *machine) bool { return m.process != nil && matches(m) }); m != nil {
			p = m.process
		}
	})
	return p
}

// request runs a client's request on a node, and counts its outcome. The client may
// leave at any of its steps.
func (a *actor) request(p *process, kind, what string, c client, run func(context.Context) error) error {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	if c.leaveAt == "" && a.has("leave") && a.storm.Err() == nil && a.chance(0.2) {
		c.leaveAt = pick(a.rand, steps)
	}
	after := a.upTo(4*a.Latency + 2*a.SyncTime)
	c.leave = func() {
		if !c.dies {
			a.reached("fault: leave")
			time.AfterFunc(after, cancel)
			return
		}
		time.AfterFunc(after, func() {
			a.strike("crash in a request", func(m *machine) bool { return m.process == p }, (*machine).crash)
		})
	}
	p.note("%s %s begins", kind, what)
	err := p.unlessDead(run(context.WithValue(ctx, clientKey{}, c)))
	p.note("%s %s: %s", kind, what, outcome(err))
	a.score(kind, err)
	return err
}

// score tallies a piece of work by its outcome.
func (a *actor) score(kind string, err error) {
	if err == nil {
		a.reached("work: " + kind)
		return
	}
	a.reached("failed: " + kind)
	if !errors.Is(err, context.Canceled) {
		a.reached("refusal: " + fault.KindOf(err).String())
	}
}

// insist fails the run unless something succeeds within a few tries. One may fail
// because seats have just moved.
func (a *actor) insist(what string, try func() error) {
	err := try()
	for range 4 {
		if err != nil && pause(a.ctx, 5*time.Second) {
			err = try()
		}
	}
	if err != nil {
		a.locked(func() { a.fail(what+" fails with at most t faults", "%v", err) })
	}
}

func (a *actor) moment() (now moment) {
	a.locked(func() { now = a.ledger.now() })
	return now
}

func (a *actor) seating() (d *swarm.Descriptor) {
	a.locked(func() { d = a.epoch() })
	return d
}

// as makes an actor's script from that of one of its parts.
func as[Part ~struct{ *actor }](script func(Part)) func(*actor) {
	return func(a *actor) { script(Part(struct{ *actor }{a})) }
}
