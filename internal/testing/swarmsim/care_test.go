package swarmsim

import (
	"context"
	"flag"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var year = flag.Bool("year", false, "let TestUnattended last a simulated year")

func TestUnattended(t *testing.T) {
	const day = 24 * time.Hour
	span := 365 * day
	if !*year && (!inCI() || testing.Short()) {
		t.Skip("needs CI=true or -year")
	} else if !*year {
		span = 30 * day
	}
	var s search
	s.run(t, DrawUnattended(max(*firstSeed, 1), span), *verbose)
	counts := s.tally.Counts()
	for what, least := range map[string]int{"death": int(span / (30 * day)), "cheat replaced": 1, "join": int(span / (90 * day)), "return": int(span / (300 * day)), "read back": 50} {
		if t.Logf("%s: %d", what, counts["care: "+what]); counts["care: "+what] < least && !t.Failed() {
			t.Errorf("%s was reached %d times, and not %d", what, counts["care: "+what], least)
		}
	}
}

// TestCare runs short stories of audits and replacement, on six nodes with four seats.
func TestCare(t *testing.T) {
	for name, story := range map[string]func(bystander){
		"drop":      dropsATenth,
		"refetch":   fetchesWhatItWasAskedFor,
		"outsource": fetchesWhileItIsAsked,
		"slander":   accusesAllAlone,
		"twofaced":  tellsOnlyItsAuditorsOfAFault,
		"return":    returnsAfterManyAudits,
		"late":      rebuildsSlowly,
		"restart":   adminRestarts,
		"cutoff":    adminIsCutOff,
		"flap":      comesAndGoes,
		"forgotten": losesAllButOneDisk,
	} {
		t.Run(name, func(t *testing.T) {
			p := DrawUnattended(max(*firstSeed, 1), 0)
			p.Founders, p.Machines, p.Groups, p.Script = 6, 6, 3, as(story)
			p.AuditInterval, p.ReplaceAfter = 2*time.Minute, 10*time.Minute
			p.Limits.Repair.FollowInterval, p.Limits.Repair.MaxBackoff, p.Limits.Repair.MaxParked = 20*time.Second, 10*time.Second, 15*time.Second
			p.Timing.Idle = 30 * time.Second
			if name == "late" {
				p.RebuildRate = 10
			}
			new(search).run(t, p, *verbose)
		})
	}
}

func dropsATenth(a bystander) {
	a.fill(20)
	m := a.victim()
	a.corrupt(m, dropping(a.aTenthOf(m)))
	a.expose(m)
	a.holdStill("a seat that drops shares is used again", func() { a.idle(a.ReplaceAfter) })
	a.readAll()
}

// It has every share for a while after it was asked for it, so it never misses one twice in a row.
func fetchesWhatItWasAskedFor(a bystander) {
	a.fill(30)
	m := a.victim()
	var asked sync.Map
	a.corrupt(m, dropping(func(cid kzgfree.CID) bool {
		at, known := asked.LoadOrStore(cid, time.Now())
		if known && time.Since(at.(time.Time)) > a.AuditInterval*3/2 {
			asked.Store(cid, time.Now())
			known = false
		}
		return !known
	}))
	a.expose(m)
}

// It answers rightly, once the three other seats have answered it.
func fetchesWhileItIsAsked(a bystander) {
	a.fill(12)
	m := a.victim()
	p := m.running()
	a.corrupt(m, func(ctx context.Context, x *exchange, serve func()) {
		if cid, ok := fetched(x); ok && x.from != m.self {
			d := p.members.Current()
			for seat, node := range d.Group(d.Active().GroupOf(cid)).Seats {
				_, data, _ := method.Recover.Call(ctx, p.members.Network(), node, wire.Fetch{CID: cid, Ask: avid.Ask{Seat: seat, Part: avid.ColumnInfo}})
				data.Release()
			}
		}
		serve()
	})
	a.expose(m)
}

// It has dropped its shares. It tells the admin and the gateway that it is sound, and the other seats that it is rebuilding.
func tellsOnlyItsAuditorsOfAFault(a bystander) {
	a.fill(6)
	m := a.victim()
	drop := dropping(func(kzgfree.CID) bool { return true })
	a.corrupt(m, func(ctx context.Context, x *exchange, serve func()) {
		drop(ctx, x, serve)
		if x.err == nil && x.method.Name == "report" && x.from != a.machines[adminMachine].self && x.from != a.machines[firstGateway].self {
			rewrite(x, func(report *map[string]cbor.RawMessage) { delete(*report, "filled") }, x.method.Op)
		}
	})
	a.awaitHealth("a seat that evades audits is not found", 6*a.AuditInterval, concerned(api.ConcernRebuilding, m))
	a.idle(2 * a.ReplaceAfter)
	a.insistThat(a.seatsOf(m) == 0, "a seat that drops shares is used again", "%s has seats", m.name)
}

// A node that was off for many rounds of audits is soon called sound again.
func returnsAfterManyAudits(a bystander) {
	a.fill(3)
	m := a.victim()
	a.alter(m.switchOff)
	a.idle(4 * a.AuditInterval)
	a.alter(m.switchOn)
	a.awaitHealth("an honest seat is at fault", 2*a.AuditInterval, func(h api.Health) bool { return h.State == api.Healthy })
}

func accusesAllAlone(a bystander) {
	a.fill(3)
	var all []sign.PublicKey
	for _, m := range a.machines {
		all = append(all, m.self, m.self)
	}
	a.corrupt(a.victim(), func(_ context.Context, x *exchange, serve func()) {
		if serve(); x.err == nil && x.method.Name == "report" {
			rewrite(x, func(report *map[string]cbor.RawMessage) {
				(*report)["accused"], (*report)["unheard"] = codec.Marshal(all), codec.Marshal(all)
			}, x.method.Op)
		}
	})
	a.holdStill("an honest seat is at fault", func() { a.idle(2 * a.ReplaceAfter) })
	a.insistThat(a.health().State == api.Healthy, "an honest seat is at fault", "health says %q", a.health().Text)
}

// A node misses many writes, and takes many rounds of audits to fetch them. Pins come and go meanwhile.
func rebuildsSlowly(a bystander) {
	m := a.victim()
	a.idle(a.AuditInterval)
	a.alter(m.switchOff)
	a.fill(24)
	a.alter(m.switchOn)
	for range 6 {
		user(a).unpin()
		a.idle(a.AuditInterval)
	}
	a.insistThat(concerned(api.ConcernRebuilding, m)(a.health()), "health does not tell", "%s should still be rebuilding: %q", m.name, a.health().Text)
	a.insistThat(a.seatsOf(m) > 0, "a node is replaced too soon", "%s was rebuilding", m.name)
}

// The admin's node sees seven tenths of replace_after, is off for long, and sees the rest.
func adminRestarts(a bystander) {
	a.fill(3)
	m, admin := a.victim(), a.machines[adminMachine]
	a.alter(m.switchOff)
	a.holdStill("a node is replaced too soon", func() {
		a.idle(a.ReplaceAfter * 7 / 10)
		a.alter(admin.switchOff)
		a.idle(a.ReplaceAfter)
		a.insistThat(concerned(api.ConcernAdminAbsent, admin)(a.health()), "health does not tell", "the admin is off, and health says %q", a.health().Text)
		a.alter(admin.switchOn)
		a.idle(a.ReplaceAfter * 2 / 10)
	})
	a.awaitMargin(a.ReplaceAfter * 6 / 10)
	a.revive(m)
	a.readAll()
}

// The admin's node first hears nobody, and then everybody but one.
func adminIsCutOff(a bystander) {
	a.fill(3)
	m, admin := a.victim(), a.machines[adminMachine]
	cut := func(by int) {
		mishap(a).changeNetwork(func() {
			a.fabric.cuts[admin.index][m.index] += by
			a.fabric.cuts[m.index][admin.index] += by
		})
	}
	a.holdStill("seats move because the admin is cut off", func() {
		a.alter(func() { mishap(a).isolate(admin, 1) })
		a.idle(2 * a.ReplaceAfter)
		a.alter(func() { cut(1); mishap(a).isolate(admin, -1) })
		a.idle(2 * a.ReplaceAfter)
		a.alter(func() { cut(-1) })
		a.awaitMargin(a.catchUp())
	})
}

func comesAndGoes(a bystander) {
	a.fill(3)
	m := a.victim()
	cycle := func(off, on time.Duration) {
		a.alter(m.switchOff)
		a.idle(off)
		a.alter(m.switchOn)
		a.idle(on)
	}
	a.holdStill("a node that comes and goes moves seats", func() {
		for range 3 {
			cycle(a.ReplaceAfter/2, a.ReplaceAfter/3)
		}
	})
	for range 2 {
		cycle(a.ReplaceAfter*3/2, a.ReplaceAfter/2)
	}
	a.holdStill("a node that comes and goes moves seats", func() {
		for range 2 {
			cycle(a.ReplaceAfter*3/2, a.ReplaceAfter/2)
		}
	})
	a.readAll()
}

// This loses more than t disks, so the checker's promises are off.
func losesAllButOneDisk(a bystander) {
	a.fill(9)
	a.idle(a.AuditInterval)
	survivor := a.victim()
	a.alter(func() {
		a.ledger.promises, a.ledger.pins = nil, nil
		for _, m := range a.machines {
			if m != survivor {
				diskMishap(a).replaceDisk(m, memkv.New(0))
				m.switchOn()
			}
		}
	})
	for _, when := range []string{"", " after a restart"} {
		a.awaitHealth("a lost stripe is not told"+when, 90*time.Second, func(h api.Health) bool {
			return concerned(api.ConcernLostStripes, nil)(h) && h.State == api.Degraded && h.Margin == 0
		})
		a.insistThat(len(survivor.running().node.Status().Unrecoverable) > 0, "a lost stripe is not told", "the survivor's status names none")
		a.alter(survivor.crash)
		a.idle(10 * time.Second)
	}
	a.holdStill("a seat with the last shares moves", func() { a.idle(2 * a.ReplaceAfter) })
	result, err := a.machines[adminMachine].running().node.Rescuer.WriteOff(a.ctx, api.WriteOffRequest{All: true})
	a.insistThat(err == nil && len(result.CIDs) > 0 && len(result.Kept) == 0, "a lost stripe is not listed", "the write-off gives %+v, %v", result, err)
	a.awaitHealth("a write-off does not restore health", time.Minute, func(h api.Health) bool { return h.State == api.Healthy })
}
