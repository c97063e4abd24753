package badgerkv

import (
	"os"
	"path/filepath"
	"time"
)

const (
	// A huge page is written whole each time that a commit touches it, so those are
	// for commits of at least this size, and end this long after the last.
	bulkBytes = 1 << 20
	bulkPause = 300 * time.Millisecond
	// So much of a run of such commits stays in the page cache, for those who read what they have just stored.
	cachedRunBytes = 8 << 20
)

// bulk follows the value-log file that Badger is writing. The lock writing guards it.
type bulk struct {
	active  uint64 // a file at or before that one
	advised uint64 // the file that has huge pages, or 0
	pause   *time.Timer

	mapped  region // of the advised file
	logged  int64  // bytes since the last pause
	settled int64  // the offset in that file before which pages have been dropped or spared
}

func (e *Engine) activeLog() uint64 {
	if _, err := os.Stat(valueLogName(e.home.db.path, e.bulk.active)); err != nil {
		e.bulk.active, _ = listFolder(e.home.db.path).lastValueLog()
	}
	for {
		if _, err := os.Stat(valueLogName(e.home.db.path, e.bulk.active+1)); err != nil {
			return e.bulk.active
		}
		e.bulk.active++
	}
}

// beginBulk comes before each large commit.
func (e *Engine) beginBulk() {
	if active := e.activeLog(); active != e.bulk.advised {
		e.bulk.advised, e.bulk.settled = active, 0
		e.bulk.mapped = adviseHugePages(valueLogName(e.home.db.path, active), true)
	}
}

// dropBehind comes after each large commit. It keeps a long run of them out of the page cache.
func (e *Engine) dropBehind(logged int64) {
	finished := finishedBytes(valueLogName(e.home.db.path, e.bulk.advised))
	if e.bulk.logged += logged; e.bulk.logged > cachedRunBytes && finished > e.bulk.settled {
		start := e.bulk.mapped.start
		region{start + uintptr(e.bulk.settled), min(start+uintptr(finished), e.bulk.mapped.end)}.pageOut()
	}
	e.bulk.settled = finished
}

func (e *Engine) endBulk() {
	if !e.upkeep.TryLock() { // a Reclaim may be writing to the file
		e.bulk.pause.Reset(bulkPause)
		return
	}
	defer e.upkeep.Unlock()
	e.writing.Lock()
	defer e.writing.Unlock()
	if e.db != nil && e.bulk.advised != 0 && e.home.reachable() && e.activeLog() == e.bulk.advised {
		name := valueLogName(e.home.db.path, e.bulk.advised)
		trimHugePage(name)
		adviseHugePages(name, false)
	}
	e.bulk.advised, e.bulk.logged = 0, 0
}

// followWriteLog comes after each commit, which may have begun a new write-ahead log.
func (e *Engine) followWriteLog() {
	if _, err := os.Stat(e.writeLog); err == nil {
		return
	}
	var last uint64
	for number, file := range listFolder(e.home.db.path).numbered(writeLogFile) {
		if number > last {
			last, e.writeLog = number, filepath.Join(e.home.db.path, file.Name())
		}
	}
	adviseSmallPages(e.writeLog)
}
