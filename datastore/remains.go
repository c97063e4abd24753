package datastore

import (
	"bytes"
	"context"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

type (
	// Remnant is a Key and its Value, as they were found in a database that is not open.
	Remnant = kv.Remnant
	// Wreckage is what can still be read of such databases.
	Wreckage = kv.Remains
)

// Remains reads the records in some Wreckage. They come in no order, may repeat, and may
// have been deleted since they were written. Only headers are verified.
type Remains struct {
	wreckage Wreckage
	headers  map[kzgfree.CID]func() []byte
}

// ReadRemains finds the stripes' headers, and keeps about 150 bytes for each.
func ReadRemains(ctx context.Context, w Wreckage) (*Remains, error) {
	r := &Remains{w, map[kzgfree.CID]func() []byte{}}
	return r, scanRemains(ctx, w, stripeKey, func(found Remnant, stored stripeRecord) error {
		r.headers[kzgfree.CIDOf(stored.Header)] = found.Again
		return nil
	})
}

func scanRemains[T any](ctx context.Context, w Wreckage, kind byte, visit func(Remnant, T) error) error {
	return w.Scan(ctx, kind, false, func(found Remnant) error {
		if v, err := codec.Unmarshal[T](found.Value, maxRecordBytes); err == nil {
			return visit(found, v)
		}
		return nil
	})
}

// Header returns nil if that one has not survived.
func (r *Remains) Header(cid kzgfree.CID) *kzgfree.Header {
	again := r.headers[cid]
	if again == nil {
		return nil
	}
	stored, _ := codec.Unmarshal[stripeRecord](again(), maxRecordBytes) // then it has no header
	if header, err := kzgfree.ParseHeader(stored.Header); err == nil && header.CID() == cid {
		return header
	}
	return nil
}

// Entries visits the entries of the journal.
func (r *Remains) Entries(ctx context.Context, visit func(JournalEntry) error) error {
	return scanRemains(ctx, r.wreckage, journalKey, func(_ Remnant, entry wire.Entry) error { return visit(entry) })
}

// Votes visits the instances that were voted ready, each with its grant.
func (r *Remains) Votes(ctx context.Context, visit func(id avid.Instance, grant []byte) error) error {
	length := len(ofInstance(instanceKey, 0, avid.Instance{}))
	return scanRemains(ctx, r.wreckage, instanceKey, func(found Remnant, stored instanceRecord) error {
		if !stored.State.Ready || len(found.Key) != length {
			return nil
		}
		return visit(dbKey(found.Key).lastInstance(), stored.Grant)
	})
}

// Lines visits the rows and columns.
func (r *Remains) Lines(ctx context.Context, visit func(cid kzgfree.CID, axis kzgfree.Axis, data []byte) error) error {
	length := len(ofStripe(lineKey, 0, kzgfree.CID{}))
	return r.wreckage.Scan(ctx, lineKey, true, func(found Remnant) error {
		if len(found.Key) != length+1 {
			return nil
		}
		return visit(dbKey(found.Key[:length]).lastID(), kzgfree.Axis(found.Key[length]), bytes.Clone(found.Value))
	})
}

// WriteOff takes back all votes on a stripe, and reports whether there were any; call it until
// there are none. The stripe no
// longer counts as missing, and leaves the journal. What there is of its share stays with its pins.
func (s *Store) WriteOff(at Place, cid kzgfree.CID) (hadVotes bool, err error) {
	var votes []dbKey
	err = s.write(func(t *tx) error {
		if err := t.checkPlace(at); err != nil {
			return err
		}
		for k, stored := range scan[instanceRecord](t, ofStripe(instanceKey, at.Group, cid), nil) {
			if stored.State != (avid.State{}) && len(votes) < pageKeys {
				votes = append(votes, k)
			}
		}
		for _, k := range votes {
			old, _ := get[instanceRecord](t, k)
			next := old
			next.State, next.Ready, next.Unfinished = avid.State{}, 0, false
			t.unjournal(at.Group, old.Ready)
			t.accountInstance(at.Group, k.lastInstance(), old, next)
			set(t, k, next)
		}
		if before := t.stripe(at.Group, cid); before.Confirmed && len(votes) < pageKeys {
			after := before
			after.Confirmed = false
			t.replaceStripe(before, after)
		}
		return nil
	}).Wait()
	return len(votes) > 0, err
}
