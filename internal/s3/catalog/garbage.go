package catalog

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Collect does now, and waits for, all that frees space in the background.
func (c *Catalog) Collect(ctx context.Context) error {
	select {
	case <-c.tried:
	case <-ctx.Done():
		return ctx.Err()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()

	if err := c.flush(); err != nil {
		return err
	}
	// Unpinning comes first too: it needs no room, and may make the room that the
	// other steps need. For the same reason no failure stops the rest.
	return c.explain(errors.Join(
		c.sweep(ctx), c.unpin(ctx), c.cutLog(ctx, true), c.repack(ctx), c.tendReserve(ctx), c.unpin(ctx),
	))
}

// cutLog is a checkpoint that frees the log's dead packs. Where there is no room,
// it writes only what has changed.
func (c *Catalog) cutLog(ctx context.Context, whole bool) error {
	if err := c.checkpoint(ctx, whole); !isFull(err) {
		return err
	}
	return c.makingRoom(ctx, func() error { return c.checkpoint(ctx, false) })
}

// flush settles commits whose fate is unknown, which frees what they held.
func (c *Catalog) flush() error {
	return c.Update(func(*Txn) error { return nil })
}

func (c *Catalog) tidyLoop() {
	ticker := time.NewTicker(c.tuning.tidyEvery)
	defer ticker.Stop()
	var swept time.Time
	for c.ctx.Err() == nil {
		if time.Since(swept) >= sweepEvery {
			err := c.sweep(c.ctx)
			if c.warn("could not look for orphaned S3 data", err); err == nil {
				swept = time.Now()
			}
		}
		if err := c.unpin(c.ctx); err != nil {
			c.warn("could not unpin deleted S3 data", err)
			wake.Sleep(c.ctx, maxRetryPause)
		} else if err := c.tendReserve(c.ctx); err != nil {
			c.warn("could not set room aside for deleting S3 objects", err)
			wake.Sleep(c.ctx, maxRetryPause)
		}
		select {
		case <-c.garbage:
		case <-ticker.C:
			c.warn("could not compact the S3 catalog", c.tidy())
		case <-c.ctx.Done():
		}
	}
}

// tidy frees what no further write would. With nothing to do it sends nothing.
func (c *Catalog) tidy() error {
	c.mu.Lock()
	unsettled := len(c.unsettled) > 0
	var waste int64
	for _, record := range c.state.log {
		waste += max(0, record.pack.Size-record.pack.live)
	}
	c.mu.Unlock()

	if unsettled {
		if err := c.flush(); err != nil {
			return err
		}
	}
	if waste >= idleWasteBytes {
		if err := c.cutLog(c.ctx, false); err != nil {
			return err
		}
	}
	return c.repack(c.ctx)
}

// sweep finds the pins that a crash left behind. Those listed before the term is
// confirmed cannot be a later term's own, and a later term inherits no pin that
// this one has no reference to.
func (c *Catalog) sweep(ctx context.Context) error {
	var orphans []avid.PinID
	err := c.eachPin(ctx, func(pin stripe.Pin) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if _, dead := c.dead[pin.ID]; !dead && c.blobs[pin.ID] == nil {
			orphans = append(orphans, pin.ID)
		}
	})
	if err != nil || len(orphans) == 0 {
		return err
	}
	if err := c.confirm(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, pin := range orphans {
		c.dead[pin] = struct{}{}
	}
	return nil
}

func (c *Catalog) eachPin(ctx context.Context, visit func(stripe.Pin)) error {
	for query := (stripe.Query{Space: Space}); ; {
		page, err := c.opts.Store.Pins(ctx, query)
		if err != nil {
			return err
		}
		for _, pin := range page.Pins {
			visit(pin)
		}
		if query.After = page.Next; query.After == "" {
			return nil
		}
	}
}

// unpin removes the pins that are dead. Those that fail stay for the next pass.
func (c *Catalog) unpin(ctx context.Context) error {
	return c.unpinning.run(ctx, func(ctx context.Context) error {
		c.mu.Lock()
		pins := slices.Collect(maps.Keys(c.dead))
		c.mu.Unlock()

		group, failed := errgroup.WithContext(ctx)
		group.SetLimit(parallelCalls)
		for _, pin := range pins {
			if failed.Err() != nil {
				break
			}
			group.Go(func() error {
				if err := c.opts.Store.Unpin(ctx, pin); err != nil && !fault.NotFound.Is(err) {
					return err
				}
				c.mu.Lock()
				defer c.mu.Unlock()
				delete(c.dead, pin)
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		return ctx.Err()
	})
}
