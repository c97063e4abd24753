package swarmsim

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// churner is an actor that leaves history behind: removed pins, lost uploads and purged writers.
type churner struct{ *actor }

const (
	churnSpace = "churn"
	// The tenant is a writer whose data may be purged, or whose key may be stolen.
	tenantMachine = hostileMachine + 1
)

// pinStripe pins one of a few stripes, which all writers share, and calls midway before it seals.
func (a churner) pinStripe(p *process, kind string, retain time.Time, midway func(avid.PinID)) error {
	return a.pinStripeOn(p.store.Seats(), p, kind, retain, midway)
}

func (a churner) pinStripeOn(seats int, p *process, kind string, retain time.Time, midway func(avid.PinID)) error {
	payload := bytes.Repeat([]byte{byte(a.rand.IntN(4))}, maxObject/2)
	return a.request(p, kind, "", client{}, func(ctx context.Context) error {
		up, err := p.store.Begin(ctx, retain)
		if err != nil {
			return err
		}
		defer up.Abort()
		cid, err := up.Put(ctx, must(encoding.Choose(encoding.Standard, seats, 0)), kzgfree.Data, payload)
		if err != nil {
			return err
		}
		midway(up.ID())
		return second(up.Seal(ctx, stripe.Label{Space: churnSpace, Root: cid, Size: int64(len(payload)), Class: encoding.Standard, Kind: kzgfree.Data}))
	})
}

func (a churner) pinSome(p *process, kind string, count int, retained float64) (made []avid.PinID) {
	for range count {
		var retain time.Time
		if a.chance(retained) {
			retain = user(a).retention()
		}
		var id avid.PinID
		if a.pinStripe(p, kind, retain, func(begun avid.PinID) { id = begun }) != nil {
			break
		}
		made = append(made, id)
	}
	return made
}

// churn makes pins in a row, and removes most of them through any machine of the writer.
func (a churner) churn() {
	p := a.anyProcess(serves)
	if p == nil {
		return
	}
	made := a.pinSome(p, "churn", 3+a.rand.IntN(3), 0.15)
	pause(a.storm, a.upTo(a.Storm/8))
	for _, id := range made {
		through := a.anyProcess(func(m *machine) bool { return m.writer == p.writer })
		if a.chance(0.25) {
			a.reuseNumber(id)
		} else if through != nil {
			_ = a.request(through, "unpin", short(id), client{unpins: true}, func(ctx context.Context) error { return through.store.Unpin(ctx, id) })
		}
	}
}

// grantOf returns a numbered pin's grant, if some disk has a stripe of it.
func (a churner) grantOf(id avid.PinID) (grant record.Grant, found bool) {
	a.locked(func() {
		for _, m := range a.machines {
			if !found {
				d := m.inspect(a.epoch())
				grant = must(d.History().GrantOf(id)).Body()
				found = grant.Number != 0
				_ = d.Close() // it has written nothing
			}
		}
	})
	return grant, found
}

// reuseNumber plays a clone of a gateway, which has given another upload the same number and
// then abandons it.
func (a churner) reuseNumber(id avid.PinID) {
	grant, found := a.grantOf(id)
	p := a.anyProcess(func(m *machine) bool { return m.self == grant.Node })
	if !a.has("clone") || !found || p == nil {
		return
	}
	a.locked(func() { a.ledger.byID[id].twinned = true })
	a.reached("fault: clone")
	p.note("FAULT: a clone unpins another pin with the number of %s", short(id))
	grant.Nonce, grant.RetainUntil = [16]byte(a.noise(16)), 0
	_ = hostile{actor: a.actor, process: p, swarm: p.members.Current()}.unpinAll([]record.Grant{grant})
}

// linger is a slow upload, during which the writer's machines look for lost ones. Its gateway may
// lose its disk, or its place in the swarm.
func (a churner) linger() {
	p := a.anyProcess(serves)
	if p == nil {
		return
	}
	_ = a.pinStripe(p, "slow upload", time.Time{}, func(avid.PinID) {
		switch {
		case a.chance(0.4):
			a.loseUploads(p)
		case a.has("remove") && p.index == secondGateway:
			_ = operator(a).removeMachine(p.machine)
		}
		pause(a.storm, a.upTo(a.Storm/4))
		if other := a.anyProcess(func(m *machine) bool { return m.writer == p.writer }); other != nil {
			_ = a.request(other, "gc", "", client{}, func(ctx context.Context) error {
				result, err := other.node.GC(ctx)
				if result.Elsewhere > 0 {
					a.reached("history: an upload elsewhere")
				}
				return err
			})
		}
	})
}

