package datastore

import (
	"cmp"
	"math"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// purged reports whether Purge has ended a writer's pins that are retained until then.
func (t *tx) purged(writer sign.PublicKey, retainUntil int64) bool {
	until, found := get[int64](t, key(purgedKey).id(writer))
	return found && retainUntil <= until
}

// Purge deletes a writer's heads, and its pins and tombstones that are retained no longer than
// until, in Unix seconds. From then on the store refuses such records. The caller has checked
// that date. Purge returns the earliest end of a retention that is left, or 0. After a crash,
// call it again.
func (a Accounts) Purge(writer sign.PublicKey, until int64) (next int64, err error) {
	var used int64
	err = a.db.write(func(t *tx) error {
		if !t.purged(writer, until) {
			set(t, key(purgedKey).id(writer), until)
		}
		until, _ = get[int64](t, key(purgedKey).id(writer))
		used = t.usage(writer)
		return nil
	}).Wait()
	if err != nil || used == 0 {
		return 0, err
	}
	goes := func(owner sign.PublicKey, grant record.Grant) bool {
		if owner == writer && grant.RetainUntil > until {
			next = min(cmp.Or(next, grant.RetainUntil), grant.RetainUntil)
		}
		return owner == writer && grant.RetainUntil <= until
	}
	sweep := func(prefix dbKey, visit func(*tx, dbKey)) {
		if err == nil {
			err = a.db.forEachKey(prefix, visit)
		}
	}
	// Seals go first, so that no pin is listed whose stripes are gone.
	for g := range a.db.ledger.Load().seatings {
		sweep(key(headKey).group(g).id(writer), (*tx).dropKey)
		sweep(key(sealKey).group(g).id(writer), func(t *tx, k dbKey) {
			if stored, found := get[journaled](t, k); found && goes(writer, load[record.Seal](t, stored.Record).Body().Grant) {
				t.removeSeal(k)
			}
		})
	}
	sweep(key(instanceKey), func(t *tx, k dbKey) {
		stored, _ := get[instanceRecord](t, k)
		if grant := load[record.Grant](t, stored.Grant); goes(grant.Writer(), grant.Body()) {
			t.dropKey(k)
		}
	})
	sweep(key(journalKey).group(wire.TombstoneLog), func(t *tx, k dbKey) {
		entry, _ := get[wire.Entry](t, k)
		unpin := load[record.Tombstone](t, entry.Tombstone)
		if body := unpin.Body(); !body.IsRun() && goes(unpin.Writer(), body.Grant) {
			t.removeTombstone(writer, record.PinOf(unpin), entry.Sequence)
		}
	})
	var series []record.Series
	sweep(key(seriesKey).id(writer), func(_ *tx, k dbKey) { series = append(series, record.Series(k[1+len(writer):])) })
	for _, s := range series {
		sweep(ofSeries(segmentKey, s), func(t *tx, k dbKey) {
			for _, seg := range t.segments(s, uint32(k.lastNumber()), math.MaxUint32, 1) {
				if goes(writer, seg.unpin.Body().Grant) {
					t.removeSegment(seg)
				}
			}
		})
	}
	if next == 0 {
		sweep(key(seriesKey).id(writer), func(t *tx, k dbKey) {
			if s := record.Series(k[1+len(writer):]); len(t.tombstonesIn(s)) == 0 {
				t.delete(k)
				t.delete(ofSeries(highestKey, s))
			}
		})
	}
	return next, err
}

func (t *tx) tombstonesIn(s record.Series) []segment {
	page, _ := t.tombstonesOf(s, 0, 1)
	return page
}
