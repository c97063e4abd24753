package swarmsim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// service is an actor that keeps a head or the S3 catalog.
type service struct{ *actor }

const (
	headName = "simulated"
	// Values in the catalog are inline up to this size, and at most twice as long.
	inlineBytes = 200
)

var s3Keys = []string{"a", "b"}

func isGateway(m *machine) bool { return m.index == firstGateway || m.index == secondGateway }

// head claims a head on either gateway, and uses the term for a while.
func (a service) head() {
	p := a.anyProcess(isGateway)
	if p == nil {
		return
	}
	record := func(began moment, op headOp) {
		a.locked(func() { a.heads.add(headName, began, a.ledger.now(), op) })
	}
	var term stripe.Term
	id := a.moment()
	if a.request(p, "claim", fmt.Sprint("of term ", id), client{}, func(ctx context.Context) (err error) {
		term, err = p.store.Claim(ctx, headName)
		return err
	}) != nil {
		return
	}
	inherited, _ := term.Head()
	record(id, headOp{verb: "claim", term: id, value: moment(binary.BigEndian.Uint64(inherited[:]))})
	var err error
	for a.chance(0.75) && !fault.Conflict.Is(err) && pause(a.storm, a.upTo(3*time.Second)) {
		began := a.moment()
		if a.chance(0.3) {
			if err = a.request(p, "confirm", fmt.Sprint("of term ", id), client{}, term.Confirm); err == nil {
				record(began, headOp{verb: "confirm", term: id})
			}
			continue
		}
		var value kzgfree.CID
		binary.BigEndian.PutUint64(value[:], uint64(began))
		err = a.request(p, "commit", fmt.Sprint(began, " in term ", id), client{}, func(ctx context.Context) error { return term.Commit(ctx, value) })
		record(began, headOp{verb: "commit", term: id, value: began, failed: err != nil})
	}
}

// takeOver starts an S3 endpoint on a gateway, which replaces any before it.
func (a service) takeOver(p *process) (c *catalog.Catalog) {
	var old *catalog.Catalog
	a.locked(func() {
		if p.process != p {
			return
		}
		p.note("takes over the S3 catalog")
		c = catalog.Open(catalog.Options{
			Store: p.store, Objects: p.objects, Secret: p.keys.Writer.Seed(), Class: encoding.Standard, Encrypt: true, Log: p.log,
			InlineBytes: inlineBytes, LogRecords: a.LogRecords, TidyEvery: a.Idle,
		})
		old, p.catalog, a.newestCatalog = p.catalog, c, c
	})
	if old != nil {
		old.Close()
	}
	return c
}

func (a service) takeover() {
	if p := a.anyProcess(isGateway); p != nil && a.takeOver(p) != nil {
		a.reached("work: takeover")
	}
}

// endpoint returns a gateway's catalog that has not noticed any takeover, or starts one.
func (a service) endpoint(newestOnly bool) (p *process, c *catalog.Catalog) {
	p = a.anyProcess(func(m *machine) bool {
		c := m.process.catalog
		return c != nil && !errors.Is(c.Err(), catalog.ErrReplaced) && (!newestOnly || c == a.newestCatalog)
	})
	if p != nil {
		a.locked(func() { c = p.catalog })
	} else if p = a.anyProcess(isGateway); p != nil {
		c = a.takeOver(p)
	}
	for c != nil && fault.Unavailable.Is(c.Err()) && a.chance(0.9) && pause(p.ctx, 4*a.Latency+100*time.Millisecond) { // it is loading
	}
	return p, c
}

// valueOf returns the bytes that the write of that moment stores.
func valueOf(id moment) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(id)), 1+int(id)*7%(inlineBytes/4))
}

func (a service) s3() {
	// A write would show a gateway that it is replaced, before a read could be stale.
	reads := a.chance(0.45)
	p, c := a.endpoint(!reads && a.chance(0.85))
	if c == nil {
		return
	}
	key := pick(a.rand, s3Keys)
	if reads {
		_ = a.readKey(p, c, key)
		return
	}
	began := a.moment()
	op, kind := keyOp{writes: true}, "S3 delete"
	if a.chance(0.75) {
		op.value, kind = began, "S3 write"
	}
	sent := false
	err := a.request(p, kind, fmt.Sprint(key, " ", op.value), client{}, func(ctx context.Context) error {
		change := func(t *catalog.Txn) error { t.Delete(key); return nil }
		if op.value != 0 {
			value := valueOf(op.value)
			data, release, err := c.Write(ctx, bytes.NewReader(value), int64(len(value)))
			if err != nil {
				return err
			}
			defer release()
			change = func(t *catalog.Txn) error { t.Put(key, value[:8], data); return nil }
		}
		sent = true
		return c.Update(change)
	})
	a.locked(func() {
		if err == nil {
			a.keys.add(key, began, a.ledger.now(), op)
		} else if sent {
			a.keys.add(key, began, never, op)
		}
	})
	// The other gateway must now give the new value, or an error.
	other := a.anyProcess(func(m *machine) bool { return m.process.catalog != nil && m.process != p })
	if err == nil && other != nil {
		a.locked(func() { c = other.catalog })
		_ = a.readKey(other, c, key)
	}
}

func (a service) readKey(p *process, c *catalog.Catalog, key string) error {
	began := a.moment()
	var op keyOp
	var got []byte
	err := a.request(p, "S3 read", key, client{}, func(ctx context.Context) error {
		view, release, err := c.Hold(key)
		if err != nil {
			return err
		}
		defer release()
		entry, err := view.Get(key)
		if entry == nil {
			return err
		}
		op.value = moment(binary.BigEndian.Uint64(entry.Meta))
		r, err := c.Read(ctx, entry.Data)
		if err == nil {
			got, err = io.ReadAll(r)
			r.Close()
		}
		if denies(err) { // a later gateway does not know of the hold
			if _, replaced := c.View(); replaced != nil {
				return replaced
			}
		}
		return err
	})
	a.locked(func() {
		switch {
		case denies(err):
			a.fail("S3 data is lost", "%s says of key %s: %v", p.name, key, err)
		case err != nil:
		case op.value != 0 && !bytes.Equal(got, valueOf(op.value)):
			a.fail("a read returns wrong bytes", "%s read S3 key %s", p.name, key)
		default:
			a.keys.add(key, began, a.ledger.now(), op)
		}
	})
	return err
}

// readAllKeys loads the catalog afresh, so that whatever it has lost shows.
func (a service) readAllKeys() {
	a.insist("loading the S3 catalog", func() error {
		p := a.machines[firstGateway].running()
		if p == nil {
			return errDied
		}
		c := a.takeOver(p)
		if c == nil {
			return errDied
		}
		err := c.Collect(p.ctx)
		for _, key := range s3Keys {
			err = errors.Join(err, a.readKey(p, c, key))
		}
		return err
	})
}
