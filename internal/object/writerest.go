package object

import (
	"context"
	"io"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// Frugal returns the object for a read that will be resumed if it is cut. A cut wastes what has
// been fetched ahead, so that is kept to a small part of the whole, or to two stripes.
func (o *Object) Frugal() *Object {
	frugal := *o
	frugal.ahead = int(min(max(o.Size/frugalShare/packBytes, 2), maxInFlight))
	return &frugal
}

func (o *Object) aheadBytes() int64 {
	if o.ahead == 0 {
		return aheadBytes
	}
	return min(aheadBytes, int64(o.ahead)*packBytes/2) // the pack is read ahead too
}

// WriteRest is WriteTar for a restore that is resumed: it leaves out the files that have lists.
// have is read first, and holds size bytes.
//
// With segments it is WritePartialTar instead, and also leaves out the start of a file. It then
// cuts files into segments, so that a notice voids one of those at most.
func (o *Object) WriteRest(ctx context.Context, w io.Writer, segments bool, have io.Reader, size int64) error {
	if size < 0 || size > int64(tree.MaxHaveBytes) {
		return fault.TooLarge.Errorf("the list of what a restore has needs a stated length of at most %d bytes", tree.MaxHaveBytes)
	}
	// Memory is taken as the bytes come, so that a silent client holds none.
	var list []byte
	defer func() { o.s.haves.Release(int64(len(list))) }()
	for step := make([]byte, min(size, allowanceBytes)); int64(len(list)) < size; {
		n, err := io.ReadFull(have, step[:min(int64(len(step)), size-int64(len(list)))])
		if err != nil {
			return fault.Malformed.Errorf("the list of what the restore has is cut short (%v); send it again", err)
		}
		if !o.s.haves.TryAcquire(int64(n)) {
			return fault.Unavailable.Errorf("this node is busy with other large restores; try again shortly, or use another gateway")
		}
		list = append(list, step[:n]...)
	}
	held, err := tree.ParseHave(list)
	if err != nil {
		return err
	}
	if o = o.Frugal(); segments {
		o = o.pastLosses()
	}
	return o.writeTar(ctx, w, exportOptions{partial: segments, segments: segments, have: held})
}

// skipHeld takes what the client has off a file, and reports whether anything is left to send.
func (x *exporter) skipHeld(it *item) bool {
	if it.missing != nil || it.Type != packedFile && it.Type != largeFile {
		return true
	}
	held, listed := x.have.Of(it.path)
	if x.segments && it.Type == largeFile && held < it.Size {
		it.skip = held
	}
	return !listed || held < it.Size
}

// writeSegments adds a file from its skip on, whose bytes are the next in r.
func (x *exporter) writeSegments(it item, r *Reader) error {
	e := it.describe(it.path)
	for e.Offset = it.skip; e.Offset < it.Size; e.Offset += e.Size {
		e.Size = min(tree.SegmentBytes, it.Size-e.Offset)
		e.More = e.Offset+e.Size < it.Size
		if err := x.out.Add(e); err != nil {
			return err
		}
		if _, err := copyN(x.out, r, e.Size); err != nil {
			return err
		}
	}
	return nil
}
