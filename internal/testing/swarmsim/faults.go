package swarmsim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/swarm"
)

// mishap is an actor that troubles the network, the machines and their clocks.
type mishap struct{ *actor }

func inUse(m *machine) bool { return !m.retired }

// strike makes a fault of a machine that matches, and returns it, or nil if none does.
func (a *actor) strike(kind string, matches func(*machine) bool, begin func(*machine)) (m *machine) {
	a.alter(func() {
		if m = a.anyMachine(func(m *machine) bool { return inUse(m) && matches(m) }); m != nil {
			a.reached("fault: " + kind)
			m.note("FAULT: %s", kind)
			begin(m)
		}
	})
	return m
}

// endure lets a fault last for a moment or for long, but not beyond the storm.
func (a *actor) endure() {
	pause(a.storm, a.upTo(pick(a.rand, []time.Duration{time.Second, 8 * time.Second, a.Storm / 2, a.Storm})))
}

// afflict is strike for a passing fault, which it also ends.
func (a *actor) afflict(kind string, matches func(*machine) bool, begin, end func(*machine)) {
	if m := a.strike(kind, matches, begin); m != nil {
		a.endure()
		m.note("fault ends: %s", kind)
		a.alter(func() { end(m) })
	}
}

// roughen makes a passing fault of the whole network. Change adds it for 1, and takes
// it away for -1.
func (a mishap) roughen(kind, what string, change func(by int)) {
	a.reached("fault: " + kind)
	for _, by := range []int{1, -1} {
		a.history.note("network", "%s: %s %s", map[int]string{1: "FAULT", -1: "fault ends"}[by], kind, what)
		a.alter(func() {
			a.rough += by
			a.changeNetwork(func() { change(by) })
		})
		if by > 0 {
			a.endure()
		}
	}
}

func (a mishap) changeNetwork(change func()) {
	a.fabric.change(change)
	time.AfterFunc(a.upTo(keepAlive), a.fabric.dropDeadLinks)
}

func (a mishap) badWeather() {
	chances := []float64{0, 1. / 32, 1. / 4} // exact in binary, so that they add up to 0 again
	added := weather{pick(a.rand, chances), pick(a.rand, chances), pick(a.rand, chances)}
	a.roughen("weather", fmt.Sprintf("%+v", added), func(by int) {
		w, sign := &a.fabric.weather, float64(by)
		w.lost, w.late, w.repeated = w.lost+sign*added.lost, w.late+sign*added.late, w.repeated+sign*added.repeated
	})
}

// partition splits the machines in two, or cuts links at random, some in one direction only.
func (a mishap) partition() {
	var cuts [][2]int
	side, ragged := a.rand.Uint32(), a.chance(0.4)
	for i := range a.Machines {
		for j := range a.Machines {
			if ragged && i != j && a.chance(0.15) || !ragged && side>>i&1 != side>>j&1 {
				cuts = append(cuts, [2]int{i, j})
			}
		}
	}
	what := fmt.Sprintf("by the bits of %0*b", a.Machines, side&(1<<a.Machines-1))
	if ragged {
		what = fmt.Sprint("of the links ", cuts)
	}
	a.roughen("partition", what, func(by int) {
		for _, cut := range cuts {
			a.fabric.cuts[cut[0]][cut[1]] += by
		}
	})
}

func (a mishap) isolate(m *machine, by int) {
	m.hampered += by
	a.changeNetwork(func() {
		for other := range a.Machines {
			if other != m.index {
				a.fabric.cuts[m.index][other] += by
				a.fabric.cuts[other][m.index] += by
			}
		}
	})
}

func (a mishap) unplug() {
	a.afflict("unplug", inUse, func(m *machine) { a.isolate(m, 1) }, func(m *machine) { a.isolate(m, -1) })
}

func (a mishap) slowLine() {
	throttle := func(by, rate int) func(*machine) {
		return func(m *machine) {
			m.hampered += by
			a.fabric.change(func() { a.fabric.lines[m.index] = line{rate: rate} })
		}
	}
	a.afflict("slow line", func(m *machine) bool { return m.hampered == 0 }, throttle(1, 1000<<a.rand.IntN(5)), throttle(-1, 0))
}

func (a mishap) crash() { a.afflict("crash", inUse, (*machine).switchOff, (*machine).switchOn) }

// crashForLong leaves the admin and one gateway up, so that the swarm is used meanwhile.
func (a mishap) crashForLong() {
	if m := a.strike("crash", func(m *machine) bool { return m.process != nil && m.index > firstGateway }, (*machine).switchOff); m != nil {
		pause(a.storm, a.Storm/4+a.upTo(a.Storm/4))
		m.note("fault ends: crash")
		a.alter(m.switchOn)
	}
}

func (a mishap) crashAtWrite() { a.crashAtWriteOf(inUse, a.endure) }

// crashAtWriteOf waits for one of a machine's next commits, and crashes just before or
// just after its sync. A power cut takes every other machine along.
func (a mishap) crashAtWriteOf(matches func(*machine) bool, outage func()) {
	var victims []*machine
	struck, over := make(chan struct{}), false
	nth, afterSync, all := 1+a.rand.IntN(6), a.chance(0.5), a.chance(0.15)
	a.locked(func() {
		m := a.anyMachine(matches)
		m.disk.CrashAt(nth, afterSync, func() {
			a.alter(func() {
				m.note("FAULT: crash at a write (synced: %v, all machines: %v)", afterSync, all)
				if a.reached("fault: crash at a write"); over {
					m.crash()
					return
				}
				if victims = []*machine{m}; all {
					victims = a.machines
					a.reached("fault: power cut")
				}
				for _, victim := range victims {
					victim.switchOff()
				}
				close(struck)
			})
		})
		context.AfterFunc(a.storm, m.disk.Disarm)
	})
	select {
	case <-struck:
		outage()
	case <-a.storm.Done():
	}
	a.alter(func() {
		over = true
		for _, victim := range victims {
			victim.switchOn()
		}
	})
}

// clockOff puts up to t clocks forward or back.
func (a mishap) clockOff() {
	isOff := func(m *machine) bool { return m.skew.Load() != 0 }
	skew := pick(a.rand, []time.Duration{5 * time.Second, time.Minute, 2 * time.Hour}) * time.Duration(1-2*a.rand.IntN(2))
	a.afflict("clock", func(m *machine) bool { return !isOff(m) && a.count(isOff) < a.tolerated() },
		func(m *machine) {
			m.skew.Store(int64(skew))
			m.note("its clock is off by %v", skew)
		}, func(m *machine) { m.skew.Store(0) })
}

// spendBudget takes machines away as the storm ends, so that up to t faults remain.
// Another may restart, and has to catch up without them.
func (a mishap) spendBudget() {
	var gone []*machine
	for a.chance(0.8) {
		a.strike("outage", func(m *machine) bool {
			member, _ := a.epoch().Member(m.self)
			faulty := func(other *machine) bool { return other == m || other.spent() || slices.Contains(gone, other) }
			return member.Role == swarm.RoleStorage && !m.spent() && !slices.Contains(gone, m) && a.withinBudget(faulty, (*machine).roams)
		}, func(m *machine) {
			gone = append(gone, m)
			m.switchOff()
		})
	}
	a.start(passing, func(a *actor) {
		if a.chance(0.85) && pause(a.ctx, a.upTo(3*time.Second)) {
			a.strike("restart", func(m *machine) bool { return m.process != nil }, (*machine).crash)
		}
	})
	a.start(lasting, func(a *actor) {
		<-a.faults.Done()
		for _, m := range gone {
			a.alter(m.switchOn)
		}
	})
}
