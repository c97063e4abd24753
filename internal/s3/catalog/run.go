package catalog

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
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
	// Changes counts the run's, and Live sums their effect on uses.
	Changes int
	Live    int64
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
	for row, err := range overlay(x.uses, tables, useSection, "") {
		sum := row.top
		for i := 0; i < len(row.below) && err == nil; i++ {
			err = sum.addEncoded(row.below[i])
		}
		if err == nil && (sum.Extents != 0 || sum.Live != 0) {
			w.Live += sum.Live
			err = w.Add([]byte(useSection+row.key), codec.Marshal(sum))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// mergeRuns makes one run of all the layers of x. It has no blob yet.
func (c *Catalog) mergeRuns(ctx context.Context, x index, isFirst bool) (*run, error) {
	w := runWriter{Writer: c.tables.Create()}
	for ch, err := range x.changes("") {
		if err == nil {
			err = ctx.Err()
		}
		if err == nil && (ch.entry != nil || !isFirst) {
			err = w.addChange(ch)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := w.addUses(x, x.tables()); err != nil {
		return nil, err
	}
	r := &run{summary: w.summary}
	r.table.Store(w.Finish())
	return r, nil
}

// openRun takes a run from its local copy, or else from the swarm.
func (c *Catalog) openRun(ctx context.Context, p place, before []*run) (*run, error) {
	r := &run{blob: &blob{place: p}}
	t, note := c.tables.Open(r.name())
	var err error
	if t != nil {
		r.summary, err = codec.Unmarshal[summary](note, len(note))
	} else {
		t, r.summary, err = c.fetchTable(ctx, r, before)
	}
	r.table.Store(t)
	return r, err
}

// fetchTable makes a run's table from its blob.
func (c *Catalog) fetchTable(ctx context.Context, r *run, before []*run) (*table.Table, summary, error) {
	w, x := runWriter{Writer: c.tables.Create()}, newIndex(before)
	// The pins come in no order. They are sorted in pieces, so that memory need not hold all.
	var pieces []*table.Table
	defer func() {
		for _, piece := range pieces {
			piece.Close()
		}
	}()
	err := c.eachFrame(ctx, r.blob, func(changes []change) error {
		uses := tally{}
		for _, ch := range changes {
			old, err := x.get(ch.key)
			if err != nil {
				return err
			}
			uses.count(ch.entry, 1)
			uses.count(old, -1)
			if err := w.addChange(ch); err != nil {
				return unreadable(r.blob.Root, err)
			}
		}
		if x.add(uses); x.uses.Len() < c.tuning.logChanges {
			return nil
		}
		piece := runWriter{Writer: c.tables.Create()}
		err := piece.addUses(x, nil)
		pieces, x = append(pieces, piece.Finish()), newIndex(before)
		return err
	})
	if err == nil {
		err = w.addUses(x, pieces)
	}
	if err != nil {
		return nil, summary{}, err
	}
	t := w.Finish()
	t.Keep(r.name(), codec.Marshal(w.summary))
	return t, w.summary, nil
}

func (c *Catalog) eachFrame(ctx context.Context, b *blob, visit func([]change) error) error {
	reader, err := c.Read(ctx, Data{{b, 0, b.Size}})
	if err != nil {
		return err
	}
	defer reader.Close()
	for left := b.Size; left > 0; {
		var length [4]byte
		if _, err := io.ReadFull(reader, length[:]); err != nil {
			return err
		}
		size := int64(binary.BigEndian.Uint32(length[:]))
		if left -= 4 + size; size > maxEncodedBytes || left < 0 {
			return unreadable(b.Root, fmt.Errorf("a frame claims %d bytes", size))
		}
		encoded := make([]byte, size)
		if _, err := io.ReadFull(reader, encoded); err != nil {
			return err
		}
		changes, err := parseFrame(encoded)
		if err != nil {
			return unreadable(b.Root, err)
		}
		if err := visit(changes); err != nil {
			return err
		}
	}
	return nil
}

// mendTables fetches the damaged tables again. It needs the checkpointing turn, which
// keeps the runs pinned.
func (c *Catalog) mendTables(ctx context.Context) error {
	s, _ := c.current()
	for i, r := range s.runs {
		if !r.table.Load().Damaged() {
			continue
		}
		t, _, err := c.fetchTable(ctx, r, s.runs[:i])
		c.pruneTables(s.runs)
		if err != nil {
			return err
		}
		r.table.Store(t)
	}
	return nil
}

// pruneTables deletes the local copies of all other runs.
func (c *Catalog) pruneTables(runs []*run) {
	names := make([]string, len(runs))
	for i, r := range runs {
		names[i] = r.name()
	}
	c.tables.Prune(names)
}
