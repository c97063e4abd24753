package catalog

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Converter stores a catalog's data again: in the swarm's active generation, or in another class.
// It keeps no record of its own. Each blob says which generation it is in, so what is left to do
// can be read off the entries, by any gateway and after any crash.
type Converter struct {
	c       *Catalog
	limiter *rate.Limiter
	// stepping admits one step at a time, so that there is never more than one copy to make room for.
	stepping turn
	failed   atomic.Int64
	setbacks setbacks
}

// NewConverter takes a limit in bytes a second, or 0 for none.
func NewConverter(c *Catalog, limit int64) *Converter {
	v := &Converter{c: c, limiter: rate.NewLimiter(rate.Inf, paceBytes), stepping: make(turn, 1)}
	v.setbacks.byName = map[string]setback{}
	if limit > 0 {
		v.limiter = rate.NewLimiter(rate.Limit(limit), int(min(limit, paceBytes)))
	}
	return v
}

// Pace waits until so many more bytes may be copied.
func (v *Converter) Pace(ctx context.Context, bytes int) error {
	for ; bytes > 0; bytes -= v.limiter.Burst() {
		if err := v.limiter.WaitN(ctx, min(bytes, v.limiter.Burst())); err != nil {
			return err
		}
	}
	return nil
}

// Unconverted is what a catalog still has in older generations.
type Unconverted struct {
	// Bytes counts the data of entries, and each copy of an object anew.
	Bytes int64
	// Own is set for the log, the checkpoint or the reserve.
	Own bool
}

// Unconverted costs nothing.
func (c *Catalog) Unconverted() (left Unconverted) {
	active := c.opts.Store.Generation()
	c.mu.Lock()
	defer c.mu.Unlock()
	for generation, bytes := range c.state.census {
		if generation < active {
			left.Bytes += bytes
		}
	}
	left.Own = c.state.before(active) || anyBefore(c.reserve, active)
	return left
}

// before reports whether the log or the checkpoint has a part in a generation before that one.
func (s state) before(generation int) bool {
	return generation > 0 && (anyBefore(runBlobs(s.runs), generation) ||
		slices.ContainsFunc(s.log, func(l logged) bool { return l.pack.Generation < generation }))
}

func anyBefore(blobs []*blob, generation int) bool {
	return slices.ContainsFunc(blobs, func(b *blob) bool { return b.Generation < generation })
}

// Failed counts the blobs that the last call of Convert had to leave.
func (v *Converter) Failed() int { return int(v.failed.Load()) }

// Convert moves all that it can to the active generation. A blob that cannot be copied holds up no
// other, and the first such failure is returned.
func (v *Converter) Convert(ctx context.Context) error {
	if err := v.c.Err(); err != nil || v.c.Unconverted() == (Unconverted{}) {
		v.failed.Store(0)
		return err
	}
	p := &pass{Converter: v, active: v.c.opts.Store.Generation(), given: map[avid.PinID]error{}}
	// The commits that began before the growth are over once this one is.
	if err := v.c.flush(); err != nil {
		return err
	}
	// The catalog goes first, since nothing can be found without it.
	own := p.convertOwn(ctx)
	err := p.convertData(ctx)
	v.failed.Store(int64(len(p.given)))
	return v.c.explain(cmp.Or(err, p.first, own, v.c.unpin(ctx)))
}

// pass is one call of Convert.
type pass struct {
	*Converter
	active int
	// given holds the blobs that this pass has given up, and first is why it gave up the first.
	given map[avid.PinID]error
	first error
	// noRoom, unless zero, is the size of the smallest copy that there was no room for.
	noRoom  int64
	whyFull error
}

func (p *pass) convertOwn(ctx context.Context) error {
	c := p.c
	if s, _ := c.current(); s.before(p.active) {
		if err := c.checkpoint(ctx, true); err != nil {
			return fmt.Errorf("the list of keys: %w", err)
		}
		// What a replaced gateway has left would hold the old generation until the daily sweep.
		c.warn("could not look for orphaned S3 data", c.sweep(ctx))
	}
	return c.reserving.run(ctx, func(ctx context.Context) error {
		for i, old := range c.reserve {
			if old.Generation >= p.active {
				continue
			}
			piece, err := c.writePiece(ctx)
			if err != nil {
				return fmt.Errorf("the room that is kept for deletions: %w", err)
			}
			c.mu.Lock()
			c.reserve[i] = piece
			c.unref(old)
			c.mu.Unlock()
		}
		return nil
	})
}

// convertData searches again until it finds nothing, since clients copy and move keys meanwhile.
func (p *pass) convertData(ctx context.Context) error {
	for p.c.Unconverted().Bytes > 0 {
		old, err := p.search(ctx)
		if err != nil || len(old) == 0 {
			return err
		}
		for _, blobs := range plan(old, int64(p.c.tuning.batchBytes)) {
			if err := p.convert(ctx, blobs); err != nil {
				return err
			}
		}
	}
	return nil
}

// oldBlob is a blob that is to be copied.
type oldBlob struct {
	usedBlob
	// bytes is about the size of its copy.
	bytes int64
}

