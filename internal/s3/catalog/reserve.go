package catalog

import (
	"context"
	"crypto/rand"
	"io"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// A deletion is a write to the log, so a writer whose quota or swarm is full could
// not make one. The catalog therefore pins some noise, and gives it up piece by
// piece for deletions. No record names it: the next term finds it when it sweeps.

func isFull(err error) bool { return fault.Quota.Is(err) || fault.NoSpace.Is(err) }

// reserveWanted needs the lock. Its two thresholds keep a catalog of about that
// size from pinning and dropping in turn.
func (c *Catalog) reserveWanted() int {
	switch {
	case c.state.live < c.tuning.reserveFromBytes/2:
		return 0
	case c.state.live < c.tuning.reserveFromBytes:
		return len(c.reserve)
	}
	return reservePieces
}

// inheritPiece keeps a piece that an earlier term pinned, which spares each start the upload of a
// new one. If that term's gateway still unpins it, the reserve is only smaller.
func (c *Catalog) inheritPiece(ctx context.Context, pin stripe.Pin) {
	generation := 0
	if c.opts.Store.Generation() > 0 {
		header, err := c.opts.Store.Header(ctx, pin.Root)
		if err != nil {
			return
		}
		generation = c.generationOf(header)
	}
	_ = c.reserving.run(ctx, func(context.Context) error { // if ctx has ended, so does the sweep
		c.mu.Lock()
		defer c.mu.Unlock()
		// Once this term has tended the reserve, the piece may be one that it is giving up.
		if !c.tended && c.fullAt.IsZero() && c.held[pin.ID] == 0 && len(c.reserve) < c.reserveWanted() {
			if _, dead := c.dead[pin.ID]; !dead {
				piece := &blob{place: place{Pin: pin.ID, Root: pin.Root, Size: pin.Size, Generation: generation}}
				c.ref(piece)
				c.reserve = append(c.reserve, piece)
			}
		}
		return nil
	})
}

// tendReserve pins or drops pieces. It leaves room that was just made to those
// who are deleting.
func (c *Catalog) tendReserve(ctx context.Context) error {
	return c.reserving.run(ctx, func(ctx context.Context) error {
		c.mu.Lock()
		wanted := c.reserveWanted()
		c.tended = true
		if len(c.reserve) > wanted {
			c.unref(c.reserve[wanted:]...)
			c.reserve = c.reserve[:wanted]
		}
		c.mu.Unlock()
		for len(c.reserve) < wanted && time.Since(c.fullAt) >= c.tuning.tidyEvery {
			piece, err := c.writePiece(ctx)
			if isFull(err) {
				c.fullAt = time.Now()
				break
			} else if err != nil {
				return err
			}
			c.mu.Lock()
			c.reserve = append(c.reserve, piece)
			c.mu.Unlock()
		}
		return nil
	})
}

func (c *Catalog) writePiece(ctx context.Context) (*blob, error) {
	size := c.tuning.pieceBytes
	return c.writeBlob(ctx, io.LimitReader(rand.Reader, size), size, reservePin, nil)
}

// makingRoom repeats work that frees space, and gives up a piece each time that
// it finds no room.
func (c *Catalog) makingRoom(ctx context.Context, work func() error) error {
	return c.reserving.run(ctx, func(ctx context.Context) error {
		for {
			err := work()
			if !isFull(err) || len(c.reserve) == 0 {
				return err
			}
			c.fullAt = time.Now()
			c.mu.Lock()
			c.unref(c.reserve[0])
			c.reserve = c.reserve[1:]
			c.mu.Unlock()
			if err := c.unpin(ctx); err != nil {
				return err
			}
		}
	})
}
