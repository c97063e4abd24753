package badgerkv

import (
	"crypto/rand"
	"errors"
	"io"
	"os"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/units"
)

const (
	// Badger writes through mapped files, where a full disk ends the process. A flush
	// or a compaction copies part of the index, and never more than this.
	maxCompactionBytes = 96 << 20
	// When the disk is nearly full, a file holds space to give back if something
	// else takes the reserve. That is the floor, and room for unpinning above it.
	ballastFile  = "ballast"
	ballastBytes = 8 << 20
	nearlyFull   = 1 << 30
)

// floorFor returns the free space that Badger needs beside an index of this size.
func floorFor(indexBytes int64) int64 { return min(indexBytes, maxCompactionBytes) + 2<<20 }

// setFloor allows for the tables, and for a memtable that is about to become one.
func (e *Engine) setFloor() {
	indexBytes := int64(memTableBytes)
	for _, level := range e.db.Levels() {
		indexBytes += level.Size
	}
	e.floor.Store(floorFor(indexBytes))
}

// Space implements kv.Engine.
func (e *Engine) Space() kv.Space {
	free, _, _ := e.options.DiskSpace(e.options.Dir)
	return e.spaceWith(free)
}

func (e *Engine) spaceWith(free int64) kv.Space {
	floor := e.floor.Load()
	return kv.Space{Free: free, Floor: floor, Copying: e.copying.Load(), Used: e.used.Load(), Upkeep: floor + e.largestLog.Load()}
}

// measure leaves out the moments when a rewrite has a file twice, since Upkeep covers that.
func (e *Engine) measure() {
	if e.options.Capacity > 0 && e.copying.Load() == 0 {
		e.used.Store(listFolder(e.home.db.path).bytes() + e.ballast)
	}
}

// checkDisk keeps Badger from a disk so full that opening or closing would crash.
func (e *Engine) checkDisk(files folder) error {
	_, total, err := e.options.DiskSpace(e.home.db.path)
	if err != nil {
		return err
	}
	if e.options.Capacity > 0 {
		total = min(total, e.options.Capacity)
	}
	e.limits, e.ballast = limitsFor(e.options, total), 0
	e.largestLog.Store(e.limits.logFile + e.limits.logged)
	if info, err := os.Stat(e.home.top.join(ballastFile)); err == nil {
		e.ballast = info.Size()
	}
	needed := floorFor(files.bytes(valueLogFile))
	e.floor.Store(needed)
	free, err := e.tendBallast()
	if err == nil && free < needed {
		return e.errFull(needed - free)
	}
	return err
}

func (e *Engine) errFull(lacking int64) error {
	return fault.NoSpace.Errorf("the disk of %s is full; free at least %s on it", e.options.Dir, units.FormatSize(lacking))
}

// tendBallast grows or frees the ballast as needed, and returns the free space.
func (e *Engine) tendBallast() (int64, error) {
	free, _, err := e.options.DiskSpace(e.home.top.path)
	floor := e.floor.Load()
	switch enough := floor + ballastBytes/2; {
	case err != nil:
	case e.ballast > 0 && free < floor:
		e.ballast = 0
		_ = os.Remove(e.home.top.join(ballastFile)) // the next look at the disk tells
		return e.tendBallast()
	case e.ballast < enough && free > 4*enough && free-e.options.Reserve < nearlyFull:
		added := floor + ballastBytes - e.ballast
		if err := appendNoise(e.home.top.join(ballastFile), added); err != nil {
			e.options.Log.Warn("could not set space aside for unpinning on a full disk", "error", e.home.named(err))
		}
		e.ballast, free = e.ballast+added, free-added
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
