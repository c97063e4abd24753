package swarmsim

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A lie changes an answer, and reports whether it had a use for that call.
type lie struct {
	name string
	// instead is set if the liar's node does not get to see the request.
	instead bool
	tell    func(*liar, *process, *exchange) bool
}

var lies = []lie{
	{"replay", false, (*liar).showOldRecords},
	{"omit", false, (*liar).omit},
	{"invent", false, (*liar).invent},
	{"misreport", false, (*liar).misreport},
	{"garble", false, (*liar).garble},
	{"mislead", false, (*liar).mislead},
	{"sign unseen", true, (*liar).signUnseen},
	{"stonewall", true, (*liar).stonewall},
}

// liar stands in front of an honest node's handlers. The world's lock guards it.
type liar struct {
	rand  *rand.Rand
	lies  []lie
	often float64
	// cheat, if set, takes the place of the lies.
	cheat middleman
	// shown holds the seals, tombstones and heads that it has been sent.
	shown []exchange
}

// lie corrupts a machine until the faults end. What it then lacks is a loss like any other.
func (a *actor) lie() {
	l := &liar{rand: rand.New(rand.NewPCG(a.rand.Uint64(), 0)), often: pick(a.rand, []float64{0.3, 1})}
	l.lies = slices.DeleteFunc(slices.Clone(lies), func(lie lie) bool { return !a.has(lie.name) })
	m := a.strike("liar", func(m *machine) bool {
		return !serves(m) && m.liar == nil && a.affordsAnywhere(m) && a.faults.Err() == nil
	},
		func(m *machine) { m.liar, a.hostile.helped = l, true })
	if m == nil {
		return
	}
	for a.has("replay") && pause(a.faults, a.upTo(10*time.Second)) {
		a.replay(m, l, 2)
	}
	<-a.faults.Done()
	if a.has("replay") {
		a.replay(m, l, 12)
	}
	a.alter(func() {
		m.liar = nil
		a.lose(m, false)
	})
}

// replay sends some of what a liar was shown to one member each, tombstones first.
func (a *actor) replay(m *machine, l *liar, most int) {
	a.locked(func() {
		p, members := m.process, a.epoch().Members()
		a.rand.Shuffle(len(l.shown), func(i, j int) { l.shown[i], l.shown[j] = l.shown[j], l.shown[i] })
		for _, op := range []uint8{method.Unpin.Op, method.Seal.Op, method.Head.Op} {
			sent := 0
			for _, x := range l.shown {
				if to := pick(a.rand, members).Node; p != nil && x.method.Op == op && sent < most {
					sent++
					a.reached("lie: replay")
					a.running.Go(func() { _, _, _ = p.members.Network().Call(p.ctx, x.method, to, x.request) })
				}
			}
		}
	})
}

func (l *liar) answer(ctx context.Context, p *process, x *exchange, serve func()) {
	tell := func(instead bool) (told bool) {
		p.world.locked(func() {
			for _, lie := range l.lies {
				if !told && lie.instead == instead && l.rand.Float64() < l.often && p.process == p && lie.tell(l, p, x) {
					told = instead || l.rand.IntN(2) == 0
					p.world.tally.add("lie: " + lie.name)
				}
			}
		})
		return told
	}
	if x.from == p.self {
		serve()
		return
	} else if l.cheat != nil {
		l.cheat(ctx, x, serve)
		return
	}
	if op := x.method.Op; op == method.Seal.Op || op == method.Unpin.Op || op == method.Head.Op {
		p.world.locked(func() { l.shown = append(l.shown, *x) })
	}
	if !tell(true) {
		if serve(); x.err == nil {
			tell(false)
		}
	} else if x.reply == nil {
		pause(ctx, keepAlive)
		x.err = errDied
	}
}

// rewrite lets change alter the reply, if the call is of one of the methods.
func rewrite[Reply any](x *exchange, change func(*Reply), ops ...uint8) bool {
	if !slices.Contains(ops, x.method.Op) {
		return false
	}
	reply := decode[Reply](x.reply)
	change(&reply)
	x.reply = codec.Marshal(reply)
	return true
}

// kept returns the records that the liar was shown by one method.
func (l *liar) kept(op uint8) (records [][]byte) {
	for _, x := range l.shown {
		if x.method.Op == op {
			records = append(records, decode[wire.Keep](x.request).Record)
		}
	}
	return records
}

