package swarmsim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/avidp2p/avidp2p/internal/stripe"
)

const (
	// The checker looks at the disks this often during a storm.
	inspectEvery = 6 * time.Second
	// Every request gives up by itself, well within this time.
	requestTime = 10 * time.Minute
)

// role says what an actor does, and so how long it may last.
type role int

const (
	working role = iota // ends by itself
	passing             // a fault that ends with the storm
	lasting             // a fault that counts among the t, and ends with the round
	roles
)

// round is a storm of work and faults. The swarm must then catch up while t faults
// remain, and come to rest once they are gone too.
func (w *world) round(number int) {
	faults, endFaults := context.WithCancel(w.ctx)
	defer endFaults()
	storm, endStorm := context.WithTimeout(faults, w.Storm)
	defer endStorm()
	director := &actor{w, w.rand, storm, faults}

	w.history.note("director", "a storm begins")
	grower{director}.begin(number)
	director.direct()

	w.history.note("director", "the storm ends, and up to t faults remain")
	mishap{director}.spendBudget()
	w.await("a request never ends", func() time.Duration { return requestTime }, w.awaiting(working, passing))
	w.await("a seat does not catch up", w.catchUpTime, (*truth).lagging)
	user{director}.audit()
	director.finish(as(archivist.auditUnderFaults))

	w.history.note("director", "all faults end")
	endFaults()
	mending, mended := context.WithCancel(w.ctx)
	defer mended()
	admin := operator{&actor{w, rand.New(rand.NewPCG(w.Seed, 4)), storm, faults}}
	w.running.Go(func() { admin.pardon(mending) })
	w.await("a request never ends", func() time.Duration { return requestTime }, w.awaiting(lasting))
	w.await("a move does not end", w.settleTime, w.unmoved)
	w.await("a node does not become ready", w.settleTime, w.unreadyButForJunk)
	operator{director}.tidyUp()
	w.await("a node does not become ready", w.settleTime, w.unready)
	grower{director}.complete()
	w.await("a seat does not catch up", w.catchUpTime, (*truth).lagging)
	user{director}.audit()
	director.finish(as(archivist.audit))
	w.await("something is kept without a pin", w.settleTime, (*truth).leftover)
	w.await("history costs more than it must", w.settleTime, (*truth).unmerged)
	w.inspect((*truth).checkQuotas)
}

// direct starts actions at random moments, until the storm ends.
func (a *actor) direct() {
	urn := a.urn()
	for range a.Groups { // so that early faults have something to lose
		a.start(working, as(user.put))
	}
	if a.has("thief") {
		a.start(working, (*actor).steal)
	}
	for inspected := time.Now(); pause(a.storm, time.Duration(a.rand.ExpFloat64()*float64(a.Pace))); {
		var waiting bool // to spend a fault again
		a.locked(func() { waiting = a.count(func(m *machine) bool { return m.loss != nil }) > 0 })
		if since := time.Since(inspected); since >= inspectEvery || waiting && since >= inspectEvery/4 {
			a.inspect(func(*truth) {})
			inspected = time.Now()
		}
		act := pick(a.rand, urn)
		a.start(act.role, act.run)
	}
}

func (w *world) awaiting(wanted ...role) func(*truth) string {
	return func(*truth) string {
		for _, r := range wanted {
			if w.busy[r] > 0 {
				return fmt.Sprint(w.busy[r], " have not returned")
			}
		}
		return ""
	}
}

// finish runs a script that must end, while the checker goes on looking.
func (a *actor) finish(script func(*actor)) {
	a.start(working, script)
	a.await("a request never ends", func() time.Duration { return requestTime }, a.awaiting(working))
}

// rest lets the idle time after a round pass.
func (w *world) rest() {
	for range 4 {
		if w.Rest > 0 && pause(w.ctx, w.Rest/4) {
			w.inspect(func(*truth) {})
		}
	}
	if w.Rest > stripe.DraftLife+draftSlack && w.has("again") {
		w.await("an abandoned upload is not freed", w.settleTime, (*truth).leftover)
	}
}
