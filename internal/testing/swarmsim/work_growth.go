package swarmsim

import (
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// grower is an actor that grows the swarm, and aims work and faults at each step of that.
type grower struct{ *actor }

// Beside the stages of a new generation, an epoch can take these steps.
const (
	stepClosed   = "closed"
	stepReopened = "reopened"
	stepRetired  = "retired"
)

// stepBetween names the step that a later epoch has taken, or returns "".
func stepBetween(before, after *swarm.Descriptor) string {
	if before.Newest() != after.Newest() {
		return after.Newest().Stage.String()
	}
	for _, was := range before.Generations() {
		switch now := after.Generation(was.ID); {
		case now.Seats == 0:
			return stepRetired
		case now.Stage == was.Stage:
		case now.Stage == swarm.Closed:
			return stepClosed
		default:
			return stepReopened
		}
	}
	return ""
}

// begin starts what a storm adds in a plan with Growths.
func (a grower) begin(round int) {
	if len(a.Growths) == 0 {
		return
	}
	a.locked(func() {
		if a.growth.due = len(a.Growths); a.Rounds > 1 {
			a.growth.due = min(round+1, len(a.Growths))
		}
	})
	a.start(working, as(grower.stalk))
	a.start(working, as(func(a grower) {
		// Heads and catalogs are slow to start, and should be there to be moved.
		if a.work("head", "s3", "versions"); a.has("lose an upload") {
			a.start(working, as(grower.loseUpload))
		}
		for wait := time.Second/2 + a.upTo(a.Storm/5); a.next() > 0 && pause(a.storm, wait); wait = time.Second {
			_ = a.grow(a.storm) // it is refused until enough nodes are sound
		}
	}))
}

func (a grower) due() (count int) {
	a.locked(func() { count = a.growth.due })
	return count
}

// next returns the seats of the growth that is due, or 0.
func (a grower) next() int {
	if done := int(a.seating().Newest().ID); done < a.due() {
		return a.Growths[done]
	}
	return 0
}

func (a grower) grow(patience context.Context) error {
	seats, d := a.next(), a.seating()
	if d.Level() < swarm.GrowLevel {
		operator(a).upgrade()
	}
	if len(d.Placeable()) < seats {
		operator(a).join()
	}
	return operator(a).command("grow", "the swarm", func(ctx context.Context, s *membership.Service) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(patience, cancel)()
		return second(s.Grow(ctx, seats))
	})
}

// complete follows a storm, once all is calm. Every growth must then end, whatever the clients
// convert must leave the older generations, and those that are empty must go.
func (a grower) complete() {
	if len(a.Growths) == 0 {
		return
	}
	for more := true; more && a.ctx.Err() == nil; {
		a.await("a growth does not end", a.settleTime, (*truth).growing)
		seats := a.next()
		if more = seats > 0 && seats <= len(a.seating().Placeable()); more {
			a.finish(as(func(a grower) { a.insist("a growth", func() error { return a.grow(a.ctx) }) }))
		}
	}
	if a.has("convert") && a.seating().Level() >= swarm.GrowLevel { // with too few nodes left, nobody has upgraded
		converter(a).evacuate()
	}
	a.await("something is kept without a pin", a.settleTime, (*truth).leftover)
	a.await("an empty generation stays", a.settleTime, (*truth).unretired)
	a.await("a move does not end", a.settleTime, a.unmoved)
	a.await("a node does not become ready", a.settleTime, a.unready)
}

// loseUpload begins one before a growth. Its gateway loses its disk at some step of that.
func (a grower) loseUpload() {
	p, before, stage := a.anyProcess(serves), a.seating(), pick(a.rand, []swarm.Stage{swarm.Preparing, swarm.Inheriting, swarm.Opened})
	if p == nil {
		return
	}
	_ = churner(a).pinStripe(p, "slow upload", time.Time{}, func(avid.PinID) {
		if a.watch(p.machine, func(d *swarm.Descriptor) bool { return d.Newest().ID > before.Newest().ID && d.Newest().Stage == stage }) != nil {
			churner(a).loseUploads(p)
		}
	})
}

