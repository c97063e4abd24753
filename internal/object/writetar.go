package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// WriteTar writes a folder and all below it as a PAX tar stream. If it fails, the
// stream lacks its end marker; if it fails early, nothing has been written.
func (o *Object) WriteTar(ctx context.Context, w io.Writer) error {
	return o.writeTar(ctx, w, exportOptions{})
}

// WritePartialTar is WriteTar, but goes on past the files and the parts of the
// listing that cannot be read. The stream has a notice in the place of each.
func (o *Object) WritePartialTar(ctx context.Context, w io.Writer) error {
	return o.pastLosses().writeTar(ctx, w, exportOptions{partial: true})
}

func (o *Object) pastLosses() *Object {
	service, dir := *o.s, *o
	service.store, dir.s = newLossTracker(o.s.store, o.CID), &service
	return &dir
}

type exportOptions struct {
	// partial lets an export go on past losses.
	partial bool
	// These are for WriteRest.
	segments bool
	have     tree.Have
}

func (o *Object) writeTar(ctx context.Context, w io.Writer, options exportOptions) (err error) {
	if !o.IsDir {
		return o.noFolder(fault.Malformed)
	}
	self, err := o.self(ctx)
	if err != nil {
		return err
	}
	x := &exporter{Object: *o, ctx: ctx, out: tree.NewWriter(w), exportOptions: options, bytesLeft: self.Size, entriesLeft: o.dir.Listing.Length / minEntryBytes}
	defer func() {
		if x.reset(); err != nil {
			x.out.Abort()
		}
	}()
	if err := x.out.Add(self.describe("")); err != nil {
		return err
	}
	if err := x.scan("", self.Page); err != nil {
		return err
	}
	if x.bytesLeft != 0 && !x.unlisted {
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
	exportOptions
	// unlisted says that a loss was in the listing.
	unlisted bool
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
	// skip counts the bytes at the start of a large file that the client has.
	skip int64
	// missing makes the item a notice that a folder lacks some entries.
	missing error
}

func inPackOrder(a, b item) int { return cmp.Compare(a.Pack, b.Pack) }

func (x *exporter) scan(path string, top pageRef) error {
	for name := after(""); ; {
		entries, err := x.from(x.ctx, top, name)
		if x.isLoss(err) {
			if name, err = x.skipEntries(path, name, err); err != nil || name == "" {
				return err
			}
			continue
		}
		if err := cmp.Or(err, context.Cause(x.ctx)); err != nil || len(entries) == 0 {
			return err
		}
		// Let go of the page before going down, or a deep tree would hold many.
		var last item
		for _, e := range entries {
			last = item{entry: e, path: tree.Join(path, string(e.Name))}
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

// isLoss reports whether an error concerns only what was being read, and so may be
// passed over.
func (x *exporter) isLoss(err error) bool {
	return x.partial && x.ctx.Err() == nil && isUnreadable(err)
}

// skipEntries notes that a folder cannot be listed from the name on. It returns the
// name at which to go on, or "" if all of the rest is lost.
func (x *exporter) skipEntries(path, name string, cause error) (next string, _ error) {
	x.unlisted = true
	which := "its entries"
	if last := strings.TrimSuffix(name, after("")); last != "" {
		which += fmt.Sprintf(" after %q", last)
	}
	if branch, ok := errors.AsType[branchError](cause); ok {
		which, next = which+fmt.Sprintf(" up to %q", branch.last), after(branch.last)
	}
	notice := item{path: path, missing: fmt.Errorf("%s cannot be listed: %w", which, cause)}
	if len(x.batch) > 0 {
		notice.Pack = x.batch[len(x.batch)-1].Pack
	}
	return next, x.add(notice)
}

func (x *exporter) add(it item) error {
	if it.Type != folder {
		x.bytesLeft -= it.Size
	}
	if x.entriesLeft--; x.bytesLeft < 0 || x.entriesLeft < 0 || len(it.path) > tree.MaxPath {
		return invalid(x.CID, errors.New("its listing unfolds to more than it can hold"))
	}
	if !x.skipHeld(&it) {
		return nil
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
		var err error
		switch {
		case it.missing != nil:
			err = it.missing
		case it.Type == packedFile && it.Size > 0:
			err = pack.copy(x, x.batch[i:])
		case it.Type == largeFile && it.Size > 0:
			err = large.copy(i)
		default:
			err = x.out.Add(it.describe(it.path))
		}
		if x.isLoss(err) {
			x.begun, err = true, x.out.AddMissing(it.path, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// write adds a file, whose bytes are the next in r.
func (x *exporter) write(it item, r *Reader) error {
	if x.begun = true; x.segments {
		return x.writeSegments(it, r)
	}
	if err := x.out.Add(it.describe(it.path)); err != nil {
		return err
	}
	_, err := copyN(x.out, r, it.Size)
	return err
}

// packRun reads a stretch of the pack in which the wanted files lie close together.
type packRun struct {
	reader   *Reader
	pos, end int64
	// failed says that the last file was lost. The next is then read by itself, or
	// each file of a lost stripe would start to fetch the stripe after it.
	failed bool
}

// copy writes the first of the items, which is a packed file.
func (r *packRun) copy(x *exporter, items []item) error {
	if r.failed {
		items = items[:1]
	}
	err := r.seek(x, items)
	if err == nil {
		r.pos += items[0].Size
		err = x.write(items[0], r.reader)
	}
	if r.failed = err != nil; r.failed {
		r.close()
	}
	return err
}

// seek brings the reader to the start of the first item.
func (r *packRun) seek(x *exporter, items []item) (err error) {
	first := items[0]
	if r.reader != nil && first.Pack >= r.pos && first.Pack+first.Size <= r.end {
		_, err = copyN(io.Discard, r.reader, first.Pack-r.pos)
		// What is lost in the gap before a file does not concern that file.
		if r.pos = first.Pack; !x.isLoss(err) {
			return err
		}
	}
	r.close()
	r.pos, r.end = first.Pack, endOfRun(items)
	r.reader, err = x.open(x.ctx, entry{Type: packedFile, Pack: r.pos, Size: r.end - r.pos}, 0)
	return err
}

func endOfRun(items []item) int64 {
	end := items[0].Pack
	for _, it := range items {
		if it.Type != packedFile || it.Size == 0 {
			continue
		}
		if it.Pack < end || it.Pack > end+maxGapBytes {
			break
		}
		end = it.Pack + it.Size
	}
	return end
}

func (r *packRun) close() {
	if r.reader != nil {
		r.reader.Close()
		r.reader = nil
	}
}

// open returns a reader of a file from skip on, once its first byte is at hand. There must be one.
func (o *Object) open(ctx context.Context, e entry, skip int64) (*Reader, error) {
	b, offset, err := o.locate(ctx, e)
	if err != nil {
		return nil, err
	}
	return b.reader(ctx, offset+skip, e.Size-skip, pace{depth: o.ahead, begun: o.begun})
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
		e := l.x.batch[l.next]
		if e.Type != largeFile || e.Size == 0 {
			continue
		}
		if len(l.queue) > 0 && l.bytes+e.Size > l.x.aheadBytes() {
			break
		}
		ctx, cancel := context.WithCancel(l.x.ctx)
		o, dir := &opening{cancel: cancel, done: make(chan struct{})}, l.x.Object
		l.queue, l.bytes = append(l.queue, o), l.bytes+e.Size
		go func() {
			defer close(o.done)
			o.reader, o.err = dir.open(ctx, e.entry, e.skip)
		}()
	}
	first := l.queue[0]
	l.queue, l.bytes = l.queue[1:], l.bytes-l.x.batch[i].Size
	defer first.close()
	if <-first.done; first.err != nil {
		return first.err
	}
	return l.x.write(l.x.batch[i], first.reader)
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
