package catalog

import (
	"context"
	"io"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"
)

// repack moves the live data out of mostly dead packs, which then lose their
// last reference. It always writes less than it frees.
func (c *Catalog) repack(ctx context.Context) error {
	return c.repacking.run(ctx, func(ctx context.Context) error {
		view, users, release := c.sparsePacks()
		defer release()
		if len(users) == 0 {
			return nil
		}
		for entry := range view.From("") {
			for _, e := range entry.Data {
				if keys, sparse := users[e.blob]; sparse {
					users[e.blob] = append(keys, entry.Key)
				}
			}
		}
		// Side by side, the moves share batches and so make few new packs.
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(parallelCalls)
		for pack, keys := range users {
			group.Go(func() error { return c.empty(ctx, pack, slices.Compact(keys)) })
		}
		return group.Wait()
	})
}

// sparsePacks holds the packs that are worth rewriting. Those still in the log
// would stay pinned anyway.
func (c *Catalog) sparsePacks() (View, map[*blob][]string, func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	packs := map[*blob][]string{}
	for _, b := range c.blobs {
		if b.Pack && b.live > 0 && 2*b.live < b.Size && b.Size-b.live >= c.tuning.wasteBytes {
			packs[b] = nil
		}
	}
	for _, record := range c.state.log {
		delete(packs, record.pack)
	}
	return View{c.state.tree}, packs, c.hold(slices.Collect(maps.Keys(packs))...)
}

// empty rewrites those of the keys that still have data in the pack.
func (c *Catalog) empty(ctx context.Context, pack *blob, keys []string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	reader, err := c.Read(ctx, Data{{pack, 0, pack.Size}})
	if err != nil {
		return err
	}
	copied := &blob{loose: make([]byte, pack.Size)}
	_, err = io.ReadFull(reader, copied.loose)
	reader.Close()
	if err != nil {
		return err
	}
	return c.Update(func(txn *Txn) error {
		for _, key := range keys {
			entry, _ := txn.Get(key)
			if entry == nil || !slices.Contains(entry.Data.blobs(), pack) {
				continue
			}
			data := slices.Clone(entry.Data)
			for i := range data {
				if data[i].blob == pack {
					data[i].blob = copied
				}
			}
			txn.Put(key, entry.Meta, data)
		}
		return nil
	})
}
