package datastore

import (
	"cmp"
	"context"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/units"
)

const (
	// Shares stop this far above the engine's floor, so that unpinning goes on.
	smallWritesBytes = 8 << 20
	// Reclaiming rewrites the whole index, so it waits for one part in this many
	// to be dead. That keeps its cost in proportion to what is deleted.
	deadParts = 50
	// At most one part in this many of a capacity is kept free for upkeep, so that a tiny one still holds something.
	upkeepParts = 3

	// A tiny stripe, a seal or a tombstone costs a seat about this much.
	minChargeBytes = 512
	// Records may go this far over a quota, so that a writer at its limit can
	// still seal and unpin.
	recordSlackBytes = 1 << 20
)

// Room returns how many more bytes of shares the store would take.
func (s *Store) Room() int64 { return max(s.room(s.engine.Space(), s.Totals()), 0) }

func (db *database) reserve(space kv.Space) int64 {
	return max(db.options.Reserve, space.Floor+smallWritesBytes)
}

func (db *database) room(space kv.Space, held Totals) int64 {
	room := space.Free - db.reserve(space) - space.Copying
	if db.options.Capacity > 0 {
		room = min(room, db.options.Capacity-held.ShareBytes-held.ExtraBytes)
	}
	if limit := db.options.DiskCapacity; limit > 0 {
		room = min(room, limit-min(space.Upkeep, limit/upkeepParts)-space.Used)
	}
	return room
}

// CheckRoom refuses early what a write of so many bytes would refuse anyway.
func (s *Store) CheckRoom(bytes int64) error {
	space := s.engine.Space()
	err := s.checkRoom(bytes, space, s.Totals())
	if err != nil {
		s.health.setSpace(space)
	}
	return err
}

func (t *tx) checkRoom(bytes int64) error { return t.db.checkRoom(bytes, t.space, t.ledger.Totals) }

func (db *database) checkRoom(bytes int64, space kv.Space, held Totals) error {
	if bytes > 0 && bytes > db.room(space, held) {
		db.health.noteRefusal(bytes)
		return db.noSpace(space)
	}
	return nil
}

func (db *database) noSpace(space kv.Space) error {
	limit := "its reserve of " + units.FormatSize(db.reserve(space))
	if capacity := cmp.Or(db.options.Capacity, db.options.DiskCapacity); capacity > 0 {
		limit += " or its capacity of " + units.FormatSize(capacity)
	}
	return fault.NoSpace.Errorf("no space left within %s; unpin something and run `avidp2p gc`, change that setting, or add storage", limit)
}

// WorthReclaiming reports whether enough has been deleted for a Reclaim.
func (s *Store) WorthReclaiming() bool {
	state, space := s.ledger.Load(), s.engine.Space()
	return state.Dead > 0 && (state.Dead > state.Totals.ShareBytes/deadParts || s.room(space, state.Totals) < state.Dead)
}

// Reclaim returns the space of deleted shares to the file system. It returns the
// bytes that the database took before and takes now.
func (s *Store) Reclaim(ctx context.Context, thorough bool) (before, after int64, err error) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	if err := s.awaitRecovery(); err != nil {
		return 0, 0, err
	}
	state := s.ledger.Load()
	done, err := s.engine.Reclaim(ctx, thorough)
	if err != nil || done.Partly { // what is dead still counts, for the next time
		return done.Before, done.After, s.noteFailure(err)
	}
	return done.Before, done.After, s.write(func(t *tx) error {
		if t.ledger.Incarnation == state.Incarnation {
			t.ledger.Dead -= state.Dead
			set(t, key(ledgerKey), t.ledger)
		}
		return nil
	}).Wait()
}

// Usage returns the bytes charged to these writers together.
func (s *Store) Usage(writers ...sign.PublicKey) (total int64, err error) {
	err = s.view(func(t *tx) error {
		for _, writer := range writers {
			total += t.usage(writer)
		}
		return nil
	})
	return total, err
}

func (t *tx) usage(writer sign.PublicKey) int64 {
	used, _ := get[int64](t, key(usageKey).id(writer))
	return used
}

// Quota bounds a writer's Usage for one write.
type Quota int64

// NoQuota admits anything. It is for what other seats have admitted already.
const NoQuota Quota = 1 << 62

func (t *tx) checkQuota(writer sign.PublicKey, bytes int64, quota Quota) error {
	if quota < NoQuota && t.usage(writer)+bytes > int64(quota) {
		return fault.Quota.Errorf("the writer's quota is used up; unpin something, or ask the admin to raise it")
	}
	return nil
}

func (t *tx) checkRecordQuota(writer sign.PublicKey, quota Quota) error {
	return t.checkQuota(writer, minChargeBytes-recordSlackBytes, quota)
}
