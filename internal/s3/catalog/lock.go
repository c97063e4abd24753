package catalog

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A lock is one retained pin. Its root is a lock record, which holds a copy of one entry, and
// the pin also holds every stripe of that entry's data. So the seats keep the entry whatever
// becomes of the head, the log and the catalog's own pins.
//
// Locks and the catalog never rely on each other's pins. A lock can therefore be unpinned as
// soon as it has ended, and the catalog counts no references to it.

// LockSpace is the space of the locks' pins.
const LockSpace = "s3-locks"

const lockPin = "lock"

// Locks makes, reads and removes the locks of a catalog.
type Locks struct{ c *Catalog }

// Locks returns the catalog's locks.
func (c *Catalog) Locks() Locks { return Locks{c} }

// Lock has the seats keep an entry until a date, and returns the CID of its lock record. The
// data must be held. Only what lies in packs is stored again, since those hold other
// entries' data too.
func (l Locks) Lock(ctx context.Context, entry Entry, until time.Time) (_ kzgfree.CID, err error) {
	if entry.Data, err = l.unpack(ctx, entry.Data); err != nil {
		return kzgfree.CID{}, err
	}
	self, payload := &blob{place: place{Salt: newSalt()}}, make([]byte, prefixSize)
	for i, e := range entry.Data {
		if e.blob.loose != nil {
			entry.Data[i] = extent{self, int64(len(payload)), e.length}
			payload = append(payload, e.blob.loose...)
		}
	}
	set := encodeChanges([]change{{entry.Key, &entry}}, self)
	payload = l.c.keys.sealRecord(payload, self.Salt, record{Version: newestVersion, Seq: 1, First: 1, changeSet: set})

	code, _, err := l.c.code(l.c.opts.Class)
	if err != nil {
		return kzgfree.CID{}, err
	}
	encoded, err := kzgfree.Commit(code, kzgfree.Data, payload)
	if err != nil {
		return kzgfree.CID{}, err
	}
	header := encoded.Header()
	encoded.Release()
	return header.CID(), l.retain(ctx, header, set.Blobs, until, func(upload stripe.Upload) error {
		_, err := upload.Put(ctx, code, kzgfree.Data, payload)
		return err
	})
}

// Generation returns the oldest generation in which a new lock on some data would hold anything.
func (l Locks) Generation(data Data) int {
	oldest, room := l.c.opts.Store.Generation(), int64(MaxInline)
	for _, e := range data {
		if e.blob.Pack && e.length <= room { // as in unpack
			room -= e.length
		} else {
			oldest = min(oldest, e.blob.Generation)
		}
	}
	return oldest
}

// Extend locks the entry of a lock record again, until a later date, and stores nothing. It is
// NotFound if that record is gone, or is not the key's.
func (l Locks) Extend(ctx context.Context, key string, lock kzgfree.CID, until time.Time) error {
	header, r, _, err := l.fetch(ctx, lock)
	if fault.Invalid.Is(err) || err == nil && string(r.Changes[0].Key) != key {
		return fault.NotFound.Errorf("%s is not the lock record of this entry", lock)
	} else if err != nil {
		return err
	}
	return l.retain(ctx, header, r.Blobs, until, func(upload stripe.Upload) error { return upload.Add(ctx, header) })
}