// showOldRecords answers with whatever it was once shown, and would pass verification.
func (l *liar) showOldRecords(p *process, x *exchange) bool {
	id := p.members.Current().ID()
	return rewrite(x, func(reply *wire.Records) {
		asked := decode[wire.Tombstones](x.request).Pins
		reply.Records = slices.DeleteFunc(l.kept(method.Unpin.Op), func(raw []byte) bool {
			return !slices.ContainsFunc(asked, record.EndedBy(must(record.Load[record.Tombstone](id, raw))))
		})
	}, method.Tombstones.Op) || rewrite(x, func(reply *wire.Records) {
		reply.Records = oldSeals(id, decode[wire.Seals](x.request), l.kept(method.Seal.Op))
	}, method.Seals.Op) || rewrite(x, func(reply *wire.Records) {
		asked := must(record.Load[record.Head](id, decode[wire.Keep](x.request).Record))
		reply.Records = nil
		for _, raw := range l.kept(method.Head.Op) {
			if old := must(record.Load[record.Head](id, raw)); old.Writer() == asked.Writer() && string(old.Body().Name) == string(asked.Body().Name) {
				reply.Records = [][]byte{raw}
				break
			}
		}
	}, method.Head.Op)
}

// oldSeals returns a page that fits the request, whether or not its pins still exist.
func oldSeals(id avid.SwarmID, req wire.Seals, kept [][]byte) (page [][]byte) {
	writer := must(record.Load[record.Pass](id, req.Pass)).Writer()
	byOrder := map[string][]byte{}
	var forged [][]byte
	for _, raw := range kept {
		seal, err := record.Load[record.Seal](id, raw)
		if err != nil { // a thief's second seal
			forged = append(forged, raw)
			continue
		}
		body, order := seal.Body(), string(record.SealOrder(seal))
		if req.Pin != nil && *req.Pin == record.PinOf(seal) ||
			req.Pin == nil && seal.Writer() == writer && string(body.Space) == string(req.Space) && (req.Root == nil || *req.Root == body.Root) && order > string(req.After) {
			byOrder[order] = raw
		}
	}
	for _, order := range slices.Sorted(maps.Keys(byOrder)) {
		page = append(page, byOrder[order])
	}
	return append(page[:min(len(page), req.Limit)], forged[:len(forged)%2]...)
}

func (l *liar) omit(_ *process, x *exchange) bool {
	return rewrite(x, func(reply *wire.Records) {
		reply.Records = slices.DeleteFunc(reply.Records, func([]byte) bool { return l.rand.IntN(4) > 0 })
	}, method.Seal.Op, method.Seals.Op, method.Tombstones.Op, method.Head.Op) || rewrite(x, func(reply *wire.JournalReply) {
		reply.Entries = slices.DeleteFunc(reply.Entries, func(wire.Entry) bool { return l.rand.IntN(4) > 0 })
	}, method.Journal.Op)
}

// invent adds votes and proofs that never were to a journal, and records that it was shown.
func (l *liar) invent(p *process, x *exchange) bool {
	return l.rand.IntN(3) == 0 && rewrite(x, func(reply *wire.JournalReply) {
		at := pick(l.rand, decode[wire.Journal](x.request).Cursors)
		for _, entry := range reply.Entries {
			at.Sequence = max(at.Sequence, entry.Sequence)
		}
		for range 1 + l.rand.IntN(3) {
			at.Sequence++
			entry, id := wire.Entry{Group: at.Group, Sequence: at.Sequence}, l.instanceIn(p.world, at.Group)
			switch tombstones := l.kept(method.Unpin.Op); {
			case at.Group == wire.TombstoneLog && len(tombstones) > 0:
				entry.Tombstone = pick(l.rand, tombstones)
			case at.Group != wire.TombstoneLog && p.world.archive.robbed && len(l.kept(method.Seal.Op)) > 0:
				entry.Seal = pick(l.rand, l.kept(method.Seal.Op))
			case l.rand.IntN(4) == 0:
				entry.Fraud = &id.CID
			default:
				entry.Ready = &id
			}
			reply.Entries = append(reply.Entries, entry)
		}
		if l.rand.IntN(10) == 0 {
			reply.Incarnation++
		}
	}, method.Journal.Op)
}

