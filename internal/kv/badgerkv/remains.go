package badgerkv

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/internal/kv"
)

// This file reads Badger's logs and tables without Badger, which would change them and gives up
// at the first damage. It needs neither the manifest nor a table's index: each record of a log
// and each block of a table has a checksum of its own, by which it is found again after damage.

const (
	// Badger's flags on an entry.
	deletedFlag, pointerFlag, inTxFlag, endOfTxFlag = 0x01, 0x02, 0x40, 0x80
	// A home is two folders above its database.
	remainsDepth = 2
	// No value is larger. A length above it is noise.
	maxRemnantBytes = 64 << 20
	// A disk fails to read about this much at a time.
	sectorBytes = 4 << 10
	// After damage, a block may start at one of the last few things that looked like an end.
	blockStarts = 8
	// A block has 4 KiB, or one value that is too small for the value log.
	maxBlockBytes = 64 << 10
)

// Remains is the files of some databases. It implements kv.Remains.
type Remains []string

// FindRemains lists the databases in a folder and a little below it, but for the one that an
// engine with the data folder live has open. It steps over the subfolders that it cannot read, and
// returns what is wrong with each.
func FindRemains(dir, live string) (files Remains, problems []error, err error) {
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, nil, err
	}
	open, _ := os.Stat(filepath.Join(live, dbFolder)) // SameFile takes nil for no file
	err = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil && path == dir:
			return err
		case err != nil && entry.Name() != "lost+found":
			problems = append(problems, err)
		case entry.IsDir():
			info, _ := entry.Info()
			if os.SameFile(info, open) || strings.Count(path[len(dir):], string(filepath.Separator)) > remainsDepth {
				return fs.SkipDir
			}
		case entry.Type().IsRegular() && isData(path):
			files = append(files, path)
		}
		return nil
	})
	return files, problems, err
}

// Readable returns the files that can be opened, and what is wrong with each of the others.
func (r Remains) Readable() (files Remains, problems []error) {
	for _, name := range r {
		if err := readWreck(name, func(wreck) error { return nil }); err != nil {
			problems = append(problems, err)
		} else {
			files = append(files, name)
		}
	}
	return files, problems
}

