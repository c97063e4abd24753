package object

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// WriteTar writes a folder and all below it as a PAX tar stream. If it fails, the
// stream lacks its end marker; if it fails early, nothing has been written.
func (o *Object) WriteTar(ctx context.Context, w io.Writer) error {
	if !o.IsDir {
		return o.noFolder(fault.Malformed)
	}
	self, err := o.self(ctx)
	if err != nil {
		return err
	}
	x := &exporter{Object: *o, ctx: ctx, out: tree.NewWriter(w), bytesLeft: self.Size, entriesLeft: o.dir.Listing.Length / minEntryBytes}
	defer x.reset()
	if err := x.out.Add(self.describe("")); err != nil {
		return err
	}
	if err := x.scan("", self.Page); err != nil {
		return err
	}
	if x.bytesLeft != 0 {
		return invalid(o.CID, errors.New("its files do not add up to the size that it claims"))
	}
	if err := x.flush(); err != nil {
		return err
	}
	return x.out.Close()
}

// exporter writes entries in batches, so that it knows which bytes come next.
type exporter struct {
	Object
	ctx context.Context
	out *tree.Writer
	// These stop a listing whose folders contain each other, or share their pages.
	bytesLeft, entriesLeft int64

	batch []item
	// unordered means that the batch jumps back in the pack. It may then grow, on
	// borrowed memory, to find more neighbours there.
	unordered      bool
	held, borrowed int64
}

type item struct {
	entry
	path string
}

func inPackOrder(a, b item) int { return cmp.Compare(a.Pack, b.Pack) }

func (x *exporter) scan(path string, top pageRef) error {
	for name := after(""); ; {
		entries, err := x.from(x.ctx, top, name)
		if err := cmp.Or(err, context.Cause(x.ctx)); err != nil || len(entries) == 0 {
			return err
		}
		// Let go of the page before going down, or a deep tree would hold many.
		var last item
		for _, e := range entries {
			last = item{e, tree.Join(path, string(e.Name))}
			if err := x.add(last); err != nil {
				return err
			}
			if e.Type == folder {
				break
			}
		}
		if name = after(last.Name); last.Type == folder {
			if err := x.scan(last.path, last.Page); err != nil {
				return err
			}
		}
	}
}

func (x *exporter) add(it item) error {
	if it.Type != folder {
		x.bytesLeft -= it.Size
	}
	if x.entriesLeft--; x.bytesLeft < 0 || x.entriesLeft < 0 || len(it.path) > tree.MaxPath {
		return invalid(x.CID, errors.New("its listing unfolds to more than it can hold"))
	}
	x.unordered = x.unordered || len(x.batch) > 0 && inPackOrder(x.batch[len(x.batch)-1], it) > 0
	x.batch = append(x.batch, it)
	if x.held += int64(entryBytes + len(it.path) + len(it.Name) + len(it.Target)); x.held < batchBytes+x.borrowed {
		return nil
	}
	if x.unordered && x.s.batches.TryAcquire(batchBytes) {
		x.borrowed += batchBytes
		return nil
	}
	return x.flush()
}

func (x *exporter) reset() {
	x.s.batches.Release(x.borrowed)
	x.batch, x.unordered, x.held, x.borrowed = nil, false, 0, 0
}

func (x *exporter) flush() error {
	defer x.reset()
	slices.SortStableFunc(x.batch, inPackOrder)
	pack, large := &packRun{}, &largeFiles{x: x}
	defer pack.close()
	defer large.close()
	for i, it := range x.batch {
		err := x.out.Add(it.describe(it.path))
		switch {
		case err != nil || it.Size == 0:
		case it.Type == packedFile:
			err = pack.copy(x, x.batch[i:])
		case it.Type == largeFile:
			err = large.copy(i)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// packRun reads a stretch of the pack in which the wanted files lie close together.
type packRun struct {
	reader   *Reader
	pos, end int64
}

// copy writes the first of the items, which is a packed file.
func (r *packRun) copy(x *exporter, items []item) error {
	first := items[0]
	if r.reader == nil || first.Pack < r.pos || first.Pack+first.Size > r.end {
		if err := r.open(x, items); err != nil {
			return err
		}
	}
	if _, err := copyN(io.Discard, r.reader, first.Pack-r.pos); err != nil {
		return err
	}
	r.pos = first.Pack + first.Size
	x.begun = true
	_, err := copyN(x.out, r.reader, first.Size)
	return err
}

func (r *packRun) open(x *exporter, items []item) error {
	r.close()
	r.pos, r.end = items[0].Pack, items[0].Pack
	for _, it := range items {
		if it.Type != packedFile || it.Size == 0 {
			continue
		}
		if it.Pack < r.end || it.Pack > r.end+maxGapBytes {
			break
		}
		r.end = it.Pack + it.Size
	}
	var err error
	r.reader, err = x.open(x.ctx, entry{Type: packedFile, Pack: r.pos, Size: r.end - r.pos})
	return err
}

func (r *packRun) close() {
	if r.reader != nil {
		r.reader.Close()
	}
}

// open returns a reader of a file that is not empty, once its first byte is at hand.
func (o *Object) open(ctx context.Context, e entry) (*Reader, error) {
	b, offset, err := o.locate(ctx, e)
	if err != nil {
		return nil, err
	}
	return b.reader(ctx, offset, e.Size, o.begun)
}

// largeFiles opens a batch's large files ahead of their turn, because each takes
// several round trips before its first byte.
type largeFiles struct {
	x     *exporter
	queue []*opening
	next  int   // in the batch
	bytes int64 // in the queue
}

type opening struct {
	cancel context.CancelFunc
	done   chan struct{}
	reader *Reader
	err    error
}

// copy writes the batch's item i, which is the next large file.
func (l *largeFiles) copy(i int) error {
	for ; l.next < len(l.x.batch) && len(l.queue) < maxInFlight; l.next++ {
		e := l.x.batch[l.next].entry
		if e.Type != largeFile || e.Size == 0 {
			continue
		}
		if len(l.queue) > 0 && l.bytes+e.Size > aheadBytes {
			break
		}
		ctx, cancel := context.WithCancel(l.x.ctx)
		o, dir := &opening{cancel: cancel, done: make(chan struct{})}, l.x.Object
		l.queue, l.bytes = append(l.queue, o), l.bytes+e.Size
		go func() {
			defer close(o.done)
			o.reader, o.err = dir.open(ctx, e)
		}()
	}
	first := l.queue[0]
	l.queue, l.bytes = l.queue[1:], l.bytes-l.x.batch[i].Size
	defer first.close()
	if <-first.done; first.err != nil {
		return first.err
	}
	l.x.begun = true
	_, err := first.reader.WriteTo(l.x.out)
	return err
}

func (o *opening) close() {
	o.cancel()
	if <-o.done; o.err == nil {
		o.reader.Close()
	}
}

func (l *largeFiles) close() {
	for _, o := range l.queue {
		o.close()
	}
}