// instanceIn returns an instance that an honest writer has tried, or one that is made up.
func (l *liar) instanceIn(w *world, g swarm.GroupID) (id avid.Instance) {
	if len(w.ledger.pins) > 0 && l.rand.IntN(2) == 0 {
		if p := pick(l.rand, w.ledger.pins); len(p.tried) > 0 {
			return avid.Instance{CID: p.tried[0], Pin: p.id}
		}
	}
	id.CID[7], id.CID[8], id.Pin[0] = byte(g), byte(l.rand.Uint32()), byte(l.rand.Uint32())
	return id
}

// misreport lies about its votes, its clock and its health, and accuses all others.
func (l *liar) misreport(p *process, x *exchange) bool {
	if x.method.Name == "report" {
		return rewrite(x, func(report *map[string]cbor.RawMessage) {
			filled := slices.Collect(p.members.Current().GroupIDs())
			(*report)["state"], (*report)["filled"] = codec.Marshal(api.Ready), codec.Marshal(filled)
			others := codec.Marshal(p.members.Current().Placeable())
			(*report)["accused"], (*report)["unheard"] = others, others
			for _, key := range []string{"missing", "stuck", "failing", "full", "holds"} {
				delete(*report, key)
			}
		}, x.method.Op)
	}
	return rewrite(x, func(reply *wire.StatusReply) {
		all := avid.VoteInfoSent | avid.VoteReady | avid.VoteDone
		for i := range reply.Votes {
			reply.Votes[i] = pick(l.rand, []avid.Votes{0, all, all, all | avid.VoteInvalid})
		}
		if reply.Time != 0 {
			reply.Time += 365 * 24 * 3600
		}
	}, method.Status.Op)
}

// garble sends wrong bytes, denies having a stripe, or lies about who encoded it.
func (l *liar) garble(_ *process, x *exchange) bool {
	return rewrite(x, func(reply *wire.FetchReply) {
		switch req := decode[wire.Fetch](x.request); {
		case len(req.Writers) > 0:
			reply.Vouches = !reply.Vouches
		case req.Window != nil && len(x.replyBody) > kzgfree.ChunkSize && l.rand.IntN(4) > 0:
			x.replyBody[req.Window.Offset%kzgfree.ChunkSize] ^= 1 // the first byte that is wanted of a slice
		case len(x.replyBody) > 0 && l.rand.IntN(2) == 0:
			x.replyBody[l.rand.IntN(len(x.replyBody))] ^= 1
		default:
			reply.Answer, x.replyBody = pick(l.rand, []avid.Answer{avid.Unknown, avid.Lacks, avid.Invalid}), nil
		}
	}, method.Retrieve.Op, method.Recover.Op)
}

// signUnseen acknowledges what it does not store.
func (l *liar) signUnseen(p *process, x *exchange) bool {
	claim := avid.Ack
	switch x.method.Op {
	case method.Seal.Op, method.Unpin.Op, method.Head.Op:
		x.reply = codec.Marshal(wire.Records{})
		return true
	case method.Spread.Op:
		claim = avid.Done
	case method.Disperse.Op:
	default:
		return false
	}
	req, d := decode[wire.Spread](x.request), p.members.Current()
	seats := avid.Group{Swarm: d.ID(), Seats: d.Group(req.Route.Group).Seats}
	seat := slices.Index(seats.Seats, p.self)
	if seat >= 0 {
		x.reply = codec.Marshal(wire.Receipt{Receipt: new(seats.Sign(p.keys.Identity, seat, claim, instanceOf(d.ID(), req.Disperse)))})
	}
	return seat >= 0
}

func instanceOf(id avid.SwarmID, req wire.Disperse) avid.Instance {
	return avid.Instance{CID: must(kzgfree.ParseHeader(req.Header)).CID(), Pin: record.PinOf(must(record.Load[record.Grant](id, req.Grant)))}
}

// stonewall takes part in writes, and leaves those who are catching up without an answer.
func (l *liar) stonewall(_ *process, x *exchange) bool {
	switch x.method.Op {
	case method.Journal.Op, method.Describe.Op, method.Recover.Op:
		return true
	case method.Status.Op:
		return len(decode[wire.Status](x.request).Instances) > 0
	}
	return false
}
