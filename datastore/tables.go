package datastore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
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

// verifyTables checks every table's checksums before Badger sees it. Badger parses
// first and checks later, in goroutines of its own, so a damaged table would end
// the process at every start.
func verifyTables(o badger.Options) error {
	file, err := os.Open(filepath.Join(o.Dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		if tables, _ := filepath.Glob(filepath.Join(o.Dir, "*.sst")); len(tables) > 0 {
			return errors.New("its manifest is gone") // Badger would delete the tables
		}
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	manifest, _, err := badger.ReplayManifestFile(file, o.ExternalMagicVersion, o)
	if err != nil {
		return err
	}
	var buffer []byte
	for id := range manifest.Tables {
		name := table.NewFilename(id, o.Dir)
		if buffer, err = readInto(buffer, name); err != nil {
			return err
		}
		if err := guard(func() error { return verifyTable(buffer) }); err != nil {
			return fmt.Errorf("table %s: %w", filepath.Base(name), err)
		}
	}
	return nil
}

// verifyTable panics on a length that points outside the table.
func verifyTable(data []byte) error {
	rest, checksum := cutTrailer(data)
	_, index := cutTrailer(rest)
	if err := verifyChecksum(index, checksum); err != nil {
		return err
	}
	blocks := fb.GetRootAsTableIndex(index, 0)
	var block fb.BlockOffset
	for i := range blocks.OffsetsLength() {
		blocks.Offsets(&block, i)
		if err := verifyChecksum(cutTrailer(data[block.Offset():][:block.Len()])); err != nil {
			return err
		}
	}
	return nil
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