// search returns as many old blobs as memory allows, each with all of its users, in the order of
// their first keys. It reads only the local copy.
func (p *pass) search(ctx context.Context) (found []*oldBlob, _ error) {
	view, err := p.c.Peek()
	if err != nil {
		return nil, err
	}
	byPin, keys := map[avid.PinID]*oldBlob{}, 0
	for entry, err := range view.From("") {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		for _, e := range entry.Data {
			if e.blob.Generation >= p.active || p.given[e.blob.Pin] != nil {
				continue
			}
			old := byPin[e.blob.Pin]
			if old == nil && keys >= maxRepackExtents {
				continue
			} else if old == nil {
				old = &oldBlob{usedBlob: usedBlob{blob: e.blob}}
				byPin[e.blob.Pin], found = old, append(found, old)
			}
			if old.bytes = min(old.bytes+e.length, e.blob.Size); !e.blob.Pack {
				old.bytes = e.blob.Size
			}
			if len(old.keys) == 0 || old.keys[len(old.keys)-1] != entry.Key {
				old.keys, keys = append(old.keys, entry.Key), keys+1
			}
		}
	}
	return found, nil
}

// plan groups blobs into steps. A step has only packs, which become one, or none.
func plan(all []*oldBlob, packBytes int64) (steps [][]*oldBlob) {
	for _, packs := range []bool{true, false} {
		var step []*oldBlob
		var bytes int64
		for _, old := range all {
			if old.blob.Pack != packs {
				continue
			}
			limit := int64(stepBytes)
			if packs {
				limit = packBytes
			} else if len(step) > 0 && step[0].keys[0] == old.keys[0] {
				limit = longStepBytes
			}
			if len(step) > 0 && (bytes+old.bytes > limit || len(step) == stepBlobs) {
				steps, step, bytes = append(steps, step), nil, 0
			}
			step, bytes = append(step, old), bytes+old.bytes
		}
		if len(step) > 0 {
			steps = append(steps, step)
		}
	}
	return steps
}

// convert takes one step, and returns only an error that would stop any other too. Where the room
// is too little for all of the blobs, it takes them one by one.
func (p *pass) convert(ctx context.Context, blobs []*oldBlob) error {
	blobs = slices.DeleteFunc(blobs, func(old *oldBlob) bool {
		hopeless := p.noRoom > 0 && old.bytes >= p.noRoom
		if hopeless {
			p.giveUp(old, p.whyFull)
		}
		return hopeless
	})
	if len(blobs) == 0 {
		return nil
	}
	var failed map[avid.PinID]error
	err := p.inStep(ctx, func(s *step) (err error) {
		failed, err = s.convert(ctx, blobs)
		return err
	})
	for _, old := range blobs {
		switch why := failed[old.blob.Pin]; {
		case err != nil:
			return err
		case why == nil:
		case isFull(why) && len(blobs) > 1:
			err = p.convert(ctx, []*oldBlob{old})
		case isFull(why):
			p.noRoom, p.whyFull = old.bytes, fault.KindOf(why).Errorf("converting needs room for a second copy of one object: %w", why)
			p.giveUp(old, p.whyFull)
		default:
			p.giveUp(old, why)
		}
	}
	return err
}

func (p *pass) giveUp(old *oldBlob, why error) {
	if p.given[old.blob.Pin] = why; p.first == nil {
		p.first = &EntryError{old.keys[0], why}
	}
}

// EntryError says why the data of an entry stays where it is.
type EntryError struct {
	Key string
	Err error
}

func (e *EntryError) Error() string { return fmt.Sprintf("the entry %q: %v", e.Key, e.Err) }
func (e *EntryError) Unwrap() error { return e.Err }

// inStep runs one step, and then frees what that has left: the originals, or else the copies.
func (v *Converter) inStep(ctx context.Context, work func(*step) error) error {
	return v.stepping.run(ctx, func(ctx context.Context) error {
		// A gateway that has been replaced must not copy what its successor is copying.
		if err := v.c.confirm(); err != nil {
			return err
		}
		s := &step{Converter: v, moves: map[avid.PinID][]move{}}
		err := work(s)
		v.c.releaser(s.held...)()
		v.c.warn("could not unpin S3 data that has been converted", v.c.unpin(ctx))
		return cmp.Or(err, ctx.Err())
	})
}

// Switch returns data as it is after a move. It reports false for data that has other blobs than
// those which were moved.
type Switch func(Data) (_ Data, ok bool)

// Reclass stores the data under a key in a class, but for what lies in packs. It then calls commit,
// which may give entries the copy in an Update.
func (v *Converter) Reclass(ctx context.Context, key string, class encoding.Class, commit func(Switch) error) error {
	return v.inStep(ctx, func(s *step) error {
		view, release, err := v.c.Hold(key)
		if err != nil {
			return err
		}
		defer release()
		entry, err := view.Get(key)
		if entry == nil {
			return err
		}
		blobs := map[avid.PinID]*blob{}
		for _, e := range entry.Data {
			if !e.blob.Pack {
				blobs[e.blob.Pin] = e.blob
			}
		}
		if len(entry.Data) > 0 {
			key += entry.Data[0].blob.Pin.String() // an object that replaces this one need not wait
		}
		return v.attempt(ctx, key, func(pace pacer) error {
			if err := s.copyAll(ctx, slices.Collect(maps.Values(blobs)), class, pace); err != nil {
				return err
			}
			return commit(func(data Data) (Data, bool) {
				moved, _ := s.switched(data)
				return moved, !slices.ContainsFunc(data, func(e extent) bool { return !e.blob.Pack && blobs[e.blob.Pin] == nil })
			})
		})
	})
}
