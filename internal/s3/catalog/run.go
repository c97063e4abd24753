package catalog

import (
	"encoding/hex"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/s3/table"
)

// run is a sorted list of changes. A checkpoint is a few of them, applied in
// order; the first is the whole catalog at some time.
//
// Its table is the local copy, together with what those changes do to the uses of blobs.
// That depends on the runs before it, but those never change: a new run swallows only the
// last ones. So a table is good for as long as its run is, whichever gateway wrote that.
type run struct {
	blob *blob
	summary
	// table is replaced by an equal one if it is damaged.
	table atomic.Pointer[table.Table]
}

// summary is the note of a run's table.
type summary struct {
	_ struct{} `cbor:",toarray"`
	// Changes counts the run's, and Live and Census sum their effect on uses.
	Changes int
	Live    int64
	Census  census
}

func (r *run) name() string { return hex.EncodeToString(r.blob.Pin[:]) }

func runBlobs(runs []*run) []*blob {
	blobs := make([]*blob, len(runs))
	for i, r := range runs {
		blobs[i] = r.blob
	}
	return blobs
}

// runWriter makes the table of a run: first its changes, then the uses.
type runWriter struct {
	*table.Writer
	summary
}

func (w *runWriter) addChange(ch change) error {
	w.Changes++
	return w.Add([]byte(entrySection+ch.key), encodeEntry(ch.entry))
}

// addUses writes the sums of the uses in memory and in some tables.
func (w *runWriter) addUses(x index, tables []*table.Table) error {
	w.Census = census{}
	for row, err := range overlay(x.uses, tables, useSection, "") {
		sum := row.top
		for i := 0; i < len(row.below) && err == nil; i++ {
			err = sum.addEncoded(row.below[i])
		}
		if err == nil && (sum.Extents != 0 || sum.Live != 0 || sum.Bytes != 0) {
			w.Live += sum.Live
			w.Census[sum.Generation] += sum.Bytes
			err = w.Add([]byte(useSection+row.key), codec.Marshal(sum))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
