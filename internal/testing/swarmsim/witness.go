package swarmsim

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// witness is a node's stripe.Store as the layers above get it. It enters what they
// do in the ledger, and tells clients when they have reached the step to leave at.
type witness struct {
	stripe.Store
	*process
}

// client is the user behind a request, and travels in its context.
type client struct {
	// unpins is set if the user has asked for the unpins of this request.
	unpins bool
	// prunes is set if the user has left the choice of pins to the gateway.
	prunes bool
	// converts is set if the gateway may put copies in the place of pins.
	converts bool
	leaveAt  string
	// dies is set if the gateway crashes there instead.
	dies  bool
	leave func()
}

type clientKey struct{}

// The steps of a request at which its client can leave.
var steps = []string{"stripe", "seal", "list", "unpin", "read"}

func reach(ctx context.Context, step string) client {
	c, _ := ctx.Value(clientKey{}).(client)
	if c.leaveAt == step {
		c.leave()
	}
	return c
}

// write runs a call that leaves something on seats. If that succeeds while the
// process lives, it also runs acknowledged, under the world's lock.
func (p *process) write(call func() error, acknowledged func()) error {
	w := p.world
	w.mu.Lock()
	began := w.ledger.now()
	w.ledger.writing[began] = true
	w.mu.Unlock()
	err := p.unlessDead(call())
	w.mu.Lock()
	defer w.mu.Unlock()
	if delete(w.ledger.writing, began); err == nil {
		acknowledged()
	}
	return err
}

func (s witness) Begin(ctx context.Context, retainUntil time.Time) (stripe.Upload, error) {
	up, err := s.Store.Begin(ctx, retainUntil)
	if err != nil {
		return nil, err
	}
	return s.begun(up, retainUntil), nil
}

func (s witness) Retain(ctx context.Context, label stripe.Label, until time.Time) (stripe.Upload, error) {
	up, err := s.Store.Retain(ctx, label, until)
	if err != nil {
		return nil, err
	}
	return s.begun(up, until), nil
}

func (s witness) begun(up stripe.Upload, retainUntil time.Time) stripe.Upload {
	p := &pin{id: up.ID(), gateway: s.machine, retainUntil: retainUntil, life: s.ctx}
	s.world.locked(func() {
		l := &s.world.ledger
		l.pins, l.byID[p.id] = append(l.pins, p), p
	})
	return witnessedUpload{up, s.process, p}
}

func (s witness) Read(ctx context.Context, header *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	reach(ctx, "read")
	return s.Store.Read(ctx, header, offset, length)
}

func (s witness) Pins(ctx context.Context, query stripe.Query) (stripe.Page, error) {
	reach(ctx, "list")
	return s.Store.Pins(ctx, query)
}

func (s witness) Unpin(ctx context.Context, id avid.PinID) error {
	c, l := reach(ctx, "unpin"), &s.world.ledger
	var p *pin
	var r removal
	s.world.locked(func() {
		if p = l.byID[id]; c.unpins || p.subject.space != "" {
			r.subject, l.removals = p.subject, append(l.removals, &r)
		}
		if c.prunes {
			r.pruned = p
		}
		if c.converts {
			l.noteMove(p)
		}
	})
	err := s.write(func() error { return s.Store.Unpin(ctx, id) }, func() { p.gone = l.now() })
	s.world.locked(func() { r.ended, r.refused = l.now(), fault.Retained.Is(err) || fault.NotFound.Is(err) })
	s.note("  unpin %s: %s", short(id), outcome(err))
	return err
}

func (s witness) Claim(ctx context.Context, name string) (term stripe.Term, err error) {
	err = s.write(func() (err error) {
		term, err = s.Store.Claim(ctx, name)
		return err
	}, func() {})
	if err != nil {
		return nil, err
	}
	return witnessedTerm{term, s.process, name}, nil
}

type witnessedTerm struct {
	stripe.Term
	*process
	head string
}

func (t witnessedTerm) Commit(ctx context.Context, value kzgfree.CID) error {
	return t.write(func() error { return t.Term.Commit(ctx, value) }, func() { t.noteCommit(t.head, value) })
}

type witnessedUpload struct {
	stripe.Upload
	*process
	pin *pin
}

func (u witnessedUpload) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (cid kzgfree.CID, err error) {
	encoded, err := kzgfree.Commit(code, kind, payload) // a Put that fails does not tell its CID
	if err != nil {
		return cid, err
	}
	expected := encoded.Header().CID()
	encoded.Release()
	err = u.store(ctx, code.Seats(), expected, func() (err error) {
		cid, err = u.Upload.Put(ctx, code, kind, payload)
		return err
	})
	return cid, err
}

func (u witnessedUpload) Add(ctx context.Context, header *kzgfree.Header) error {
	return u.store(ctx, header.Seats(), header.CID(), func() error { return u.Upload.Add(ctx, header) })
}

func (u witnessedUpload) store(ctx context.Context, seats int, cid kzgfree.CID, call func() error) error {
	reach(ctx, "stripe")
	w := u.world
	var g swarm.GroupID
	w.locked(func() { u.pin.tried, g = append(u.pin.tried, cid), w.generationWith(seats).GroupOf(cid) })
	err := u.write(call, func() { u.pin.stored = append(u.pin.stored, storedStripe{cid, g, time.Now(), w.epoch().Epoch()}) })
	u.note("  stripe %s of group %d under %s: %s", short(cid), g, short(u.pin.id), outcome(err))
	return err
}

func (u witnessedUpload) Seal(ctx context.Context, label stripe.Label) (sealed stripe.Pin, err error) {
	reach(ctx, "seal")
	l, began := &u.world.ledger, moment(0)
	u.world.locked(func() {
		u.pin.subject, u.pin.sealBegan, began = subjectOf(u.writer, u.pin.id, label), time.Now(), l.now()
		if label.IsCopy() {
			l.noteCopy(u.pin, l.byID[label.Copy.Origin])
		}
	})
	defer u.world.locked(func() { u.pin.sealEnded = time.Now() })
	err = u.write(func() (err error) {
		sealed, err = u.Upload.Seal(ctx, label)
		return err
	}, func() {
		if u.pin.sealed = sealed.ID == u.pin.id; label.Space != "" {
			l.promises = append(l.promises, &promise{pin: u.pin, began: began})
		}
		u.pin.sealedIn = u.members.Current().Active().ID
		u.world.checkLateRecord(u.pin.sealedIn)
	})
	u.note("  seal %s: %s", short(u.pin.id), outcome(err))
	return sealed, err
}

// Abort is late for a version whose seal has failed, as any goroutine may be. That gives a prune
// the time to count on it.
func (u witnessedUpload) Abort() {
	var late bool
	u.world.locked(func() { u.pin.aborted, late = true, u.pin.subject.name == seriesName && !u.pin.sealed })
	if late {
		pause(u.ctx, 2*time.Second)
	}
	u.Upload.Abort()
}

func outcome(err error) string {
	if err == nil {
		return "ok"
	}
	return fault.KindOf(err).String() + ": " + err.Error()
}
