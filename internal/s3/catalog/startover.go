package catalog

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// KeptKey is the only entry of a catalog that StartOver has made. While it exists no pin is
// taken for an orphan, since it may hold the data of the catalog that could not be read.
const KeptKey = "z"

// startOver is a request to the goroutine that loads the catalog.
type startOver struct {
	force  bool
	answer chan error
}

// StartOver waits for the catalog to load. If its head leads to nothing readable, it puts an
// empty catalog in its place, and reports that. With force it also does so if the catalog may
// only be out of reach for now.
func (c *Catalog) StartOver(ctx context.Context, force bool) (replaced bool, _ error) {
	for {
		request := startOver{force, make(chan error, 1)}
		select {
		case <-c.loaded:
			return replaced, c.Err()
		case c.startOver <- request:
			if err := <-request.answer; err != nil {
				return replaced, c.explain(err)
			}
			replaced = true
		case <-c.ctx.Done():
			return replaced, c.Err()
		case <-ctx.Done():
			return replaced, ctx.Err()
		}
	}
}

// isUnreadable reports whether a load failed for what the head leads to, and would again.
func isUnreadable(err error) bool { return fault.Invalid.Is(err) || fault.Malformed.Is(err) }

// awaitRetry returns when it is time to load again, after a load has failed.
func (c *Catalog) awaitRetry(failure error, pause time.Duration) {
	var retry <-chan time.Time
	if !isUnreadable(failure) {
		retry = time.After(pause)
	}
	select {
	case request := <-c.startOver:
		request.answer <- c.replace(failure, request.force)
	case <-retry:
	case <-c.ctx.Done():
	}
}

// replace makes the next load start from an empty catalog.
func (c *Catalog) replace(failure error, force bool) (err error) {
	if c.head == nil || c.startedOver {
		return failure
	}
	if !isUnreadable(failure) && !fault.NotFound.Is(failure) && !force {
		return fault.Unavailable.Errorf("the catalog cannot be loaded, but may only be out of reach (%w): bring back the nodes that are down, "+
			"or if none is, give up what is not locked with `avidp2p s3 recover --force`", failure)
	}
	first, err := c.writeFirst([]*request{{build: func(txn *Txn) error {
		txn.Put(KeptKey, c.inherited[:], nil)
		return nil
	}}})
	if err == nil {
		c.inherited, c.hasInherited, c.startedOver = first, true, true
	}
	return err
}

// Rewrite stores all entries anew. The log and the checkpoints that a gateway has loaded may
// have been unpinned behind its back since.
func (c *Catalog) Rewrite(ctx context.Context) error { return c.explain(c.cutLog(ctx, true)) }
