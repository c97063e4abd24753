package object

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Visit is called once for each distinct stripe of an object, from several
// goroutines at a time. An error ends the walk.
type Visit func(ctx context.Context, header *kzgfree.Header) error

// Walk visits every stripe of an object, and checks all that one claims about
// another. It needs no key, and reads only the stripes that list others, each
// as a whole. Its work grows with the distinct stripes, however often the object
// refers to each. It returns the object's size, as Open would.
func Walk(ctx context.Context, src Source, root kzgfree.CID, visit Visit) (size int64, _ error) {
	w := &walker{src: src, root: root, visit: visit}
	err := w.run(ctx)
	return w.size, err
}

type walker struct {
	src   Source
	root  kzgfree.CID
	visit Visit
	// skip, if set, is offered each stripe that cannot be had, and the walk goes
	// on if it accepts.
	skip func(gap) bool

	size   int64
	seats  int // of the root
	flag   kzgfree.Kind
	visits *errgroup.Group
	seen   map[kzgfree.CID]seenStripe
}

// gap is a stripe that a walk could not get.
type gap struct {
	cid kzgfree.CID
	err error
	// visited means that its header was there, but not its payload.
	visited bool
	// lists means that other stripes may hang from it.
	lists bool
}

type seenStripe struct {
	shape
	// A stripe that was met as a file's must be read again if it is the table's.
	inTable bool
	skipped bool
}

func (w *walker) run(ctx context.Context) error {
	h, err := w.src.Header(ctx, w.root)
	if err != nil {
		return err
	}
	w.seats = h.Seats()
	walking, cancel := context.WithCancelCause(stripe.WithParent(ctx, h))
	defer cancel(nil)
	visits, visiting := errgroup.WithContext(walking)
	visits.SetLimit(walkWidth)
	w.flag, w.visits, w.seen = h.Kind()&kzgfree.Encrypted, visits, map[kzgfree.CID]seenStripe{}
	if err = w.top(visiting, h); err != nil {
		cancel(err)
		err = context.Cause(visiting) // a visit's error, if that came first
	}
	if failed := visits.Wait(); err == nil {
		err = failed
	}
	return below(ctx, w.src, w.root, err)
}

func (w *walker) top(ctx context.Context, h *kzgfree.Header) (err error) {
	w.visits.Go(func() error { return w.visit(ctx, h) })
	switch h.Kind().Base() {
	case kzgfree.Data:
		w.size, err = claim{ref: ref{CID: w.root, Length: int64(h.Length())}, flag: w.flag}.size()
		return err
	case kzgfree.Index:
		x, err := readList(ctx, w.src, h, parseIndex)
		if err != nil {
			return w.failed(gap{h.CID(), err, true, true})
		}
		if w.size, err = (claim{ref: ref{CID: w.root, Length: x.length()}, flag: w.flag}).size(); err != nil {
			return err
		}
		return w.all(ctx, x.Children, claim{flag: w.flag, height: x.Height - 1}, false)
	case kzgfree.Directory:
		d, err := readList(ctx, w.src, h, parseDirectory)
		if err != nil {
			return w.failed(gap{h.CID(), err, true, true})
		}
		w.size = d.Size
		parts := []ref{d.Listing}
		if d.Pack != nil {
			parts = append(parts, *d.Pack)
		}
		if err := w.all(ctx, parts, claim{flag: w.flag, height: anyHeight}, false); err != nil || d.Table == nil {
			return err
		}
		return w.all(ctx, []ref{*d.Table}, claim{height: anyHeight}, true)
	}
	return unknownKind(h)
}

// found is a stripe's header, or why it could not be had.
type found struct {
	header *kzgfree.Header
	err    error
}

// all walks the stripes that one list refers to. like is its claim about each.
func (w *walker) all(ctx context.Context, refs []ref, like claim, inTable bool) error {
	for batch := range slices.Chunk(refs, walkWidth) {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		headers := map[kzgfree.CID]*found{}
		var fetching sync.WaitGroup
		for _, r := range batch {
			if headers[r.CID] == nil && !w.done(r.CID, inTable) {
				f := &found{}
				headers[r.CID] = f
				fetching.Go(func() { f.header, f.err = w.src.Header(ctx, r.CID) })
			}
		}
		fetching.Wait()
		for _, like.ref = range batch {
			if err := w.one(ctx, like, headers[like.CID], inTable); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *walker) done(cid kzgfree.CID, inTable bool) bool {
	s, ok := w.seen[cid]
	return ok && (s.inTable || s.skipped || !inTable)
}

func (w *walker) one(ctx context.Context, c claim, f *found, inTable bool) error {
	earlier, seen := w.seen[c.CID]
	if earlier.skipped {
		return nil
	}
	if w.done(c.CID, inTable) {
		return c.check(earlier.shape)
	}
	if len(w.seen) >= maxStripes {
		return errTooManyStripes
	}
	h, err := f.header, f.err
	if err != nil {
		return w.failed(gap{c.CID, err, seen, c.height != 0 || inTable})
	}
	if !seen {
		w.visits.Go(func() error { return w.visit(ctx, h) })
	}
	var x *index
	if h.Kind().Base() == kzgfree.Index {
		if x, err = readList(ctx, w.src, h, parseIndex); err != nil {
			return w.failed(gap{c.CID, err, true, true})
		}
	}
	w.seen[c.CID] = seenStripe{shape: shapeOf(h, x), inTable: inTable}
	switch err := c.check(shapeOf(h, x)); {
	case err != nil:
		return err
	case x != nil:
		return w.all(ctx, x.Children, c.child(ref{}, x), inTable)
	case !inTable:
		return nil
	}
	files, err := readList(ctx, w.src, h, parseRecords)
	if err != nil {
		return w.failed(gap{c.CID, err, true, true})
	}
	return w.all(ctx, files, claim{flag: w.flag, height: anyHeight}, false)
}

func (w *walker) failed(g gap) error {
	if w.skip == nil || !w.skip(g) {
		return g.err
	}
	w.seen[g.cid] = seenStripe{skipped: true}
	return nil
}
