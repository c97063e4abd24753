package catalog

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/s3/table"
)

// localCopy is what a gateway keeps of the catalog on its own disk: a table for each run, the
// log that it left when it stopped, and a note that it has served.
type localCopy struct {
	tables *table.Folder
	// read fetches a blob from the swarm.
	read func(context.Context, Data) (*Reader, error)
	// maxUses is how many pins are sorted in memory.
	maxUses int
	log     *slog.Logger
}

// mergeRuns makes one run of all the layers of x. It has no blob yet.
func (l *localCopy) mergeRuns(ctx context.Context, x index, isFirst bool) (*run, error) {
	w := runWriter{Writer: l.tables.Create()}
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
func (l *localCopy) openRun(ctx context.Context, p place, before []*run) (*run, error) {
	r := &run{blob: &blob{place: p}}
	t, note := l.tables.Open(r.name())
	var err error
	if t != nil {
		if r.summary, err = codec.Unmarshal[summary](note, len(note)); err != nil {
			t.Close()
		}
	}
	if t == nil || err != nil {
		t, r.summary, err = l.fetchTable(ctx, r, before)
	}
	r.table.Store(t)
	return r, err
}

// fetchTable makes a run's table from its blob.
func (l *localCopy) fetchTable(ctx context.Context, r *run, before []*run) (*table.Table, summary, error) {
	w, x := runWriter{Writer: l.tables.Create()}, newIndex(before)
	// The pins come in no order. They are sorted in pieces, so that memory need not hold all.
	var pieces []*table.Table
	defer func() {
		for _, piece := range pieces {
			piece.Close()
		}
	}()
	err := l.eachFrame(ctx, r.blob, func(changes []change) error {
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
		if x.add(uses); x.uses.Len() < l.maxUses {
			return nil
		}
		piece := runWriter{Writer: l.tables.Create()}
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

func (l *localCopy) eachFrame(ctx context.Context, b *blob, visit func([]change) error) error {
	reader, err := l.read(ctx, Data{{b, 0, b.Size}})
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
func (l *localCopy) mendTables(ctx context.Context, runs []*run) error {
	for i, r := range runs {
		if !r.table.Load().Damaged() {
			continue
		}
		t, _, err := l.fetchTable(ctx, r, runs[:i])
		l.pruneTables(runs)
		if err != nil {
			return err
		}
		r.table.Store(t)
	}
	return nil
}

// pruneTables deletes the local copies of all other runs.
func (l *localCopy) pruneTables(runs []*run) {
	names := make([]string, len(runs))
	for i, r := range runs {
		names[i] = r.name()
	}
	l.tables.Prune(names)
}
