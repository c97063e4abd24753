package datastore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2/z"
	"google.golang.org/protobuf/proto"
)

var errPanicked = fmt.Errorf("%w: reading it crashed", ErrDamaged)

// guard turns a panic, or a fault on a mapped file that has shrunk, into an error.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errPanicked, cause)
		}
	}()
	return f()
}

// verifyTables checks the tables before Badger sees them. Badger parses first and
// checks later, in goroutines of its own, so a damaged table would end the process
// at every start. Unless thorough, it reads only what Badger is about to.
//
// It also reports whether there are tables that the manifest does not list and
// that may hold the last commits.
func verifyTables(o badger.Options, files folder, thorough bool) (strays bool, err error) {
	tables := files.numbered(tableFile)
	file, err := os.Open(filepath.Join(o.Dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) && len(tables) == 0 {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer file.Close()
	manifest, _, err := badger.ReplayManifestFile(file, o.ExternalMagicVersion, o)
	if err != nil {
		return false, err
	}
	var listed uint64
	for id, entry := range manifest.Tables {
		version, err := verifyTable(o.Dir, id, thorough || entry.Level == 0)
		if err != nil {
			return false, err
		}
		listed = max(listed, version)
		delete(tables, id)
	}
	for id := range tables {
		version, _ := verifyTable(o.Dir, id, false) // a crash may have cut it short
		strays = strays || version > listed
	}
	return strays, nil
}

// verifyTable checks a table's index, and its last block or all of them. It
// returns the latest version in the table.
func verifyTable(dir string, id uint64, thorough bool) (version uint64, err error) {
	file, err := os.Open(table.NewFilename(id, dir))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	mapped, err := z.OpenMmapFileUsing(file, 0, false)
	if err == nil {
		err = guard(func() (err error) {
			version, err = verifyBlocks(mapped.Data, thorough)
			return err
		})
		err = errors.Join(err, z.Munmap(mapped.Data))
	}
	if err != nil {
		return 0, fmt.Errorf("table %s: %w", table.IDToFilename(id), err)
	}
	return version, nil
}

// verifyBlocks panics on a length that points outside the table.
func verifyBlocks(data []byte, all bool) (version uint64, err error) {
	rest, checksum := cutTrailer(data)
	_, encoded := cutTrailer(rest)
	if err := verifyChecksum(encoded, checksum); err != nil {
		return 0, err
	}
	index := fb.GetRootAsTableIndex(encoded, 0)
	first := index.OffsetsLength() - 1
	if all {
		first = 0
	}
	var block fb.BlockOffset
	for i := first; i < index.OffsetsLength(); i++ {
		index.Offsets(&block, i)
		if err := verifyChecksum(cutTrailer(data[block.Offset():][:block.Len()])); err != nil {
			return 0, err
		}
	}
	return index.MaxVersion(), nil
}

// verifyLiveTables checks all of every table of the open database. Badger takes a
// block with a wrong checksum for the end of its table, and says nothing.
func (t *tx) verifyLiveTables() {
	db := t.store.db
	for _, live := range db.Tables() {
		_, err := verifyTable(db.Opts().Dir, live.ID, true)
		// A compaction may have deleted it meanwhile.
		if err != nil && slices.ContainsFunc(db.Tables(), func(now badger.TableInfo) bool { return now.ID == live.ID }) {
			t.fail(err)
		}
	}
}

// cutTrailer splits off a last field that is followed by its length.
func cutTrailer(data []byte) (rest, field []byte) {
	end := len(data) - 4
	start := end - int(binary.BigEndian.Uint32(data[end:]))
	return data[:start], data[start:end]
}

func verifyChecksum(data, encoded []byte) error {
	var checksum pb.Checksum
	if err := proto.Unmarshal(encoded, &checksum); err != nil {
		return err
	}
	return y.VerifyChecksum(data, &checksum)
}
