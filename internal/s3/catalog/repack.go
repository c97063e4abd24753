package catalog

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
)

func (c *Catalog) isSparse(u use) bool {
	return u.Live > 0 && 2*u.Live < u.PackSize && u.PackSize-u.Live >= c.tuning.wasteBytes
}

// repack moves the live data out of mostly dead packs, which then lose their
// last use. It always writes less than it frees. Finding their users takes a look at every
// key, so unless it is urgent that is done seldom in a large catalog.
func (c *Catalog) repack(ctx context.Context, urgent bool) error {
	return c.repacking.run(ctx, func(ctx context.Context) error {
		if !urgent && time.Now().Before(c.scanAfter) {
			return nil
		}
		err := c.unpinning.run(ctx, c.examineSuspects)
		c.mu.Lock()
		pins := slices.Collect(maps.Keys(c.sparse))
		c.mu.Unlock()
		for len(pins) > 0 && err == nil {
			var taken int
			taken, err = c.repackSome(ctx, pins)
			pins = pins[taken:]
		}
		return err
	})
}

// usedBlob is a blob with the keys that have data in it.
type usedBlob struct {
	blob *blob
	keys []string
}

// repackSome empties as many of the packs as memory allows. One that stays sparse is
// noted again when its hold ends.
func (c *Catalog) repackSome(ctx context.Context, pins []avid.PinID) (taken int, err error) {
	packs := map[avid.PinID]*usedBlob{}
	for extents := int64(0); taken < len(pins) && extents < maxRepackExtents; taken++ {
		pin := pins[taken]
		c.mu.Lock()
		delete(c.sparse, pin)
		s := c.state
		defer c.hold(&blob{place: place{Pin: pin}})()
		c.mu.Unlock()
		u, err := s.useOf(pin)
		if err != nil {
			return taken, err
		}
		if c.isSparse(u) {
			packs[pin], extents = &usedBlob{}, extents+u.Extents
		}
	}
	if len(packs) == 0 {
		return taken, nil
	}
	began := time.Now()
	if err := c.findUsers(ctx, packs); err != nil {
		return taken, err
	}
	c.scanAfter = began.Add(scanShare * time.Since(began))
	// Side by side, the moves share batches and so make few new packs. A pack that is lost
	// must not cancel the others.
	var group errgroup.Group
	group.SetLimit(parallelCalls)
	for _, pack := range packs {
		if pack.blob != nil {
			group.Go(func() error { return c.empty(ctx, pack.blob, slices.Compact(pack.keys)) })
		}
	}
	return taken, group.Wait()
}

func (c *Catalog) findUsers(ctx context.Context, packs map[avid.PinID]*usedBlob) error {
	view, err := c.Peek()
	if err != nil {
		return err
	}
	for entry, err := range view.From("") {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		for _, e := range entry.Data {
			if pack := packs[e.blob.Pin]; pack != nil {
				pack.blob, pack.keys = e.blob, append(pack.keys, entry.Key)
			}
		}
	}
	return nil
}

// Users returns the keys whose data lies under some pins. It looks at every key.
func (c *Catalog) Users(ctx context.Context, pins []avid.PinID) (map[avid.PinID][]string, error) {
	found, users := map[avid.PinID]*usedBlob{}, map[avid.PinID][]string{}
	for _, pin := range pins {
		found[pin] = &usedBlob{}
	}
	err := c.findUsers(ctx, found)
	for pin, used := range found {
		users[pin] = slices.Compact(used.keys)
	}
	return users, err
}

// empty rewrites those of the keys that still have data in the pack.
func (c *Catalog) empty(ctx context.Context, pack *blob, keys []string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	whole, err := c.readWhole(ctx, Data{{pack, 0, pack.Size}})
	if err != nil {
		return err
	}
	copied := &blob{loose: whole}
	return c.Update(func(txn *Txn) error {
		for _, key := range keys {
			entry, err := txn.Get(key)
			if err != nil {
				return err
			}
			if entry == nil || !slices.ContainsFunc(entry.Data.blobs(), pack.is) {
				continue
			}
			data := slices.Clone(entry.Data)
			for i := range data {
				if data[i].blob.is(pack) {
					data[i].blob = copied
				}
			}
			txn.Put(key, entry.Meta, data)
		}
		return nil
	})
}
