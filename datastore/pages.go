package datastore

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
)

// bulk follows the value-log file that Badger is writing. The lock writing guards it.
type bulk struct {
	active  uint64 // a file at or before that one
	advised uint64 // the file that has huge pages, or 0
	pause   *time.Timer
}

func (s *Store) activeLog() uint64 {
	if _, err := os.Stat(valueLogName(s.path(dbFolder), s.bulk.active)); err != nil {
		s.bulk.active, _ = listFolder(s.path(dbFolder)).lastValueLog()
	}
	for {
		if _, err := os.Stat(valueLogName(s.path(dbFolder), s.bulk.active+1)); err != nil {
			return s.bulk.active
		}
		s.bulk.active++
	}
}

// beginBulk comes before each large commit.
func (s *Store) beginBulk() {
	if active := s.activeLog(); active != s.bulk.advised {
		s.bulk.advised = active
		adviseHugePages(valueLogName(s.path(dbFolder), active), true)
	}
}

func (s *Store) endBulk() {
	if !s.upkeep.TryLock() { // a Reclaim may be writing to the file
		s.bulk.pause.Reset(bulkPause)
		return
	}
	defer s.upkeep.Unlock()
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.db != nil && s.bulk.advised != 0 && s.activeLog() == s.bulk.advised {
		name := valueLogName(s.path(dbFolder), s.bulk.advised)
		trimHugePage(name)
		adviseHugePages(name, false)
	}
	s.bulk.advised = 0
}

// followWriteLog comes after each commit, which may have begun a new write-ahead log.
func (s *Store) followWriteLog() {
	if _, err := os.Stat(s.writeLog); err == nil {
		return
	}
	var last uint64
	for number, file := range listFolder(s.path(dbFolder)).numbered(writeLogFile) {
		if number > last {
			last, s.writeLog = number, filepath.Join(s.path(dbFolder), file.Name())
		}
	}
	adviseSmallPages(s.writeLog)
}