// Scan implements kv.Remains.
func (r Remains) Scan(ctx context.Context, kind byte, large bool, visit func(kv.Remnant) error) error {
	for _, name := range r {
		if filepath.Ext(name) == valueLogFile && !large {
			continue
		}
		err := readWreck(name, func(w wreck) error {
			scan := w.scanLog
			if filepath.Ext(name) == tableFile {
				scan = w.scanTable
			}
			return scan(func(key, value []byte, offset int64) error {
				if err := ctx.Err(); err != nil || len(key) == 0 || key[0] != kind {
					return err
				}
				return visit(kv.Remnant{Key: key, Value: value, Again: reread(name, offset, len(value))})
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func reread(name string, offset int64, length int) func() []byte {
	return func() (value []byte) {
		_ = readWreck(name, func(w wreck) error { value = w.read(nil, offset, int64(length)); return nil }) // nothing will fail to verify
		return value
	}
}

// wreck is a file that may be damaged, on a disk that may be failing.
type wreck struct {
	file *os.File
	size int64
}

// found takes a key, its value, and where that is in the file.
type found func(key, value []byte, offset int64) error

func readWreck(name string, use func(wreck) error) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return use(wreck{file, info.Size()})
}

// read gives zeros for the sectors that cannot be read.
func (w wreck) read(into []byte, offset, length int64) []byte {
	length = max(min(length, w.size-offset), 0)
	into = slices.Grow(into[:0], int(length))[:length]
	if _, err := w.file.ReadAt(into, offset); err == nil || errors.Is(err, io.EOF) {
		return into
	}
	for rest := into; len(rest) > 0; {
		sector := rest[:min(int64(len(rest)), sectorBytes-offset%sectorBytes)]
		if _, err := w.file.ReadAt(sector, offset); err != nil {
			clear(sector)
		}
		rest, offset = rest[len(sector):], offset+int64(len(sector))
	}
	return into
}

func (w wreck) scanLog(visit found) error {
	var window, record []byte
	var start int64 // of the window
	for offset := int64(logHeaderBytes); offset < w.size; {
		if end := start + int64(len(window)); offset+maxRecordHeadBytes > end && end < w.size {
			start, window = offset, w.read(window, offset, scanBytes)
			if bytes.Count(window, []byte{0}) == scanBytes { // a crash leaves a long tail of zeros
				offset += scanBytes - maxRecordHeadBytes + 1
				continue
			}
		}
		head := window[offset-start:]
		key, valueAt, length, ok := parseRecordHead(head, deletedFlag|pointerFlag|inTxFlag|endOfTxFlag)
		if ok = ok && length <= min(maxRemnantBytes, w.size-offset); ok {
			record = w.read(record, offset, length)
			ok = binary.BigEndian.Uint32(record[length-crc32.Size:]) == crc32.Checksum(record[:length-crc32.Size], castagnoli)
		}
		if !ok {
			offset++
			continue
		}
		if head[0]&^inTxFlag == 0 {
			if err := visit(key, record[valueAt:length-crc32.Size], offset+valueAt); err != nil {
				return err
			}
		}
		offset += length
	}
	return nil
}

// blockEnd is what a block of a table ends with: the offsets of its entries, their count, a
// checksum, and that one's length. These say where they are in the file.
type blockEnd struct{ offsets, sum, next int }

// endAt reports whether the four bytes at a place could be the last of a block.
func endAt(data []byte, at int) (blockEnd, bool) {
	sumBytes := int(data[at+3])
	if data[at]|data[at+1]|data[at+2] != 0 || sumBytes < 2 || sumBytes > 6 || at < sumBytes+8 {
		return blockEnd{}, false
	}
	sum := at - sumBytes
	count := int64(binary.BigEndian.Uint32(data[sum-4:]))
	if count == 0 || 4*count > int64(sum-4) {
		return blockEnd{}, false
	}
	end := blockEnd{sum - 4 - 4*int(count), sum, at + 4}
	return end, binary.NativeEndian.Uint32(data[end.offsets:]) == 0
}

// scanTable also reads the blocks whose checksums fail, since most of their entries are intact.
// But it takes nothing within a sound block for a block: those bytes are some writer's.
func (w wreck) scanTable(visit found) error {
	// After the last sound block, these are the things that looked like ends.
	data, ends := w.read(nil, 0, w.size), []blockEnd{{}}
	visitAll := func(ends []blockEnd) (err error) {
		for i := 1; i < len(ends) && err == nil; i++ {
			if start, end := ends[i-1].next, ends[i]; start < end.offsets {
				err = visitBlock(data[start:end.offsets], data[end.offsets:end.sum-4], int64(start), visit)
			}
		}
		return err
	}
	for at := 0; at+4 <= len(data); at++ {
		end, ok := endAt(data, at)
		if !ok {
			continue
		}
		sound := false
		for i := len(ends) - 1; i >= 0 && !sound; i-- {
			start := ends[i].next
			if (i == 0 || i >= len(ends)-blockStarts) && start < end.offsets && end.sum-start <= maxBlockBytes && matches(data[start:end.sum], data[end.sum:at]) {
				sound, ends = true, ends[:i+1]
			}
		}
		if ends = append(ends, end); sound {
			if err := visitAll(ends); err != nil {
				return err
			}
			ends = append(ends[:0], end)
		}
	}
	return visitAll(ends)
}

// visitBlock reads entries. Each has the length that its key shares with the block's first and
// that of the rest, then the rest, two bytes of flags, an expiry of zero, and the value.
func visitBlock(entries, offsets []byte, at int64, visit found) error {
	var first, key []byte
	for ; len(offsets) > 0; offsets = offsets[4:] {
		start, end := int64(binary.NativeEndian.Uint32(offsets)), int64(len(entries))
		if len(offsets) > 4 {
			end = int64(binary.NativeEndian.Uint32(offsets[4:]))
		}
		if start+4 > end || end > int64(len(entries)) {
			return nil
		}
		entry := entries[start:end]
		shared, own := int(binary.NativeEndian.Uint16(entry)), int(binary.NativeEndian.Uint16(entry[2:]))
		valueAt := 4 + own + 3
		if shared > len(first) || shared+own <= versionBytes || valueAt > len(entry) {
			return nil
		}
		if key = append(append(key[:0], first[:shared]...), entry[4:4+own]...); first == nil {
			first = entry[4 : 4+own]
		}
		if entry[4+own]&(deletedFlag|pointerFlag) == 0 {
			if err := visit(key[:len(key)-versionBytes], entry[valueAt:], at+start+int64(valueAt)); err != nil {
				return err
			}
		}
	}
	return nil
}