// watch returns the first epoch of a machine's node that matches, at the instant at which the node
// has it. It returns nil if the storm ends first.
func (a grower) watch(m *machine, matches func(*swarm.Descriptor) bool) *swarm.Descriptor {
	for a.storm.Err() == nil {
		p := m.running()
		if p == nil {
			pause(a.storm, time.Second/8)
			continue
		}
		changed := p.members.Changed()
		if d := p.members.Current(); matches(d) {
			return d
		}
		select {
		case <-changed:
		case <-p.ctx.Done():
		case <-a.storm.Done():
		}
	}
	return nil
}

// stalk acts whenever the admin's node has signed a step, and before any other node knows of it.
func (a grower) stalk() {
	for before := a.seating(); ; {
		d := a.watch(a.machines[adminMachine], func(d *swarm.Descriptor) bool { return d.Epoch() > before.Epoch() })
		if d == nil {
			return
		}
		a.locked(func() { a.epoch() })
		if step := stepBetween(before, d); step != "" {
			a.ambush(step, before, d)
		}
		before = d
	}
}

// stalkRetirement is a few more seconds of storm, for a generation that only the calm has emptied.
func (a grower) stalkRetirement() {
	if len(a.seating().Generations()) == 1 {
		return
	}
	late := *a.actor
	var cancel context.CancelFunc
	late.storm, cancel = context.WithTimeout(a.ctx, 6*time.Second)
	defer cancel()
	grower{&late}.stalk()
}

func (a grower) ambush(step string, before, d *swarm.Descriptor) {
	old := before.Generations()[0]
	ends := step == swarm.Inheriting.String() || step == stepClosed || step == stepRetired // what the old seats may do
	if a.has("miss") && (a.chance(0.3) || ends && a.chance(0.6)) {
		a.start(passing, as(func(a grower) { a.miss(step, before) }))
	}
	if a.has("crash at a step") && a.chance(0.45) {
		a.start(passing, as(func(a grower) { a.crashAt(step, old, before, d) }))
	}
	if a.has("straggle") && step != swarm.Preparing.String() && step != stepReopened && a.chance(0.4) {
		a.start(working, as(func(a grower) { a.straggle(a.anyProcess(serves), old.Seats) }))
	}
	if step == swarm.Inheriting.String() && a.has("convert") && (int(d.Newest().ID) == a.due() || a.chance(0.5)) {
		a.start(working, as(converter.keepConverting))
	}
	if d.Newest().Stage.Growing() {
		a.work("put", "list", "head", "head", "s3", "unpin", "churn", "linger", "wipe", "liar")
	} else {
		a.work("read", "status")
	}
}

// work starts about half of those of the actions that the plan has, within the next few round trips.
func (a grower) work(kinds ...string) {
	all := slices.Concat(actions, lockActions)
	for _, kind := range kinds {
		if act := all[slices.IndexFunc(all, func(act action) bool { return act.name == kind })]; a.has(kind) && a.chance(0.5) {
			a.start(act.role, func(a *actor) {
				if pause(a.storm, a.upTo(a.roundTrips(6))) {
					act.run(a)
				}
			})
		}
	}
}

func (a *actor) roundTrips(count int) time.Duration {
	return time.Duration(count) * (2*a.Latency + a.SyncTime)
}

// briefly is endure for a fault after which the storm should see further steps.
func (a grower) briefly() {
	pause(a.storm, a.upTo(pick(a.rand, []time.Duration{time.Second, 3 * time.Second, 3 * time.Second, a.Storm / 2})))
}

