package badgerkv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"google.golang.org/protobuf/proto"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// This file alone calls a database damaged, and only for bytes that it has read and found
// wrong. It maps no file, since there a failing disk looks the same as a file that is cut short.

const (
	manifestMagic = "Bdgr"
	// Two bytes of a version that an application may set, and two of Badger's own.
	manifestVersion = "\x00\x00\x00\x08"
)

// readManifest returns an empty one for a folder that holds no database yet.
func readManifest(dir string, files folder) (manifest badger.Manifest, err error) {
	name := filepath.Join(dir, badger.ManifestFilename)
	data, err := os.ReadFile(name)
	switch {
	case errors.Is(err, fs.ErrNotExist) && files.holdsDatabase():
		return manifest, damaged("its manifest is gone")
	case errors.Is(err, fs.ErrNotExist):
		return manifest, nil
	case err != nil:
		return manifest, err
	}
	if err := verifyManifest(data); err != nil {
		return manifest, err
	}
	file, err := os.Open(name)
	if err != nil {
		return manifest, err
	}
	defer file.Close()
	if manifest, _, err = badger.ReplayManifestFile(file, 0, badger.DefaultOptions(dir).WithLogger(nil)); err != nil {
		return manifest, err
	}
	for _, entry := range manifest.Tables {
		if entry.KeyID != 0 || entry.Compression != 0 {
			return manifest, errors.New("it is encrypted or compressed, so this program did not write it; move it away")
		}
	}
	return manifest, nil
}

func verifyManifest(data []byte) error {
	rest, ok := bytes.CutPrefix(data, []byte(manifestMagic))
	if !ok || len(rest) < len(manifestVersion) {
		return damaged("the start of its manifest is wrong")
	}
	if rest, ok = bytes.CutPrefix(rest, []byte(manifestVersion)); !ok {
		return fmt.Errorf("%w: its manifest has version %d.%d, and this program reads 8.0; run the release that wrote it, or a later one",
			codec.ErrVersion, binary.BigEndian.Uint16(rest[2:]), binary.BigEndian.Uint16(rest))
	}
	for len(rest) >= 8 {
		length, sum := int64(binary.BigEndian.Uint32(rest)), binary.BigEndian.Uint32(rest[4:])
		switch rest = rest[8:]; {
		case length > int64(len(data)):
			return damaged("a length in its manifest is wrong")
		case length > int64(len(rest)): // a crash can cut the last change short
			return nil
		case crc32.Checksum(rest[:length], castagnoli) != sum:
			return damaged("a checksum in its manifest is wrong")
		}
		rest = rest[length:]
	}
	return nil
}

// verifyTables checks the tables before Badger sees them. Badger parses first and
// checks later, in goroutines of its own, so a damaged table would end the process
// at every start. Unless thorough, it reads only what Badger is about to.
//
// It also reports whether there are tables that the manifest does not list and
// that may hold the last commits.
func verifyTables(dir string, files folder, thorough bool) (strays bool, err error) {
	manifest, err := readManifest(dir, files)
	if err != nil {
		return false, err
	}
	var listed uint64
	tables := files.numbered(tableFile)
	for id, entry := range manifest.Tables {
		version, err := verifyTable(dir, id, thorough || entry.Level == 0)
		if err != nil {
			return false, err
		}
		listed = max(listed, version)
		delete(tables, id)
	}
	for id := range tables {
		version, err := verifyTable(dir, id, false)
		if err != nil && !errors.Is(err, kv.ErrDamaged) { // a crash may have cut it short
			return false, err
		}
		strays = strays || version > listed
	}
	return strays, nil
}

// Check implements kv.Engine. Badger takes a block with a wrong checksum for the end
// of its table, and says nothing.
func (e *Engine) Check() error {
	return e.withDB(func() error {
		for _, live := range e.db.Tables() {
			_, err := verifyTable(e.home.db.path, live.ID, true)
			if err != nil && !e.home.reachable() {
				return fmt.Errorf("the files of %s are not where they were", e.home.db.name)
			}
			// A compaction may have deleted it meanwhile.
			if err != nil && slices.ContainsFunc(e.db.Tables(), func(now badger.TableInfo) bool { return now.ID == live.ID }) {
				return err
			}
		}
		return nil
	})
}

// verifyTable checks a table's index, and its last block or all of them. It
// returns the latest version in the table.
func verifyTable(dir string, id uint64, thorough bool) (version uint64, err error) {
	name := table.NewFilename(id, dir)
	if _, err := os.Lstat(name); errors.Is(err, fs.ErrNotExist) {
		return 0, damaged("the table %s is gone", filepath.Base(name))
	}
	file, err := os.Open(name)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	r := tableReader{file: file, size: info.Size()}
	version, intact := r.verify(thorough)
	if r.err == nil && !intact {
		return 0, damaged("a checksum in the table %s is wrong", filepath.Base(name))
	}
	return version, r.err
}

// tableReader keeps the first error of the disk apart from what it finds in the bytes.
type tableReader struct {
	file *os.File
	size int64
	err  error
}

// read returns nothing for a range that is not within the file.
func (r *tableReader) read(into []byte, start, end int64) []byte {
	if r.err != nil || start < 0 || start > end || end > r.size {
		return nil
	}
	into = slices.Grow(into[:0], int(end-start))[:end-start]
	_, r.err = r.file.ReadAt(into, start)
	return into
}

// fieldBefore returns the field that lies before its own length, which ends at end.
func (r *tableReader) fieldBefore(end int64) (field []byte, start int64) {
	length := r.read(nil, end-4, end)
	if length == nil {
		return nil, 0
	}
	start = end - 4 - int64(binary.BigEndian.Uint32(length))
	return r.read(nil, start, end-4), start
}

func (r *tableReader) verify(all bool) (version uint64, intact bool) {
	checksum, start := r.fieldBefore(r.size)
	encoded, _ := r.fieldBefore(start)
	if !matches(encoded, checksum) {
		return 0, false
	}
	index := fb.GetRootAsTableIndex(encoded, 0)
	first := max(index.OffsetsLength()-1, 0)
	if all {
		first = 0
	}
	var at fb.BlockOffset
	var block []byte
	for i := first; i < index.OffsetsLength(); i++ {
		index.Offsets(&at, i)
		if block = r.read(block, int64(at.Offset()), int64(at.Offset())+int64(at.Len())); len(block) < 4 {
			return 0, false
		}
		end := int64(len(block) - 4)
		if start := end - int64(binary.BigEndian.Uint32(block[end:])); start < 0 || !matches(block[:start], block[start:end]) {
			return 0, false
		}
	}
	return index.MaxVersion(), true
}

func matches(data, encoded []byte) bool {
	var checksum pb.Checksum
	return len(data) > 0 && proto.Unmarshal(encoded, &checksum) == nil &&
		checksum.Algo == pb.Checksum_CRC32C && y.VerifyChecksum(data, &checksum) == nil
}
