package datastore

import (
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Accounts is the part of a Store that knows what each writer holds.
type Accounts struct{ db *database }

// Accounts returns that part of the store.
func (s *Store) Accounts() Accounts { return Accounts{s.database} }

// charge adds to a writer's Usage, and to the part of it that lies in one group.
func (t *tx) charge(g swarm.GroupID, writer sign.PublicKey, bytes int64) {
	t.ledger.Totals.Charged += bytes
	if used := t.usage(writer) + bytes; used > 0 {
		set(t, key(usageKey).id(writer), used)
	} else {
		t.delete(key(usageKey).id(writer))
	}
	t.addToGroup(key(groupUsageKey).id(writer).group(g), bytes)
}

// addToGroup keeps a sum below zero too, which it can be until Migrate has ended.
func (t *tx) addToGroup(k dbKey, bytes int64) {
	if used, _ := get[int64](t, k); used+bytes != 0 {
		set(t, k, used+bytes)
	} else {
		t.delete(k)
	}
}

// A writer pays for a stripe's bytes once, however many of its pins hold the stripe. Each
// instance costs minChargeBytes, for its own record. The rest of a longer stripe is charged to
// a stake, which lasts for as long as the writer has any instance of it.
type stake struct {
	_         struct{} `cbor:",toarray"`
	Instances int64
	Bytes     int64
}

func ofStake(g swarm.GroupID, cid kzgfree.CID, writer sign.PublicKey) dbKey {
	return ofStripe(stakeKey, g, cid).id(writer)
}

// costOf returns what one more instance of a stripe adds to a writer's Usage.
func (t *tx) costOf(g swarm.GroupID, cid kzgfree.CID, writer sign.PublicKey, length int64) int64 {
	if length <= minChargeBytes || t.has(ofStake(g, cid, writer)) {
		return minChargeBytes
	}
	return length
}

func (t *tx) chargeInstance(g swarm.GroupID, cid kzgfree.CID, writer sign.PublicKey, length int64) {
	t.charge(g, writer, t.costOf(g, cid, writer, length))
	if length > minChargeBytes {
		held, _ := get[stake](t, ofStake(g, cid, writer))
		set(t, ofStake(g, cid, writer), stake{Instances: held.Instances + 1, Bytes: length - minChargeBytes})
	}
}

// refundInstance undoes chargeInstance. An instance of format 1 that has not been migrated
// bears the whole charge, and is no part of a stake.
func (t *tx) refundInstance(g swarm.GroupID, cid kzgfree.CID, old instanceRecord) {
	writer, refund := load[record.Grant](t, old.Grant).Writer(), old.Charge
	k := ofStake(g, cid, writer)
	if held, found := get[stake](t, k); found && old.Charge == minChargeBytes {
		if held.Instances--; held.Instances > 0 {
			set(t, k, held)
		} else {
			t.delete(k)
			refund += held.Bytes
		}
	}
	t.charge(g, writer, -refund)
}

// Migrate brings what format 1 has charged up to date: it gives stripes their stakes, and counts
// each writer's use by group. Writes go on meanwhile. Once it has ended, it does nothing.
// Do not run two at once.
func (a Accounts) Migrate() error {
	var done bool
	opening := a.db.openings.Load()
	if err := a.db.view(func(t *tx) error { done = t.has(key(migratedKey)); return nil }); err != nil || done {
		return err
	}
	err := a.db.forEachKey(key(instanceKey), func(t *tx, k dbKey) {
		if old, _ := get[instanceRecord](t, k); old.Charge > minChargeBytes {
			g, cid := k.groupAt(1), k.lastInstance().CID
			t.refundInstance(g, cid, old)
			t.chargeInstance(g, cid, load[record.Grant](t, old.Grant).Writer(), old.Charge)
			old.Charge = minChargeBytes
			set(t, k, old)
		}
	})
	// Later writes change the records and the sums alike, so the difference stays as it is found.
	var drift map[string]int64
	if err == nil {
		err = a.db.view(func(t *tx) error { drift = t.groupDrift(); return nil })
	}
	if err != nil {
		return err
	}
	keys := slices.Collect(maps.Keys(drift))
	return a.db.writeInSteps(func(t *tx) bool {
		if a.db.openings.Load() != opening { // it may be another database
			return true
		}
		for ; len(keys) > 0 && !t.full(); keys = keys[1:] {
			t.addToGroup(dbKey(keys[0]), drift[keys[0]])
		}
		if len(keys) == 0 {
			t.setRaw(key(migratedKey), nil)
		}
		return len(keys) == 0
	}).Wait()
}

// groupDrift returns what must be added to each groupUsageKey for it to match the records.
func (t *tx) groupDrift() map[string]int64 {
	drift := map[string]int64{}
	add := func(g swarm.GroupID, writer sign.PublicKey, bytes int64) {
		drift[string(key(groupUsageKey).id(writer).group(g))] += bytes
	}
	for k, stored := range scan[instanceRecord](t, key(instanceKey), nil) {
		add(k.groupAt(1), load[record.Grant](t, stored.Grant).Writer(), stored.Charge)
	}
	for k, held := range scan[stake](t, key(stakeKey), nil) {
		add(k.groupAt(1), k.lastID(), held.Bytes)
	}
	for _, kind := range []byte{sealKey, headKey} {
		for item := range t.items(key(kind), nil) {
			k := dbKey(item.Key())
			add(k.groupAt(1), sign.PublicKey(k[3:]), minChargeBytes)
		}
	}
	for _, entry := range scan[wire.Entry](t, key(journalKey).group(wire.TombstoneLog), nil) {
		add(wire.TombstoneLog, load[record.Tombstone](t, entry.Tombstone).Writer(), minChargeBytes)
	}
	for k, used := range scan[int64](t, key(groupUsageKey), nil) {
		drift[string(k)] -= used
	}
	maps.DeleteFunc(drift, func(_ string, bytes int64) bool { return bytes == 0 })
	return drift
}

// ByGroup returns the parts of each writer's Usage, ordered by writer from the given one on.
// Tombstones count in the group TombstoneLog. It ends with the writer that reaches the limit.
func (a Accounts) ByGroup(from sign.PublicKey, limit int) (rows []wire.Use, more bool, err error) {
	err = a.db.view(func(t *tx) error {
		for k, used := range scan[int64](t, key(groupUsageKey), key(groupUsageKey).id(from)) {
			writer := sign.PublicKey(k[1:])
			if more = len(rows) >= limit && rows[len(rows)-1].Writer != writer; more {
				break
			}
			rows = append(rows, wire.Use{Writer: writer, Group: k.groupAt(1 + len(writer)), Bytes: max(used, 0)})
		}
		return nil
	})
	return rows, more, err
}