// miss keeps epochs from some machines, which go on as before: a gateway with a quorum of its
// seats, all but the admin's, or any few.
func (a grower) miss(step string, before *swarm.Descriptor) {
	gateway := a.machines[pick(a.rand, []int{firstGateway, secondGateway})]
	gen := before.Active()
	if step == stepClosed || step == stepRetired {
		gen = before.Generations()[0]
	}
	home := before.Group(gen.GroupOf(gateway.writer)).Seats
	deaf := slices.DeleteFunc(slices.Clone(a.machines[adminMachine+1:]), pick(a.rand, []func(*machine) bool{
		func(m *machine) bool { return m != gateway && !slices.Contains(home, m.self) },
		func(m *machine) bool { return m != gateway && !slices.Contains(home, m.self) },
		func(m *machine) bool { return m != gateway },
		func(*machine) bool { return false },
		func(*machine) bool { return a.chance(0.6) },
	}))
	deafen := func(by int, note string) {
		a.alter(func() {
			for _, m := range deaf {
				m.hampered += by
				m.note("%s: it misses epochs", note)
				a.fabric.change(func() { a.fabric.deaf[m.index] += by })
			}
		})
	}
	a.reached("missed: " + step)
	deafen(1, "FAULT")
	// The gateway writes once the others have had time to act on the step.
	pause(a.storm, a.roundTrips(2)+a.upTo(a.roundTrips(6)+time.Second/2))
	if before.Newest().Stage.Growing() {
		a.start(working, as(func(a user) {
			a.putContent(gateway.running(), "put in ignorance", a.newContent(), time.Time{}, client{})
		}))
	} else {
		a.start(working, as(func(a grower) { a.straggle(gateway.running(), before.Generations()[0].Seats) }))
	}
	pause(a.storm, a.roundTrips(8))
	a.briefly()
	deafen(-1, "fault ends")
}

// crashAt crashes one of those who have a part in a step: as it is signed, as that machine learns of
// it, or at one of its next writes.
func (a grower) crashAt(step string, old swarm.Generation, before, d *swarm.Descriptor) {
	seatedIn := func(d *swarm.Descriptor, gen swarm.Generation) func(*machine) bool {
		return func(m *machine) bool { return slices.Contains(d.Group(gen.GroupOf(m.writer)).Seats, m.self) }
	}
	part := pick(a.rand, []string{"the admin", "an old seat", "a new seat", "a gateway"})
	plays := map[string]func(*machine) bool{
		"the admin": func(m *machine) bool { return m.index == adminMachine }, "a gateway": isGateway,
		"an old seat": seatedIn(before, old), "a new seat": seatedIn(d, d.Newest()),
	}[part]
	var victim *machine
	a.locked(func() { victim = a.anyMachine(func(m *machine) bool { return m.process != nil && plays(m) }) })
	if victim == nil || a.chance(0.7) && a.watch(victim, func(known *swarm.Descriptor) bool { return known.Epoch() >= d.Epoch() }) == nil {
		return
	}
	a.reached("crash: " + part + " at " + step)
	isVictim := func(m *machine) bool { return m == victim }
	switch a.rand.IntN(3) {
	case 0:
		mishap(a).crashAtWriteOf(isVictim, a.briefly)
		return
	case 1:
		pause(a.storm, a.upTo(a.roundTrips(4)))
	}
	if a.strike("crash at a step", isVictim, (*machine).switchOff) != nil {
		a.briefly()
		a.alter(victim.switchOn)
	}
}

// straggle is an upload that chose its code before the growth, and only now sends its first stripe.
// Its pin goes again after a while, so that the generation can be retired.
func (a grower) straggle(p *process, seats int) {
	if p == nil {
		return
	}
	var id avid.PinID
	pause(a.storm, a.upTo(a.roundTrips(1)))
	if churner(a).pinStripeOn(seats, p, "straggler", time.Time{}, func(begun avid.PinID) { id = begun }) == nil {
		pause(a.storm, a.upTo(4*time.Second))
		_ = a.request(p, "unpin", short(id), client{unpins: true}, func(ctx context.Context) error { return p.store.Unpin(ctx, id) })
	}
}
