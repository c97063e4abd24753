package catalog

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// step copies a few blobs, and then switches entries over to the copies.
//
// A move is noted only when its copy is sealed and has been read back. It says that two ranges of
// blobs hold the same bytes, and blobs never change, so it stays true whatever clients do. The switch
// is a transaction that reads each entry afresh, and replaces only extents that a move covers. So it
// cannot undo a write, or bring back what was deleted.
//
// The step unpins nothing itself. An original goes like any other blob, once no entry and no
// download uses it. So does a copy that nobody was switched to, and after a crash the sweep finds that.
type step struct {
	*Converter

	mu sync.Mutex
	// moves has those of each original in order, and held the originals and the copies.
	moves map[avid.PinID][]move
	held  []*blob
}

// move says where the bytes from an offset of an original are now.
type move struct {
	from int64
	to   extent
}

// convert returns why each blob that stays does so.
func (s *step) convert(ctx context.Context, old []*oldBlob) (failed map[avid.PinID]error, _ error) {
	var keys []string
	for _, o := range old {
		keys, s.held = append(keys, o.keys...), append(s.held, o.blob)
	}
	slices.Sort(keys)
	keys = slices.Compact(keys)

	// A blob that still has a user after it is held has not been unpinned.
	s.c.mu.Lock()
	s.c.ref(s.held...)
	view := View{index: s.c.state.index}
	s.c.mu.Unlock()
	used := map[avid.PinID]Data{}
	for _, key := range keys {
		entry, err := view.Get(key)
		if err != nil {
			return nil, err
		}
		for i := 0; entry != nil && i < len(entry.Data); i++ {
			e := entry.Data[i]
			used[e.blob.Pin] = append(used[e.blob.Pin], e)
		}
	}
	blobs := slices.DeleteFunc(slices.Clone(s.held), func(b *blob) bool { return used[b.Pin] == nil })
	if old[0].blob.Pack {
		failed = s.copyPacks(ctx, blobs, used)
	} else {
		failed = s.each(ctx, blobs, func(b *blob) error {
			return s.attempt(ctx, b.Pin.String(), func(pace pacer) error { return s.copyBlob(ctx, b, 0, pace) })
		})
	}
	if err := ctx.Err(); err != nil || len(s.moves) == 0 {
		return failed, err
	}
	err := s.switchKeys(keys)
	if isFull(err) {
		for pin := range s.moves {
			failed[pin] = err
		}
		return failed, nil
	}
	return failed, err
}

// each works on blobs side by side, as far as memory allows, and returns the failures.
func (s *step) each(ctx context.Context, blobs []*blob, work func(*blob) error) map[avid.PinID]error {
	var group errgroup.Group
	failed, memory := map[avid.PinID]error{}, semaphore.NewWeighted(copyingBytes)
	group.SetLimit(parallelCalls)
	for _, b := range blobs {
		group.Go(func() error {
			weight := min(b.Size, copyingBytes)
			err := memory.Acquire(ctx, weight)
			if err == nil {
				err = work(b)
				memory.Release(weight)
			}
			if err != nil {
				s.mu.Lock()
				defer s.mu.Unlock()
				failed[b.Pin] = err
			}
			return nil
		})
	}
	_ = group.Wait() // the failures are in the map
	return failed
}

// copyAll is for blobs whose copies are of use only together. It stops at the first failure.
func (s *step) copyAll(ctx context.Context, blobs []*blob, class encoding.Class, pace pacer) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.each(ctx, blobs, func(b *blob) error {
		if err := s.copyBlob(ctx, b, class, pace); err != nil {
			cancel(err)
		}
		return nil
	})
	return context.Cause(ctx)
}

