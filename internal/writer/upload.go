package writer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// uploads makes new pins.
type uploads struct {
	reading   *reader
	dating    *stripe.Clock
	sealing   *sealer
	abandoned *abandoned
	disk      Disk
	series    *series
}

// upload implements stripe.Upload.
type upload struct {
	*uploads
	grant record.Signed[record.Grant]
	// bound is the seal that the grant is bound to.
	bound record.Seal
	// noted puts the grant on this node's disk, before anything leaves under it, so
	// that a crash cannot leave stripes that nobody will unpin.
	noted func() *datastore.Write
	// repeated is set once a stripe turns out to be stored already. Until then, the pin
	// can have no twin.
	repeated    atomic.Bool
	used, ended atomic.Bool
	// sent is the seal, once it may have left.
	sent atomic.Pointer[rules.Seal]
	// since is its place in the queue for the line, and readied counts the calls of Ready.
	since   atomic.Pointer[time.Time]
	readied atomic.Int64
}

// Begin implements stripe.Store.
func (us *uploads) Begin(ctx context.Context, retainUntil time.Time) (stripe.Upload, error) {
	return us.begin(ctx, retainUntil, record.Seal{})
}

// begin takes the seal that the grant is bound to, if any.
func (us *uploads) begin(ctx context.Context, retainUntil time.Time, bound record.Seal) (stripe.Upload, error) {
	s := us.sealing.pins.signer
	d, err := s.client.Formed()
	if err != nil {
		return nil, err
	}
	if _, err := rules.Rights(d, s.writer); err != nil {
		return nil, err
	}
	body := record.Grant{Node: s.client.Self(), Label: bound.Grant.Label}
	rand.Read(body.Nonce[:])
	if !retainUntil.IsZero() {
		body.RetainUntil = retainUntil.Add(time.Second - 1).Unix()
	}
	if err := us.series.number(ctx, d, &body); err != nil {
		return nil, err
	}
	grant, err := record.Sign(s.key, s.swarm, body)
	if err != nil {
		return nil, err
	}
	u := &upload{uploads: us, grant: grant, bound: bound}
	u.since.Store(new(time.Now()))
	u.noted = sync.OnceValue(func() *datastore.Write {
		u.used.Store(true)
		us.abandoned.begin(u.ID(), d.Active().ID)
		return us.disk.OpenUpload(grant)
	})
	if body.Number != 0 { // which gets a tombstone even if nothing leaves
		u.noted()
	}
	return u, nil
}

// UnpinAbandoned makes one attempt now to unpin the uploads that were never sealed.
func (us *uploads) UnpinAbandoned(ctx context.Context) { us.abandoned.pass(ctx) }

func (u *upload) ID() avid.PinID { return record.PinOf(u.grant) }

func (u *upload) Ready(ctx context.Context) error {
	if u.readied.Add(1)%stripesInARow == 0 {
		u.since.Store(new(time.Now()))
	}
	return u.reading.client.AwaitRoom(ctx, *u.since.Load())
}

func (u *upload) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	if stripe.IsForeignData(ctx) {
		return u.put(ctx, code, kind, payload, datastore.Checked)
	}
	return u.put(ctx, code, kind, payload, datastore.Own)
}

func (u *upload) put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte, known datastore.Trust) (kzgfree.CID, error) {
	noted := u.noted()
	encoded, err := kzgfree.Commit(code, kind, payload)
	if err != nil {
		return kzgfree.CID{}, err
	}
	defer encoded.Release()
	header := encoded.Header()
	if err := noted.Wait(); err != nil {
		return kzgfree.CID{}, fmt.Errorf("%w; meanwhile, upload through another node", err)
	}
	if err := u.disperse(ctx, header, encoded, known == datastore.Own); err != nil {
		return kzgfree.CID{}, err
	}
	u.reading.trust.note(header, known)
	return header.CID(), nil
}

func (u *upload) Add(ctx context.Context, header *kzgfree.Header) error {
	if err := u.noted().Wait(); err != nil {
		return err
	}
	known := datastore.Checked // if it comes to a put, which follows a read
	if u.reading.trust.own(ctx, header) {
		known = datastore.Own
	}
	if err := u.disperse(ctx, header, nil, known == datastore.Own); !errors.Is(err, errNeedsPayload) {
		return err
	}
	payload, err := u.reading.Read(ctx, header, 0, header.Length())
	if err != nil {
		return err
	}
	defer payload.Release()
	_, err = u.put(ctx, header.Code, header.Kind(), payload.B, known)
	return err
}

// Repeated is always true at format level 1, where a seat need not say that it knew a stripe.
func (u *upload) Repeated() bool { return u.repeated.Load() || u.grant.Body().Number == 0 }

func (u *upload) Seal(ctx context.Context, label stripe.Label) (stripe.Pin, error) {
	body := newSeal(label, u.sealing.pins.now())
	if body.Grant = u.grant.Body(); body.Grant.IsBound() {
		body.Created, body.First = u.bound.Created, u.bound.First
	} else if body.IsCopy() {
		body = withDatesOf(body, label.Copy)
	} else if rules.IsVersion(body) {
		now, err := u.dating.Date(ctx)
		if err != nil {
			return stripe.Pin{}, err
		}
		body.Created = now.UnixNano()
	}
	if err := u.noted().Wait(); err != nil {
		return stripe.Pin{}, err
	}
	if err := u.sealing.seal(ctx, body, u.repeated.Load(), &u.sent); err != nil {
		u.series.uponFailure(u.grant.Body(), err)
		return stripe.Pin{}, err
	}
	u.ended.Store(true)
	u.abandoned.end(u.ID())
	return pinOf(*u.sent.Load()), nil
}

func (u *upload) Abort() {
	if grant := u.grant.Body(); !u.ended.Swap(true) && u.used.Load() {
		// Another put may be counting on a retained pin that it has seen. See Secure.
		sent := u.sent.Load()
		o := orphan{grant: grant, pin: u.ID(), maybeSealed: grant.RetainUntil != 0 && sent != nil}
		if sent != nil && grant.RetainUntil == 0 && rules.IsVersion(sent.Body()) {
			o.version, o.maybeSealed = sent, true
		}
		u.abandoned.add(o)
	}
}
