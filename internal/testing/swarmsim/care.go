package swarmsim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// bystander is an actor that lets faults happen, gives no command but to invite a node, and
// judges what the swarm does by itself.
type bystander struct{ *actor }

// checkAccusations fails if a node accuses one whose disk and line have always been sound. Being
// off, late or without a share that a hostile writer withheld is no reason.
func (t *truth) checkAccusations() {
	for _, accuser := range t.machines {
		for _, m := range t.machines {
			if !m.blemished && !t.roughened && !accuser.hindered && slices.Contains(t.reports[accuser.index].Accused, m.self) {
				t.fail("an honest seat is accused", "%s says that %s fails audits", accuser.name, m.name)
			}
		}
	}
}

// checkConvictions fails if a status has an honest node failing audits. It needs the lock.
func (w *world) checkConvictions(by *process, status api.Status) {
	for _, m := range w.machines {
		if status.Faults[m.name] != "failing audits" {
			continue
		}
		if w.tally.add("margin: failing audits"); !m.blemished && !w.roughened && w.count(func(m *machine) bool { return m.hindered }) == 0 {
			w.fail("an honest seat is at fault", "%s says that %s fails audits, on the word of %v", by.name, m.name, status.Accusers[m.name])
		}
	}
}

// pardon admits the benched nodes until ctx ends, since a round cannot wait for their probation.
func (a operator) pardon(ctx context.Context) {
	for wait := time.Duration(0); a.has("replace") && pause(ctx, wait); wait = 10 * time.Second {
		p := a.machines[adminMachine].running()
		if p == nil {
			continue
		}
		report, _ := p.members.ReportOf(p.ctx, p.self) // without one, there is nobody to pardon yet
		for _, b := range report.Bench {
			if m, _ := p.members.Current().Member(b.Node); b.Replaced && m.Placeable() {
				a.reached("work: replace")
				_ = a.command("pardon", m.Name, func(ctx context.Context, s *membership.Service) error {
					return second(s.Admit(ctx, api.AdmitRequest{Peer: m.Name}))
				})
			}
		}
	}
}

func (a bystander) insistThat(holds bool, kind, format string, args ...any) {
	if !holds {
		a.locked(func() { a.fail(kind, format, args...) })
	}
}

// idle lets time pass under the checker's eye.
func (a bystander) idle(d time.Duration) {
	for range 2 {
		if pause(a.ctx, d/2) {
			a.gatherReports()
			a.inspect(func(*truth) {})
		}
	}
}

func (a bystander) fill(objects int) {
	for range objects {
		user(a).put()
	}
}

func (a bystander) seatsOf(m *machine) int {
	seats, _ := a.seating().Load()
	return seats[m.self]
}

func (a bystander) health() api.Health {
	if p := a.machines[firstGateway].running(); p != nil {
		return p.node.Health()
	}
	return api.Health{}
}

// victim returns a sound holder of seats that no client uses.
func (a bystander) victim() (m *machine) {
	a.locked(func() {
		seats, _ := a.epoch().Load()
		m = a.anyMachine(func(m *machine) bool { return !serves(m) && m.well() && !m.spent() && seats[m.self] > 0 })
	})
	return m
}

// awaitMargin fails unless the full margin is back in time: by the disks, and by what health says.
func (a bystander) awaitMargin(limit time.Duration) {
	a.await("the margin does not return", func() time.Duration { return limit }, func(t *truth) string {
		for g := range t.GroupIDs() {
			for _, node := range t.Group(g).Seats {
				if d := t.diskOf(node); !d.well() || !t.rebuilt(d, g) || !slices.Contains(t.reports[d.index].Filled, g) {
					return fmt.Sprintf("group %d cannot rely on %s", g, d.name)
				}
			}
			if len(t.Group(g).Learners) > 0 {
				return "the swarm is at " + describe(t.Descriptor)
			}
		}
		return ""
	})
	a.awaitHealth("the margin does not return", a.catchUp(), func(h api.Health) bool { return h.State == api.Healthy })
	a.reached("care: margin returns")
}

func (a bystander) catchUp() (limit time.Duration) {
	a.locked(func() { limit = a.settleTime() })
	return limit
}

func (a bystander) awaitHealth(kind string, limit time.Duration, wanted func(api.Health) bool) {
	began := time.Now()
	for h := a.health(); !wanted(h) && pause(a.ctx, limit/64); h = a.health() {
		a.insistThat(time.Since(began) <= limit, kind, "after %v, health says %q", limit, h.Text)
	}
}

func concerned(kind string, m *machine) func(api.Health) bool {
	return func(h api.Health) bool {
		return slices.ContainsFunc(h.Concerns, func(c api.Concern) bool { return c.Kind == kind && (m == nil || c.Node == m.name) })
	}
}

// holdStill fails if a seat moves, or starts to, while wait runs.
func (a bystander) holdStill(kind string, wait func()) {
	before := a.seating()
	wait()
	after := a.seating()
	for g := range after.GroupIDs() {
		a.insistThat(before.Group(g).View == after.Group(g).View && len(after.Group(g).Learners) == 0, kind, "the swarm has gone from %s to %s", describe(before), describe(after))
	}
}

// kill destroys a machine's disk, and waits until the swarm has replaced it.
func (a bystander) kill(m *machine) {
	m.note("FAULT: its disk dies")
	a.alter(func() { diskMishap(a).replaceDisk(m, memkv.New(0)) })
	a.holdStill("a node is replaced too soon", func() { a.idle(a.ReplaceAfter * 9 / 10) })
	a.insistThat(concerned(api.ConcernDown, m)(a.health()), "health does not tell", "%s is dead, and health says %q", m.name, a.health().Text)
	a.awaitMargin(a.ReplaceAfter/2 + a.catchUp())
	a.reached("care: death")
}

