package badgerkv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
)

// This file knows the layout of Badger's logs, and of its count of their dead bytes.

const (
	discardFile      = "DISCARD"
	discardFileBytes = 1 << 20
	discardSlotBytes = 16

	registryGreeting   = "Hello Badger"
	emptyRegistryBytes = 16 + len(registryGreeting)
)

// mendLogs repairs what would keep Badger from opening a log that is of use.
func mendLogs(dir string, files folder) (err error) {
	for _, extension := range []string{valueLogFile, writeLogFile} {
		for _, file := range files.numbered(extension) {
			name := filepath.Join(dir, file.Name())
			if file.Size() == 0 { // a crash while it was being made or deleted
				err = errors.Join(err, os.Remove(name))
			} else {
				err = errors.Join(err, clearKeyID(name))
			}
		}
	}
	return err
}

// clearKeyID zeroes the start of a log, which is the id of an encryption key.
func clearKeyID(name string) error {
	return withFile(name, func(file *os.File) error {
		var id, none [8]byte
		_, err := file.ReadAt(id[:], 0)
		if id != none {
			_, err = file.WriteAt(none[:], 0)
		} else if errors.Is(err, io.EOF) {
			err = nil
		}
		return err
	})
}

// settleLogs makes the logs read as they are on the disk. After a crash the system may
// not have written them yet. After a failed sync it never will, but keeps them in memory.
func settleLogs(dir string, files folder) error {
	last, _ := files.lastValueLog()
	logs := slices.Collect(maps.Values(files.numbered(writeLogFile)))
	for number, file := range files.numbered(valueLogFile) {
		if number+1 >= last { // a commit may end by starting a new one
			logs = append(logs, file)
		}
	}
	for _, log := range logs {
		err := withFile(filepath.Join(dir, log.Name()), func(file *os.File) error {
			defer dropCache(file)
			return file.Sync()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// mendKeyRegistry removes a damaged list of encryption keys, if it is too short to
// have held any. Badger makes it again.
func mendKeyRegistry(dir string) error {
	name := filepath.Join(dir, badger.KeyRegistryFileName)
	data, err := os.ReadFile(name)
	if err != nil || len(data) > emptyRegistryBytes || len(data) == emptyRegistryBytes && bytes.HasSuffix(data, []byte(registryGreeting)) {
		return nil //nolint:nilerr // Badger makes one that is missing, and names any other error
	}
	return os.Remove(name)
}

// readDiscards returns the dead bytes that Badger knows of, by value-log file. It
// returns nil if the file is damaged, which could make Badger crash or spin.
func readDiscards(dir string) map[uint64]int64 {
	data, err := os.ReadFile(filepath.Join(dir, discardFile))
	if err != nil || len(data) == 0 || len(data)%discardFileBytes != 0 {
		return nil
	}
	dead := map[uint64]int64{}
	for slot := range slices.Chunk(data, discardSlotBytes) {
		file, count := binary.BigEndian.Uint64(slot), binary.BigEndian.Uint64(slot[8:])
		if _, repeated := dead[file]; repeated || file > math.MaxUint32 || count > math.MaxUint32 {
			return nil
		}
		if file == 0 {
			return dead
		}
		dead[file] = int64(count)
	}
	return nil
}

// deadestFile returns the name, size and dead bytes of the file that Badger would rewrite next.
func deadestFile(dir string) (name string, size, dead int64) {
	discards := readDiscards(dir)
	for _, number := range slices.Sorted(maps.Keys(discards)) {
		if discards[number] <= dead {
			continue
		}
		if info, err := os.Stat(valueLogName(dir, number)); err == nil {
			name, size, dead = valueLogName(dir, number), info.Size(), discards[number]
		}
	}
	return name, size, dead
}

// mendDiscards replaces lost counts with ones that just make every file worth
// rewriting, which is the only way to find out what is dead in it.
func mendDiscards(dir string, files folder) error {
	logs := files.numbered(valueLogFile)
	// Badger ends the process if it cannot open this file.
	if len(logs) > 0 && readDiscards(dir) != nil && withFile(filepath.Join(dir, discardFile), nil) == nil {
		return nil
	}
	if err := forgetDiscards(dir); err != nil || len(logs) == 0 {
		return err
	}
	var slots []byte
	for _, number := range slices.Sorted(maps.Keys(logs)) {
		count := uint64(deadFileRatio*float64(logs[number].Size())) + 1
		slots = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(slots, number), count)
	}
	name := filepath.Join(dir, discardFile)
	return errors.Join(os.WriteFile(name, slots, 0o600), os.Truncate(name, int64(len(slots)/discardFileBytes+1)*discardFileBytes))
}

func forgetDiscards(dir string) error {
	if err := removeIfThere(filepath.Join(dir, discardFile)); err != nil {
		return fmt.Errorf("%w; remove it, since it holds only counts that the node makes again", err)
	}
	return nil
}