// copyBlob stores a blob again as it is, so offsets and salt stay the same. With no class it
// keeps the blob's own, and with one it leaves alone a blob that has it.
func (s *step) copyBlob(ctx context.Context, b *blob, class encoding.Class, pace pacer) error {
	c := s.c
	header, err := c.opts.Store.Header(ctx, b.Root)
	if err != nil {
		return err
	}
	code, generation, err := c.code(cmp.Or(class, header.Class()))
	if class == 0 {
		code, err = c.opts.Objects.CodeFor(header.Code, 0, 0)
	}
	if err != nil || class != 0 && code.Class() == header.Class() {
		return err
	}
	upload, err := c.opts.Store.Begin(ctx, time.Time{})
	if err != nil {
		return err
	}
	defer upload.Abort()
	label, err := c.opts.Objects.Recode(stripe.WithOwnData(ctx), upload, b.Root, object.RecodeOptions{Code: code, Pace: pace})
	if err != nil {
		return err
	}
	copied := &blob{place: place{Pin: upload.ID(), Root: label.Root, Size: b.Size, Salt: b.Salt, Generation: generation}}
	if err := c.seal(ctx, upload, copied, dataPin, label.Class, label.Kind); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held, s.moves[b.Pin] = append(s.held, copied), []move{{0, extent{copied, 0, b.Size}}}
	return nil
}

// copyPacks gathers what is used of some packs in a single new one. Bytes that several entries
// share stay shared.
func (s *step) copyPacks(ctx context.Context, packs []*blob, used map[avid.PinID]Data) map[avid.PinID]error {
	var payload []byte
	copied, moves := new(blob), map[avid.PinID][]move{}
	failed := s.each(ctx, packs, func(pack *blob) error {
		ranges := union(used[pack.Pin])
		last := ranges[len(ranges)-1]
		span := extent{pack, ranges[0].offset, last.offset + last.length - ranges[0].offset}
		if err := s.Pace(ctx, int(span.length)); err != nil {
			return err
		}
		read, err := s.c.readWhole(ctx, Data{span})
		if err != nil {
			return err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, e := range ranges {
			moves[pack.Pin] = append(moves[pack.Pin], move{e.offset, extent{copied, int64(len(payload)), e.length}})
			payload = append(payload, read[e.offset-span.offset:][:e.length]...)
		}
		return nil
	})
	if len(payload) == 0 {
		return failed
	}
	written, err := s.c.writeChecked(ctx, bytes.NewReader(payload), int64(len(payload)), packPin, newSalt())
	if err != nil {
		for pin := range moves {
			failed[pin] = err
		}
		return failed
	}
	copied.place, copied.Pack = written.place, true
	s.held, s.moves = append(s.held, copied), moves
	return failed
}

// union sorts extents of one blob, and joins those that touch.
func union(extents Data) (joined Data) {
	slices.SortFunc(extents, func(a, b extent) int { return cmp.Compare(a.offset, b.offset) })
	for _, e := range extents {
		if i := len(joined) - 1; i >= 0 && e.offset <= joined[i].offset+joined[i].length {
			joined[i].length = max(joined[i].length, e.offset+e.length-joined[i].offset)
		} else {
			joined = append(joined, e)
		}
	}
	return joined
}

// switched returns the same bytes, with each extent that a move covers in its new place.
func (s *step) switched(data Data) (_ Data, changed bool) {
	data = slices.Clone(data)
	for i, e := range data {
		moves := s.moves[e.blob.Pin]
		after, _ := slices.BinarySearchFunc(moves, e.offset+1, func(m move, offset int64) int { return cmp.Compare(m.from, offset) })
		if after == 0 {
			continue
		}
		if m := moves[after-1]; e.offset+e.length <= m.from+m.to.length {
			data[i], changed = extent{m.to.blob, m.to.offset + e.offset - m.from, e.length}, true
		}
	}
	return data, changed
}

// switchKeys takes as many keys to a transaction as fit. Each entry keeps its metadata.
func (s *step) switchKeys(keys []string) error {
	for len(keys) > 0 {
		var done int
		err := s.c.Update(func(txn *Txn) error {
			weight := 0
			for done = 0; done < len(keys); done++ {
				entry, err := txn.Get(keys[done])
				if err != nil {
					return err
				}
				if entry == nil {
					continue
				}
				if data, changed := s.switched(entry.Data); changed {
					if weight > 0 && weight+entry.weight() > s.c.tuning.batchBytes {
						break
					}
					txn.Put(entry.Key, entry.Meta, data)
					weight += entry.weight()
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		keys = keys[done:]
	}
	return nil
}
