package datastore

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/units"
)

const (
	// Badger writes through mapped files, where a full disk ends the process. A flush
	// or a compaction copies part of the index, and never more than this.
	maxCompactionBytes = 96 << 20
	// Shares stop this far above the floor, so that unpinning goes on.
	smallWritesBytes = 8 << 20
	// When the disk is nearly full, a file holds space to give back if something
	// else takes the reserve.
	ballastFile = "ballast"
	nearlyFull  = 1 << 30

	// A tiny stripe, a seal or a tombstone costs a seat about this much.
	minChargeBytes = 512
	// Records may go this far over a quota, so that a writer at its limit can
	// still seal and unpin.
	recordSlackBytes = 1 << 20
)

// floorFor returns the free space that Badger needs beside an index of this size.
// Below it, even small writes are refused.
func floorFor(indexBytes int64) int64 { return min(indexBytes, maxCompactionBytes) + 2<<20 }

// setFloor allows for the tables, and for a memtable that is about to become one.
func (s *Store) setFloor() {
	indexBytes := int64(memTableBytes)
	for _, level := range s.db.Levels() {
		indexBytes += level.Size
	}
	s.floor.Store(floorFor(indexBytes))
}

// tendBallast grows or frees the ballast as needed, and returns the free space.
func (s *Store) tendBallast() (int64, error) {
	free, _, err := s.options.disk(s.options.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, fmt.Errorf("%w: %s has been deleted", ErrDamaged, s.options.Dir)
	}
	floor := s.floor.Load()
	switch enough := floor + smallWritesBytes/2; {
	case err != nil:
	case s.ballast > 0 && free < floor:
		s.ballast = 0
		_ = os.Remove(s.path(ballastFile)) // the next look at the disk tells
		return s.tendBallast()
	case s.ballast < enough && free > 4*enough && free-s.options.Reserve < nearlyFull:
		added := floor + smallWritesBytes - s.ballast
		if err := appendNoise(s.path(ballastFile), added); err != nil {
			s.options.Log.Warn("could not set space aside for unpinning on a full disk", "error", err)
		}
		s.ballast, free = s.ballast+added, free-added
	}
	return free, err
}

// appendNoise writes bytes that no file system can compress.
func appendNoise(name string, size int64) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.Reader, size)
	return errors.Join(err, file.Sync(), file.Close())
}

// Room returns how many more bytes of shares the store would take.
func (s *Store) Room() int64 {
	free, _, _ := s.options.disk(s.options.Dir) // a disk that cannot be asked has no room
	return max(s.room(free, s.Totals()), 0)
}

func (s *Store) reserve() int64 { return max(s.options.Reserve, s.floor.Load()+smallWritesBytes) }

func (s *Store) room(free int64, held Totals) int64 {
	room := free - s.reserve() - s.copying.Load()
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
	limit := "its reserve of " + units.FormatSize(s.reserve())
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
