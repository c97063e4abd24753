package swarmsim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
)

// A Disaster ends a run with more than t disks lost at once. The usual checks rest until the
// operators have done what they can.
type Disaster int

const (
	// Salvaged sets databases aside, and salvages them.
	Salvaged Disaster = iota + 1
	// WrittenOff wipes disks, and gives up on what that costs.
	WrittenOff
)

// rescuer is the actor who deals with one.
type rescuer struct{ *actor }

func (w *world) disaster() {
	calm, end := context.WithCancel(w.ctx)
	end()
	a := rescuer{&actor{w, w.rand, calm, calm}}
	w.history.note("director", "a disaster strikes")
	if w.Disaster == Salvaged {
		a.salvage()
	} else {
		a.writeOff()
	}
}

// victims returns some of the holders of the first group.
func (a rescuer) victims(count int) (chosen []*machine) {
	a.locked(func() {
		seats := a.epoch().Group(0).Seats
		for _, i := range a.rand.Perm(len(seats))[:count] {
			chosen = append(chosen, a.machines[slices.IndexFunc(a.machines, func(m *machine) bool { return m.self == seats[i] })])
		}
	})
	return chosen
}

// until is await without the checks.
func (a rescuer) until(kind string, pending func() string) {
	var limit int
	a.locked(func() { limit = int(a.settleTime().Seconds()) })
	left := pending()
	for ; left != "" && limit > 0 && pause(a.ctx, time.Second); limit-- {
		left = pending()
	}
	if left != "" {
		a.locked(func() { a.fail(kind, "%s", left) })
	}
}

// members returns the first thing that a check has against a member's report.
func (a rescuer) members(check func(health.Report) bool) func() string {
	return func() (complaint string) {
		a.gatherReports()
		a.locked(func() {
			for _, m := range a.machines {
				if r := a.reports[m.index]; !m.retired && (r.Epoch == 0 || !check(r)) {
					complaint = fmt.Sprintf("%s reports %+v", m.name, r)
				}
			}
		})
		return complaint
	}
}

// salvage also tries a backup from before the last unpins, which must bring nothing back.
func (a rescuer) salvage() {
	victims := a.victims(avid.ThresholdsOf(a.Seats).OneHonest + a.rand.IntN(avid.ThresholdsOf(a.Seats).Quorum))
	backup, wrecks := victims[0].disk.Copy(), map[*machine]*memkv.Disk{}
	a.finish(as(user.unpin))
	a.await("a seat does not catch up", a.catchUpTime, (*truth).lagging)
	var byAdmin bool
	a.alter(func() {
		byAdmin = a.epoch().Level() >= rules.RescueLevel && a.chance(0.5)
		for _, m := range victims {
			wrecks[m] = m.disk.Copy()
			m.disk.DamageIndex()
			m.crash()
			a.lose(m, false)
			a.ledger.orphan(m)
		}
	})
	a.until("a node does not start", a.members(func(health.Report) bool { return true }))
	pause(a.ctx, a.upTo(3*a.Idle))
	for i, m := range append(victims, victims[0]) {
		wreck := wrecks[m]
		if i == len(victims) {
			wreck = backup
		}
		if byAdmin {
			m = a.machines[adminMachine]
		}
		a.insist("salvage", func() error {
			p := m.running()
			if p == nil {
				return errDied
			}
			result, err := p.node.Rescuer.SalvageFrom(p.ctx, wreck)
			if p.note("salvage gives %+v: %s", result, outcome(err)); err == nil && result.Failed > 0 {
				err = fault.Unavailable.Errorf("%s", result.Problem)
			}
			if result.Given > 0 {
				a.reached(fmt.Sprint("work: salvage, by the admin: ", byAdmin))
			}
			return err
		})
		pause(a.ctx, a.upTo(a.Idle/4))
	}
	a.await("a node does not become ready", a.settleTime, a.unready)
	a.await("a seat does not catch up", a.catchUpTime, (*truth).lagging)
	user(a).audit()
	a.await("something is kept without a pin", a.settleTime, (*truth).leftover)
}

// writeOff leaves t+1 seats that know each stripe, so the nodes must name all that is lost.
func (a rescuer) writeOff() {
	admin, stored := a.machines[adminMachine], map[string]bool{}
	a.insist("an admin's command", func() error { return second(admin.running().members.Upgrade(a.ctx)) })
	victims := a.victims(avid.ThresholdsOf(a.Seats).OneHonest)
	a.alter(func() {
		for _, m := range victims {
			diskMishap(a).replaceDisk(m, memkv.New(0))
			m.switchOn()
		}
	})
	a.until("a node does not start", a.members(func(health.Report) bool { return true }))
	var lost []string
	a.locked(func() {
		t := a.truth()
		defer t.close()
		for _, p := range a.ledger.bindingPromises() {
			for _, s := range p.pin.stored {
				if have, need := t.rows(s); have < need {
					lost = append(lost, s.cid.String())
				} else {
					stored[s.cid.String()] = true
				}
			}
		}
	})
	r := admin.running().node.Rescuer
	a.until("a lost stripe is not listed", func() string {
		listed, err := r.Lost(a.ctx)
		for _, cid := range lost {
			if !slices.ContainsFunc(listed.Stripes, func(s api.LostStripe) bool { return s.CID == cid }) {
				return fmt.Sprint(cid, " is missing: ", err)
			}
		}
		return ""
	})
	if _, err := a.machines[firstGateway].running().node.Rescuer.WriteOff(a.ctx, api.WriteOffRequest{All: true}); !fault.Forbidden.Is(err) {
		a.locked(func() { a.fail("another node than the admin's writes off", "%v", err) })
	}
	ready := a.members(func(r health.Report) bool { return r.State == api.Ready })
	a.until("a write-off does not make the nodes ready", func() string {
		for _, request := range []api.WriteOffRequest{{All: true}, {CIDs: slices.Sorted(maps.Keys(stored))}} {
			result, _ := r.WriteOff(a.ctx, request) // the reports tell
			for _, cid := range result.CIDs {
				if a.reached("work: write off"); stored[cid] {
					a.locked(func() { a.fail("a stripe that can be read is written off", "%s", cid) })
				}
			}
		}
		return ready()
	})
	// Nor does a blank node learn of them again.
	a.alter(func() { diskMishap(a).replaceDisk(victims[0], memkv.New(0)); victims[0].switchOn() })
	a.until("a write-off does not last", ready)
}
