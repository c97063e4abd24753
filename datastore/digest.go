package datastore

import (
	"bytes"
	"sync/atomic"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wire"
)

const (
	bucketBytes = wire.DigestSize / 256
	// A page of a journal passes over at most so many times its length in tombstones.
	skippedPages = 16
	// A digest that is out of date stays in use for so many times as long as it took to make.
	digestLife = 10
)

// digestCache keeps the latest digest of the tombstones, since making one reads all their keys.
type digestCache struct {
	making task.Lock
	latest atomic.Pointer[digest]
}

type digest struct {
	sums []byte // nil if there are no tombstones
	// sequence is the journal's as of the digest, and opening says of which database it is.
	sequence uint64
	opening  int64
	expires  time.Time
}

func (db *database) digest() (*digest, error) {
	db.digests.making.Lock()
	defer db.digests.making.Unlock()
	d := db.digests.latest.Load()
	if d != nil && d.opening == db.openings.Load() && (time.Now().Before(d.expires) || db.journalEnds.lastAppended(wire.TombstoneLog) <= d.sequence) {
		return d, nil
	}
	d, start := &digest{opening: db.openings.Load()}, time.Now()
	err := db.view(func(t *tx) error {
		state, _ := get[ledger](t, key(ledgerKey))
		d.sequence = state.Sequence
		hash, bucket := blake3.New(bucketBytes, nil), -1
		finish := func() {
			if bucket >= 0 {
				copy(d.sums[bucket*bucketBytes:], hash.Sum(nil))
				hash.Reset()
			}
		}
		for item := range t.items(key(tombstoneKey), nil) {
			if d.sums == nil {
				d.sums = make([]byte, wire.DigestSize)
			}
			pin := item.Key()[1:]
			if int(pin[0]) != bucket {
				finish()
				bucket = int(pin[0])
			}
			_, _ = hash.Write(pin) // never fails
		}
		finish()
		return nil
	})
	if err != nil {
		return nil, err
	}
	d.expires = time.Now().Add(digestLife * time.Since(start))
	db.digests.latest.Store(d)
	return d, nil
}

// Digest sums up the pins that have a tombstone of their own, in one hash for each first byte
// of an id. It may leave out the latest, and is nil if there are none.
func (h History) Digest() ([]byte, error) {
	d, err := h.db.digest()
	if err != nil {
		return nil, err
	}
	return d.sums, nil
}

// AddTombstones fills a reply up to limit from the journal of tombstones. It leaves out those
// that a store with that Digest is sure to have: where two hashes are equal, so are the pins.
func (h History) AddTombstones(reply *wire.JournalReply, from wire.Cursor, theirs []byte, limit int) error {
	if len(theirs) != wire.DigestSize {
		return fault.Malformed.Errorf("a digest has %d bytes", wire.DigestSize)
	}
	own, err := h.db.digest()
	if err != nil || len(reply.Entries) >= limit {
		return err
	}
	if from.Incarnation != reply.Incarnation {
		from.Sequence = 0
	}
	return h.db.view(func(t *tx) error {
		if h.db.ledger.Load().Incarnation != reply.Incarnation || h.db.openings.Load() != own.opening {
			return fault.Unavailable.Errorf("its database has just been opened again")
		}
		log, skipped, passed := key(journalKey).group(wire.TombstoneLog), 0, uint64(0)
		for _, entry := range scan[wire.Entry](t, log, log.number(from.Sequence)) {
			if passed = 0; own.shows(t, entry, theirs) {
				passed, skipped = entry.Sequence, skipped+1
			} else {
				reply.Entries = append(reply.Entries, entry)
			}
			if reply.More = skipped == skippedPages*limit; reply.More || len(reply.Entries) == limit {
				break
			}
		}
		if passed != 0 { // an empty entry moves the asker's cursor
			reply.Entries = append(reply.Entries, wire.Entry{Group: wire.TombstoneLog, Sequence: passed})
		}
		return nil
	})
}

// shows reports whether another store's digest proves that it has an entry's tombstone.
func (d *digest) shows(t *tx, entry wire.Entry, theirs []byte) bool {
	unpin := load[record.Tombstone](t, entry.Tombstone)
	if d.sums == nil || entry.Sequence > d.sequence || unpin.Body().IsRun() {
		return false
	}
	at := int(record.PinOf(unpin)[0]) * bucketBytes
	return bytes.Equal(d.sums[at:at+bucketBytes], theirs[at:at+bucketBytes])
}
