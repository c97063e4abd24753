package catalog

import (
	"cmp"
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
		c.sweep(ctx), c.unpin(ctx), c.cutLog(ctx, true), c.repack(ctx, true), c.tendReserve(ctx), c.unpin(ctx),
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
	for c.ctx.Err() == nil {
		if time.Since(c.swept) >= sweepEvery {
			err := c.sweep(c.ctx)
			if c.warn("could not look for orphaned S3 data", err); err == nil {
				c.swept = time.Now()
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
		u, _ := c.state.uses.Get(string(record.pack.Pin[:])) // no run knows it yet
		waste += max(0, record.pack.Size-u.Live)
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
	return c.repack(c.ctx, false)
}

// sweep finds the pins that a crash left behind. Those listed before the term is
// confirmed cannot be a later term's own, and a later term inherits no pin that
// this one has no reference to.
func (c *Catalog) sweep(ctx context.Context) error {
	view, err := c.Peek()
	if err != nil {
		return err
	}
	if kept, err := view.Get(KeptKey); kept != nil || err != nil {
		return err
	}
	var orphans []avid.PinID
	var failed error
	err = c.eachPin(ctx, func(pin stripe.Pin) {
		if pin.Name == reservePin {
			c.inheritPiece(ctx, pin)
		}
		unused, err := c.examine(pin.ID)
		if failed = cmp.Or(failed, err); unused {
			orphans = append(orphans, pin.ID)
		}
	})
	if err = cmp.Or(err, failed); err != nil || len(orphans) == 0 {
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

// examine reports whether a pin is unused, and notes a pack that is worth rewriting.
//
// A pin that at one moment has no hold and no use has none ever after: a transaction takes
// data only from an entry or from a writer's or reader's hold. The counts come from
// authenticated tables, and if one cannot be read the pin stays.
func (c *Catalog) examine(pin avid.PinID) (unused bool, err error) {
	c.mu.Lock()
	s, held := c.state, c.held[pin] > 0
	c.mu.Unlock()
	if held {
		return false, nil
	}
	u, err := s.useOf(pin)
	if err != nil {
		return false, err
	}
	if c.isSparse(u) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sparse[pin] = struct{}{}
	}
	return u.Extents == 0, nil
}

// examineSuspects needs the unpinning turn.
func (c *Catalog) examineSuspects(context.Context) (failed error) {
	c.mu.Lock()
	suspects := c.suspects
	c.suspects = pinSet{}
	c.mu.Unlock()
	for pin := range suspects {
		unused, err := c.examine(pin)
		c.mu.Lock()
		if unused {
			c.dead[pin] = struct{}{}
		} else if err != nil {
			c.suspects[pin], failed = struct{}{}, err
		}
		c.mu.Unlock()
	}
	return failed
}

// unpin removes the pins that are dead. Those that fail stay for the next pass.
func (c *Catalog) unpin(ctx context.Context) error {
	return c.unpinning.run(ctx, func(ctx context.Context) error {
		unexamined := c.examineSuspects(ctx)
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
				// Only a thief of the keys makes a retained pin here. A later sweep finds it again.
				if err := c.opts.Store.Unpin(ctx, pin); err != nil && !fault.NotFound.Is(err) && !fault.Retained.Is(err) {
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
		return cmp.Or(ctx.Err(), unexamined)
	})
}
