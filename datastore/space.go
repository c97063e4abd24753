package datastore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/units"
)

const (
	// Badger writes through mapped files, where a full disk ends the process. With
	// less than this free, even small writes are refused.
	floorBytes = 2 << 20
	// When the disk is nearly full, a file of this size holds space to give back if
	// something else takes the reserve, so that unpinning still works.
	ballastFile  = "ballast"
	ballastBytes = 3 * memTableBytes
	nearlyFull   = 1 << 30

	// A tiny stripe, a seal or a tombstone costs a seat about this much.
	minChargeBytes = 512
	// Records may go this far over a quota, so that a writer at its limit can
	// still seal and unpin.
	recordSlackBytes = 1 << 20
)

// tendBallast makes or frees the ballast as needed, and returns the free space.
func (s *Store) tendBallast() (int64, error) {
	free, _, err := diskSpace(s.options.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, fmt.Errorf("%w: %s has been deleted", ErrDamaged, s.options.Dir)
	}
	name := s.path(ballastFile)
	switch {
	case err != nil:
	case s.ballast && (free < ballastBytes/2 || s.db == nil):
		if s.ballast = false; os.Remove(name) == nil {
			return s.tendBallast()
		}
	case !s.ballast && free > 3*ballastBytes && free-s.options.Reserve < nearlyFull:
		s.ballast = true
		if writeSynced(name, make([]byte, ballastBytes)) == nil { // the node works without it
			free -= ballastBytes
		}
	}
	return free, err
}

// Room returns how many more bytes of shares the store would take.
func (s *Store) Room() int64 {
	free, _, _ := diskSpace(s.options.Dir) // a disk that cannot be asked has no room
	return max(s.room(free, s.Totals()), 0)
}

func (s *Store) room(free int64, held Totals) int64 {
	room := free - max(s.options.Reserve, 2*floorBytes)
	if s.options.Capacity > 0 {
		room = min(room, s.options.Capacity-held.ShareBytes-held.ExtraBytes)
	}
	return room
}

// CheckRoom refuses early what a write of so many bytes would refuse anyway.
func (s *Store) CheckRoom(bytes int64) error {
	if bytes > s.Room() {
		return s.noSpace()
	}
	return nil
}

func (t *tx) checkRoom(bytes int64) error {
	if bytes > 0 && bytes > t.store.room(t.free, t.ledger.Totals) {
		return t.store.noSpace()
	}
	return nil
}

func (s *Store) noSpace() error {
	limit := "its reserve of " + units.FormatSize(s.options.Reserve)
	if s.options.Capacity > 0 {
		limit += " or its capacity of " + units.FormatSize(s.options.Capacity)
	}
	return fault.NoSpace.Errorf("no space left within %s; unpin something and run `avidp2p gc`, or add storage", limit)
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

func (t *tx) charge(writer sign.PublicKey, bytes int64) {
	t.ledger.Totals.Charged += bytes
	if used := t.usage(writer) + bytes; used > 0 {
		set(t, key(usageKey).id(writer), used)
	} else {
		t.delete(key(usageKey).id(writer))
	}
}
