package swarmsim

import (
	"time"

	"github.com/avidp2p/avidp2p/internal/testing/memkv"
)

// diskMishap is an actor that troubles the disks.
type diskMishap struct{ *actor }

func (a diskMishap) spoilDisk(kind string, faults memkv.Faults) {
	set := func(faults memkv.Faults) func(*machine) {
		return func(m *machine) {
			m.badDisk = faults != memkv.Faults{}
			m.disk.SetFaults(faults)
		}
	}
	a.start(working, (*actor).statusLater)
	a.afflict(kind, func(m *machine) bool { return !m.badDisk }, set(faults), set(memkv.Faults{}))
}

func (a diskMishap) fullDisk() { a.spoilDisk("full disk", memkv.Faults{Full: true}) }

func (a diskMishap) failingDisk() {
	a.spoilDisk("failing disk", pick(a.rand, []memkv.Faults{
		{Reads: true, Writes: true}, {Writes: true}, {Syncs: true}, {Syncs: true, Lands: true},
	}))
}

// replaceDisk switches a machine off, and gives its disk other contents.
func (a diskMishap) replaceDisk(m *machine, with *memkv.Disk) {
	m.switchOff()
	m.disk.RollBack(with)
	a.lose(m, false)
	m.loss.hidden = false
	a.ledger.orphan(m)
}

func (a diskMishap) wipe() {
	again := a.chance(0.2)
	if m := a.strike("wipe", func(m *machine) bool { return a.affords(m) && (again || m.loss == nil) }, func(m *machine) { a.replaceDisk(m, memkv.New(0)) }); m != nil {
		if a.has("crash") && a.chance(0.4) { // one failure often brings on another
			a.start(passing, as(mishap.crashForLong))
			a.start(working, (*actor).statusLater)
		}
		pause(a.storm, a.upTo(2*time.Second))
		a.alter(m.switchOn)
	}
}

// deleteData empties a disk under a node that is running.
func (a diskMishap) deleteData() {
	a.strike("deleted data", func(m *machine) bool { return a.affords(m) && !m.hidesDamage() }, func(m *machine) {
		m.disk.Wipe()
		a.lose(m, false)
		a.ledger.orphan(m)
	})
}

// rollBack restores a machine's disk from a backup.
func (a diskMishap) rollBack() {
	var chosen *machine
	var backup *memkv.Disk
	a.locked(func() {
		chosen = a.anyMachine(func(m *machine) bool { return inUse(m) && !m.hidesDamage() })
		backup = chosen.disk.Copy()
	})
	if !pause(a.storm, a.upTo(a.Storm/3)) {
		return
	}
	if a.strike("rollback", func(m *machine) bool { return m == chosen && a.affords(m) }, func(m *machine) { a.replaceDisk(m, backup) }) != nil {
		a.alter(chosen.switchOn)
	}
}

// die destroys a machine. The admin removes it, or else it gets a new disk in the end.
func (a diskMishap) die() {
	m := a.strike("death", func(m *machine) bool { return a.affords(m) && removable(m) && m.index != adminMachine },
		func(m *machine) { m.dead = true; a.replaceDisk(m, memkv.New(0)) })
	if m == nil {
		return
	}
	for pause(a.storm, a.upTo(8*time.Second)) && operator(a).removeMachine(m) != nil {
	}
	<-a.faults.Done()
	a.alter(func() { m.dead = false; m.switchOn() })
}

// lineKey starts the keys under which a store keeps the lines of its shares.
const lineKey = "l"

// damage flips bytes in some of a machine's shares, or in its index, which costs it the
// whole database. The admin scrubs it some time later.
func (a diskMishap) damage() {
	kind := pick(a.rand, []string{"damage", "damage", "damaged index"})
	lines := func(m *machine) [][]byte { return m.disk.Keys([]byte(lineKey)) }
	m := a.strike(kind, func(m *machine) bool { return a.affords(m) && !m.dead && !m.hidesDamage() && len(lines(m)) > 0 }, func(m *machine) {
		if keys := lines(m); kind == "damage" {
			for _, i := range a.rand.Perm(len(keys))[:1+a.rand.IntN(len(keys))] {
				m.disk.Damage(keys[i])
			}
		} else {
			m.disk.DamageIndex()
		}
		a.lose(m, true)
	})
	if m == nil {
		return
	}
	a.endure()
	for hidden := true; hidden && pause(a.ctx, time.Second); {
		p := m.running()
		scrubbed := p != nil && operator(a).scrub(p) == nil
		a.alter(func() {
			if m.hidesDamage() && scrubbed {
				if m.loss.hidden, m.loss.at = false, a.ledger.now(); kind != "damage" {
					a.ledger.orphan(m)
				}
			} else if m.hidesDamage() && m.retired { // or it could bring the damage back
				a.replaceDisk(m, memkv.New(0))
				m.switchOn()
			}
			hidden = m.hidesDamage()
		})
	}
}
