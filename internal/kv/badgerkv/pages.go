package badgerkv

import (
	"os"
	"path/filepath"
	"time"
)

const (
	// A commit of this size is worth preparing pages for. A run of them ends with a pause.
	bulkBytes = 256 << 10
	bulkPause = 300 * time.Millisecond
	// So much of a run stays in the page cache, for those who read what they have just stored.
	cachedRunBytes = 8 << 20
)

// bulk follows the value-log file that Badger is writing. The lock writing guards it.
type bulk struct {
	file    uint64 // the one that the last large commit began in, or 0
	mapped  region // of that file
	settled int64  // the offset in it before which pages have been dropped or spared
	logged  int64  // bytes since the last pause
	endedAt time.Time
}

// activeLog lists the folder, which may have thousands of files, only if the next numbers do not
// lead to one that is being written. Badger makes that twice as long as it will be when finished.
func (e *Engine) activeLog() uint64 {
	dir := e.home.db.path
	for number := e.bulk.file; ; number++ {
		info, err := os.Stat(valueLogName(dir, number))
		if err != nil {
			last, _ := listFolder(dir).lastValueLog()
			return last
		}
		if info.Size() >= 2*e.limits.logFile {
			return number
		}
	}
}

// beginBulk comes before each large commit, which adds at most so many bytes to the value log.
func (e *Engine) beginBulk(bytes int64) {
	if time.Since(e.bulk.endedAt) > bulkPause {
		e.bulk.logged = 0
	}
	if !e.home.reachable() { // the name would be another's file
		return
	}
	active := e.activeLog()
	name := valueLogName(e.home.db.path, active)
	if active != e.bulk.file {
		e.bulk.file, e.bulk.mapped, e.bulk.settled = active, mappedRegion(name), 0
	}
	preparePages(name, bytes)
}

// dropBehind comes after each large commit. It keeps a long run of them out of the page cache.
func (e *Engine) dropBehind(logged int64) {
	finished := finishedBytes(valueLogName(e.home.db.path, e.bulk.file))
	if e.bulk.logged += logged; e.bulk.logged > cachedRunBytes && finished > e.bulk.settled {
		start := e.bulk.mapped.start
		region{start + uintptr(e.bulk.settled), min(start+uintptr(finished), e.bulk.mapped.end)}.pageOut()
	}
	e.bulk.settled, e.bulk.endedAt = finished, time.Now()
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