// loseUploads does nothing once the storm has ended, since the t faults may then be spent.
func (a churner) loseUploads(p *process) {
	affordable := func(m *machine) bool {
		return m == p.machine && a.storm.Err() == nil && a.affords(m) && !m.hidesDamage()
	}
	if a.strike("lost upload", affordable, func(m *machine) { diskMishap(a).replaceDisk(m, memkv.New(0)) }) != nil {
		a.alter(p.switchOn)
	}
}

// forfeit has the tenant pin a few things, and then gives up all of them that are not retained.
func (a churner) forfeit() *process {
	var p *process
	a.locked(func() {
		if d := a.epoch(); d.Level() == swarm.NewestLevel && !d.IsPurged(a.machines[tenantMachine].writer) {
			p = a.machines[tenantMachine].process
		}
	})
	if p == nil || len(a.pinSome(p, "tenant", 3, 0.6)) == 0 {
		return nil
	}
	a.locked(func() { a.ledger.forfeited = p.writer })
	return p
}

func (a churner) purge() {
	if p := a.forfeit(); p != nil {
		operator(a).ban(p.machine)
		_ = operator(a).command("purge", p.name, func(ctx context.Context, s *membership.Service) error {
			return second(s.PurgeWriter(ctx, api.PurgeRequest{Writer: p.writer.String(), Yes: true}))
		})
	}
}

// rob signs, with the tenant's key, a run over a whole series that is dated now, and one that is
// dated years ahead. Liars keep both, and show them again.
func (a churner) rob() {
	p := a.forfeit()
	if p == nil {
		return
	}
	var last avid.PinID
	a.locked(func() {
		for _, made := range a.ledger.pins {
			if made.gateway == p.machine && made.sealed {
				last = made.id
			}
		}
	})
	grant, found := a.grantOf(last)
	if !found {
		return
	}
	a.reached("hostile: rob")
	h := hostile{actor: a.actor, process: p, swarm: p.members.Current()}
	for _, until := range []int64{time.Now().AddDate(10, 0, 0).Unix(), time.Now().Unix()} {
		run := record.Tombstone{Grant: record.Grant{Node: grant.Node, Series: grant.Series, Number: 1, RetainUntil: until}, Last: record.MaxNumber, Issued: until}
		p.note("HOSTILE: a run over the series of %s, up to %v", short(last), time.Unix(until, 0))
		each(h.swarm.Members(), func(m swarm.Member) { _, _ = send(h, method.Unpin, m.Node, wire.Keep{Record: signed(h, run).Bytes()}) })
	}
	_ = user(a).listOn(p, churnSpace)
}

// mislead lies about a writer's history: it offers every tombstone for merging, calls every pin
// sealed and every number used, and claims to remember everything.
func (l *liar) mislead(p *process, x *exchange) bool {
	id := p.members.Current().ID()
	return rewrite(x, func(reply *wire.MergeableReply) {
		req := decode[wire.Mergeable](x.request)
		writer := must(record.Load[record.Pass](id, req.Pass)).Writer()
		reply.Records = slices.DeleteFunc(l.kept(method.Unpin.Op), func(raw []byte) bool { return must(record.Load[record.Tombstone](id, raw)).Writer() != writer })
		req.From[len(req.From)-1]++
		reply.Next = &req.From
	}, method.Mergeable.Op) || rewrite(x, func(reply *wire.UnsealedReply) {
		reply.Sealed = decode[wire.Unsealed](x.request).Pins
	}, method.Unsealed.Op) || rewrite(x, func(reply *wire.NumbersReply) {
		reply.Used = !reply.Used
	}, method.Numbers.Op) || rewrite(x, func(reply *wire.Records) {
		if decode[wire.Seals](x.request).Pin != nil {
			*reply = wire.Records{}
		}
	}, method.Seals.Op)
}