// retain seals last, so a lock that is listed holds all of its data.
func (l Locks) retain(ctx context.Context, root *kzgfree.Header, data []place, until time.Time, addRoot func(stripe.Upload) error) error {
	label := stripe.Label{Space: LockSpace, Name: lockPin, Root: root.CID(), Size: int64(root.Length()), Class: root.Class(), Kind: kzgfree.Data}
	upload, err := l.c.opts.Store.Retain(ctx, label, until)
	if err != nil {
		return err
	}
	defer upload.Abort()
	group, adding := errgroup.WithContext(ctx)
	group.SetLimit(parallelCalls)
	group.Go(func() error { return addRoot(upload) })
	for _, p := range data {
		group.Go(func() error { return l.c.opts.Objects.Add(adding, upload, p.Root) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	_, err = upload.Seal(ctx, label)
	return err
}

// unpack returns the same bytes, with up to MaxInline of those in packs read into memory.
func (l Locks) unpack(ctx context.Context, data Data) (Data, error) {
	data, room := slices.Clone(data), int64(MaxInline)
	for i, e := range data {
		if !e.blob.Pack || e.length > room {
			continue
		}
		copied, err := l.c.readWhole(ctx, Data{e})
		if err != nil {
			return nil, err
		}
		data[i], room = extent{&blob{loose: copied}, 0, e.length}, room-e.length
	}
	return data, nil
}

// fetch returns a record with one change, and its salt. Anything else is Invalid.
func (l Locks) fetch(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, record, []byte, error) {
	header, err := l.c.opts.Store.Header(ctx, cid)
	if err != nil {
		return nil, record{}, nil, err
	}
	payload, err := l.c.opts.Store.Read(ctx, header, 0, header.Length())
	if err != nil {
		return nil, record{}, nil, err
	}
	defer payload.Release()
	r, salt, err := l.c.keys.openRecord(payload.B)
	if err == nil && (header.Kind() != kzgfree.Data || len(r.Changes) != 1 || r.Changes[0].Deleted) {
		err = errors.New("not a lock record")
	}
	if err != nil {
		return nil, record{}, nil, unreadable(cid, err)
	}
	return header, r, salt, nil
}

// Locked returns the entry in a lock record, and needs no head. Whoever has the keys may have
// written it. Its data can be read, but only Adopt makes it fit for an Update.
func (l Locks) Locked(ctx context.Context, lock kzgfree.CID) (*Entry, error) {
	header, r, salt, err := l.fetch(ctx, lock)
	if err != nil {
		return nil, err
	}
	self := &blob{place: place{Root: lock, Size: int64(header.Length()), Salt: salt, Pack: true}}
	changes, err := r.decode(self)
	if err != nil {
		return nil, unreadable(lock, err)
	}
	return changes[0].entry, nil
}

// Adopt is Write for the data of a lock. It makes new pins of the catalog's own, since those
// that the record names may have been removed. No share moves.
func (l Locks) Adopt(ctx context.Context, data Data) (_ Data, release func(), err error) {
	if data, err = l.unpack(ctx, data); err != nil {
		return nil, nil, err
	}
	pinned, held := map[*blob]*blob{}, []*blob(nil)
	for i, e := range data {
		if e.blob.loose != nil {
			continue
		}
		if pinned[e.blob] == nil {
			b, err := l.pinAgain(ctx, e.blob.place)
			if err != nil {
				l.c.releaser(held...)()
				return nil, nil, err
			}
			pinned[e.blob], held = b, append(held, b)
		}
		data[i].blob = pinned[e.blob]
	}
	return data, l.c.releaser(held...), nil
}

func (l Locks) pinAgain(ctx context.Context, p place) (*blob, error) {
	stored, err := l.c.opts.Objects.Open(ctx, p.Root)
	if err != nil {
		return nil, err
	}
	if stored.IsDir || stored.Encrypted || stored.Size != p.Size {
		return nil, unreadable(p.Root, errors.New("it is not the data that its lock describes"))
	}
	header, err := l.c.opts.Store.Header(ctx, p.Root)
	if err != nil {
		return nil, err
	}
	// The catalog's failure to make a pin must not pass for a fault of the lock.
	unpinnable := func(err error) error { return fault.Unavailable.Errorf("cannot pin its data again: %w", err) }
	upload, err := l.c.opts.Store.Begin(ctx, time.Time{})
	if err != nil {
		return nil, unpinnable(err)
	}
	defer upload.Abort()
	if err := l.c.opts.Objects.Add(ctx, upload, p.Root); err != nil {
		return nil, err
	}
	b := &blob{place: place{Pin: upload.ID(), Root: p.Root, Size: p.Size, Salt: p.Salt, Generation: l.c.generationOf(header)}}
	if err := l.c.seal(ctx, upload, b, dataPin, header.Class(), header.Kind()); err != nil {
		return nil, unpinnable(err)
	}
	return b, nil
}

// Each calls visit for the pin of every lock, several at a time, and needs no head.
func (l Locks) Each(ctx context.Context, visit func(context.Context, stripe.Pin) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelCalls)
	for query := (stripe.Query{Space: LockSpace}); ; {
		page, err := l.c.opts.Store.Pins(ctx, query)
		for _, pin := range page.Pins {
			group.Go(func() error { return visit(ctx, pin) })
		}
		if query.After = page.Next; err != nil || query.After == "" {
			if failed := group.Wait(); failed != nil {
				return failed
			}
			return err
		}
	}
}

// Unlock removes the pin of a lock. It is Retained until the seats say that the lock has ended.
func (l Locks) Unlock(ctx context.Context, pin avid.PinID) error {
	if err := l.c.opts.Store.Unpin(ctx, pin); !fault.NotFound.Is(err) {
		return err
	}
	return nil
}