// revive switches a replaced machine on again, and waits until it has seats.
func (a bystander) revive(m *machine) {
	a.alter(m.switchOn)
	a.awaitSeats(m, "a node that has returned is not used")
	a.reached("care: return")
}

func (a bystander) awaitSeats(m *machine, kind string) {
	limit := 4*a.ReplaceAfter + a.catchUp()
	a.await(kind, func() time.Duration { return limit }, func(t *truth) string {
		if seats, _ := t.Load(); seats[m.self] == 0 {
			return m.name + " has no seat"
		}
		return ""
	})
	a.awaitMargin(a.catchUp())
}

// invite brings a blank machine in.
func (a bystander) invite() {
	var m *machine
	a.locked(func() { m = a.anyMachine(func(m *machine) bool { return m.retired }) })
	var invite api.Invite
	a.insist("an invite", func() error {
		return operator(a).command("invite", m.name, func(ctx context.Context, s *membership.Service) (err error) {
			invite, err = s.Invite(ctx, api.InviteRequest{})
			return err
		})
	})
	a.alter(func() {
		m.invite, m.joining, m.retired = invite.Invite, true, false
		m.switched.Send()
	})
	a.awaitSeats(m, "a new node is not used")
	a.alter(func() { m.joining = false })
	a.reached("care: join")
}

// corrupt puts a cheat in front of a machine's handlers.
func (a bystander) corrupt(m *machine, cheat middleman) {
	m.note("FAULT: it cheats")
	a.alter(func() { m.liar = &liar{cheat: cheat} })
}

// fetched returns the stripe that a call asks for a part of.
func fetched(x *exchange) (kzgfree.CID, bool) {
	if x.method.Op != method.Retrieve.Op && x.method.Op != method.Recover.Op {
		return kzgfree.CID{}, false
	}
	return decode[wire.Fetch](x.request).CID, true
}

// dropping is a cheat that cannot give the shares that lacks picks, and says nothing of that.
func dropping(lacks func(kzgfree.CID) bool) middleman {
	return func(_ context.Context, x *exchange, serve func()) {
		if cid, ok := fetched(x); ok && lacks(cid) {
			x.reply = codec.Marshal(wire.FetchReply{Answer: avid.Unknown})
		} else {
			serve()
		}
	}
}

// aTenthOf picks every tenth of the stripes that a machine has now, and a tenth of all later ones.
func (a bystander) aTenthOf(m *machine) func(kzgfree.CID) bool {
	picked := map[kzgfree.CID]bool{}
	a.inspect(func(t *truth) {
		for g := range t.groupsOf(m) {
			for _, cid := range must(t.diskOf(m.self).Stripes(g, nil, everything)) {
				picked[cid] = len(picked)%10 == 0
			}
		}
	})
	return func(cid kzgfree.CID) bool {
		if lacks, old := picked[cid]; old {
			return lacks
		}
		return cid[20]%10 == 0
	}
}

// expose waits until a cheat has been found and replaced.
func (a bystander) expose(m *machine) {
	began := time.Now()
	a.awaitHealth("a seat that drops shares is not found", 12*a.AuditInterval+a.catchUp(), concerned(api.ConcernFailingAudits, m))
	found := time.Since(began)
	a.awaitMargin(2*a.ReplaceAfter + a.catchUp())
	m.note("was found after %v, and replaced after %v", found.Round(time.Second), time.Since(began).Round(time.Second))
	a.reached("care: cheat replaced")
}

// age lets the plan's Span pass. Every few weeks a disk dies, and some of those machines return
// with an empty one. Blank nodes join now and then. Once, a node starts to drop a tenth of its shares.
func (a bystander) age() {
	const week = 7 * 24 * time.Hour
	a.fill(8 * a.Groups)
	began, cheated := time.Now(), false
	var dead []*machine
	for time.Since(began) < a.Span && a.ctx.Err() == nil {
		a.fill(4)
		user(a).unpin()
		a.idle(week + a.upTo(2*week))
		a.awaitMargin(a.catchUp())
		if m := a.victim(); !cheated && len(dead) > 0 {
			a.corrupt(m, dropping(a.aTenthOf(m)))
			a.expose(m)
			// Its owner finds out in the end. Until then it is kept from coming back.
			a.idle(week)
			a.insistThat(a.seatsOf(m) == 0, "a seat that drops shares is used again", "%s has seats after a week", m.name)
			a.alter(func() { m.switchOff(); m.liar = nil })
			cheated = true
		} else {
			a.kill(m)
			dead = append(dead, m)
		}
		user(a).audit()
		a.idle(a.upTo(week))
		var live int
		a.locked(func() { live = a.count((*machine).well) })
		switch {
		case live < a.Founders-2, live < a.Founders && a.chance(0.6):
			a.invite()
		case len(dead) > 0 && a.chance(0.5):
			a.revive(dead[0])
			dead = dead[1:]
		}
	}
	a.readAll()
}

// readAll reads back every put that is still pinned.
func (a bystander) readAll() {
	var promised []*promise
	a.locked(func() { promised = a.ledger.bindingPromises() })
	for _, old := range promised {
		a.insist("a read", func() error { return user(a).readBack(old, (*machine).well) })
		a.reached("care: read back")
	}
}
