package swarmsim

import (
	"bytes"
	"context"
	"math"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// thief has all keys of the machine that keeps the archive, and speaks to the seats itself.
// Liars pass on whatever it shows them.
type thief struct{ hostile }

// steal waits for there to be locks, and then does all that it can against them.
func (a *actor) steal() {
	pause(a.storm, a.Storm/3)
	p := a.machines[adminMachine].running()
	if p == nil {
		return
	}
	t := thief{hostile{actor: a, process: p, swarm: p.members.Current()}}
	locks := t.lockSeals()
	if len(locks) == 0 {
		return
	}
	a.locked(func() { a.archive.robbed = true })
	p.note("THIEF: has the keys, and finds %d locks", len(locks))
	t.unpinLocks(locks)
	t.forge(locks)
	t.unpinTheRest()
	t.moveHead()
	// A seat that has lost its disk takes the first seal that it is shown.
	for again := true; again; again = pause(a.storm, time.Second/2) {
		t.sealAgain(locks)
	}
}

// stolen reports whether a thief has had a writer's keys. It needs the lock.
func (w *world) stolen(writer sign.PublicKey) bool {
	return w.archive.robbed && writer == w.machines[adminMachine].writer
}

// tell sends a record to every member, with the route to its writer's group.
func (t thief) tell(m rpc.Method[wire.Keep, wire.Records], raw []byte) {
	d := t.process.members.Current()
	g := d.Home(t.process.writer)
	each(d.Members(), func(member swarm.Member) {
		_, _ = send(t.hostile, m, member.Node, wire.Keep{Route: wire.Route{Group: g, View: d.Group(g).View}, Record: raw})
	})
}

// lockSeals returns the seals of the locks that outlast the round.
func (t thief) lockSeals() (seals []record.Seal) {
	g := t.swarm.Home(t.process.writer)
	request := wire.Seals{
		Route: wire.Route{Group: g, View: t.swarm.Group(g).View}, Space: []byte(catalog.LockSpace), Limit: wire.MaxBatch,
		Pass: signed(t.hostile, record.Pass{Node: t.process.self}).Bytes(),
	}
	for _, seat := range t.swarm.Group(g).Seats {
		reply, _ := send(t.hostile, method.Seals, seat, request)
		for _, raw := range reply.Records {
			if seal, err := record.Verify[record.Seal](t.swarm.ID(), raw); err == nil && time.Until(seal.Body().Grant.Retention()) > longLock/2 {
				seals = append(seals, seal.Body())
			}
		}
		if len(seals) > 0 {
			break
		}
	}
	return seals
}

// unchecked signs what record.Sign would refuse to.
func unchecked[B record.Body](t thief, domain sign.Domain, body B) []byte {
	return codec.Marshal(struct {
		Version   uint           `cbor:"v"`
		Writer    sign.PublicKey `cbor:"writer"`
		Body      B              `cbor:"body"`
		Signature sign.Signature `cbor:"sig"`
	}{1, t.process.writer, body, domain.Sign(t.process.keys.Writer, t.swarm.ID(), codec.Marshal(body))})
}

func (t thief) unpinLocks(locks []record.Seal) {
	t.reached("thief: unpin")
	each(locks, func(seal record.Seal) {
		for _, issued := range []int64{0, seal.Grant.RetainUntil} {
			t.tell(method.Unpin, signed(t.hostile, record.Tombstone{Grant: seal.Grant, Issued: issued}).Bytes())
		}
		// Runs over its number: one that is dated when the lock ends, and one that claims it has.
		for _, until := range []int64{seal.Grant.RetainUntil, time.Now().Unix()} {
			first := record.Grant{Node: seal.Grant.Node, Series: seal.Grant.Series, Number: seal.Grant.Number, RetainUntil: until}
			t.tell(method.Unpin, signed(t.hostile, record.Tombstone{Grant: first, Last: first.Number, Issued: until}).Bytes())
		}
	})
}

func (t thief) sealAgain(locks []record.Seal) {
	t.reached("thief: seal again")
	seal := pick(t.rand, locks)
	switch t.rand.IntN(3) {
	case 0:
		seal.Space = []byte("elsewhere")
	case 1:
		seal.Root = kzgfree.CID(t.noise(32))
	default:
		seal.Name = t.noise(4)
	}
	t.tell(method.Seal, unchecked(t, "avidp2p/seal/1", seal))
}

// forge takes over the catalog. For each lock it makes others, and an entry of the catalog,
// that give the same version other bytes.
func (t thief) forge(locks []record.Seal) {
	p := t.process
	c := catalog.Open(archivist{t.actor}.catalogOptions(p))
	defer c.Close()
	ctx, cancel := context.WithTimeout(p.ctx, time.Minute)
	defer cancel()
	for c.Err() != nil && pause(ctx, time.Second/4) && t.storm.Err() == nil {
	}
	for _, seal := range locks[:min(len(locks), 4)] {
		entry, err := c.Locks().Locked(ctx, seal.Root)
		if err != nil {
			continue
		}
		size := entry.Data.Size()
		data, release, err := c.Write(ctx, bytes.NewReader(t.noise(int(size))), size)
		if err != nil {
			continue
		}
		for range 2 {
			if _, err := c.Locks().Lock(ctx, catalog.Entry{Key: entry.Key, Meta: entry.Meta, Data: data}, seal.Grant.Retention().Add(time.Hour)); err == nil {
				t.reached("thief: forge")
			}
		}
		meta := pick(t.rand, [][]byte{entry.Meta, t.noise(8)})
		_ = c.Update(func(txn *catalog.Txn) error { // the theft goes on without it
			txn.Put(entry.Key, meta, data)
			txn.Delete("o" + entry.Key[1:bytes.IndexByte([]byte(entry.Key), 0)])
			return nil
		})
		release()
	}
}

// unpinTheRest removes the catalog's own pins, at times with its log.
func (t thief) unpinTheRest() {
	p, all := t.process, t.chance(0.5)
	page, _ := p.store.Pins(p.ctx, stripe.Query{Space: catalog.Space})
	var unpins sync.WaitGroup
	for _, pin := range page.Pins {
		if all || pin.Name == "data" {
			unpins.Go(func() {
				if p.store.Unpin(p.ctx, pin.ID) == nil {
					t.reached("thief: unpin the rest")
				}
			})
		}
	}
	unpins.Wait()
}

// moveHead points the head at rubbish, in the highest term that there is, and at times in the
// highest that seats take.
func (t thief) moveHead() {
	t.reached("thief: move the head")
	terms := []uint64{math.MaxUint64}
	if t.chance(0.5) {
		terms = append(terms, 1<<32+uint64(time.Now().UnixMilli()))
	}
	for _, number := range terms {
		head := record.Head{Name: []byte(catalog.Space), Term: record.Term{Number: number, Nonce: [16]byte(bytes.Repeat([]byte{0xff}, 16))}}
		t.tell(method.Head, signed(t.hostile, head).Bytes())
		head.Sequence, head.Value = math.MaxUint64, kzgfree.CID(t.noise(32))
		t.tell(method.Head, signed(t.hostile, head).Bytes())
	}
}

// checkRetainedSeals fails if an honest seat has another seal for a retained pin than its own.
func (t *truth) checkRetainedSeals() {
	for _, p := range t.ledger.promises {
		for _, d := range t.disks {
			if !p.retained() || d.liar != nil || !d.sealed(p.pin.id) {
				continue
			}
			seal, want := must(d.SealOf(p.pin.id)).Body(), p.pin.subject
			if seal.Root != want.root || string(seal.Space) != want.space || want.space != "" && string(seal.Name) != want.name {
				t.fail("a retained pin has another seal", "%s has pin %s as %s in the space %q", d.name, short(p.pin.id), short(seal.Root), seal.Space)
			}
		}
	}
}
