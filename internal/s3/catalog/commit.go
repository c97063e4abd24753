package catalog

import (
	"errors"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// request is one transaction, or one checkpoint, that waits for a batch.
type request struct {
	build      func(*Txn) error
	checkpoint *cut
	// alone keeps other requests out of its batch.
	alone bool
	// deletes is set once build has run, and has done nothing but delete.
	deletes bool
	err     error
	done    chan struct{}
}

// Update runs build and makes its changes durable, all or none. Transactions run
// one at a time, so build must be quick; it may run more than once. If it
// returns an error, so does Update, and nothing changes. After any other error
// the changes may still appear, but only when the gateway is next replaced.
func (c *Catalog) Update(build func(*Txn) error) error {
	c.awaitCheckpoint()
	r := &request{build: build}
	if err := c.submit(r); !r.deletes || !isFull(err) {
		return err
	}
	return c.explain(c.makingRoom(c.ctx, func() error { return c.submit(&request{build: build, alone: true}) }))
}

func (c *Catalog) submit(r *request) error {
	r.done = make(chan struct{})
	c.mu.Lock()
	err := c.err
	if err == nil {
		c.queue = append(c.queue, r)
	}
	c.mu.Unlock()
	if err != nil {
		return err
	}
	c.queued.Send()
	<-r.done
	return r.err
}

// commitLoop turns all that waits into one batch, again and again.
func (c *Catalog) commitLoop() {
	var waiting []*request
	var expected int
	var deadline time.Time
	for {
		waiting = c.gather(waiting, expected, deadline)
		if err := c.Err(); err != nil {
			answer(c.take(waiting), err)
			return
		}
		began := time.Now()
		s, _ := c.current()
		b := newBatch(s)
		taken := b.fill(waiting, c.tuning.batchBytes)
		err := c.explain(c.commit(b))

		// Clients that are answered tend to be back at once. Waiting a little for
		// them makes one batch where there would be two that take turns.
		waiting = c.take(waiting)
		expected = len(waiting)
		deadline = time.Now().Add(min(time.Since(began)/4, maxGather))
		answer(waiting[:taken], err)
		if waiting = slices.Delete(waiting, 0, taken); b.full {
			expected = 0
		}
	}
}

func (c *Catalog) take(waiting []*request) []*request {
	c.mu.Lock()
	defer c.mu.Unlock()
	waiting = append(waiting, c.queue...)
	c.queue = nil
	return waiting
}

// gather waits for a request, and until the deadline for as many as expected.
func (c *Catalog) gather(waiting []*request, expected int, deadline time.Time) []*request {
	for {
		var timeout <-chan time.Time
		if waiting = c.take(waiting); len(waiting) > 0 {
			if len(waiting) >= expected || !time.Now().Before(deadline) {
				return waiting
			}
			timeout = time.After(time.Until(deadline))
		}
		select {
		case <-c.queued:
		case <-timeout:
		case <-c.ctx.Done():
			return waiting
		}
	}
}

// answer gives a batch's failure to refused transactions too, because they were
// judged by changes that did not last.
func answer(requests []*request, err error) {
	for _, r := range requests {
		if err != nil {
			r.err = err
		}
		close(r.done)
	}
}

// commit makes a batch durable and then visible.
func (c *Catalog) commit(b *batch) error {
	if b.err != nil {
		return b.err
	}
	if len(b.changes) == 0 && b.checkpoint == nil {
		return c.settle(b.next)
	}
	if err := c.writeRecord(b, logPin); err != nil {
		return err
	}
	b.finish()
	err := c.head.commit(b.pack.Root)

	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.unref(b.pack)
	if err != nil {
		// A later term may start from this record, until another commit succeeds.
		needed := append(runBlobs(b.next.runs), b.pack)
		for _, ch := range b.changes {
			if ch.entry != nil {
				needed = append(needed, ch.entry.Data.blobs()...)
			}
		}
		c.ref(needed...)
		c.unsettled = append(c.unsettled, needed...)
		return err
	}
	c.advance(b.next)
	c.settled()
	return nil
}

// settle makes sure that s is still the latest state, and will remain so.
func (c *Catalog) settle(s state) error {
	if len(c.unsettled) == 0 {
		return c.head.confirm()
	}
	if err := c.head.commit(s.log[len(s.log)-1].pack.Root); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.settled()
	return nil
}

func (c *Catalog) settled() {
	c.unref(c.unsettled...)
	c.unsettled = nil
}

// writeRecord stores a batch under a sealed pin. The caller must unref b.pack.
func (c *Catalog) writeRecord(b *batch, name string) error {
	code, generation, err := c.code(c.opts.Class)
	if err != nil {
		return err
	}
	upload, err := c.opts.Store.Begin(c.ctx, time.Time{})
	if err != nil {
		return err
	}
	defer upload.Abort()
	b.pack.Pin, b.pack.Generation = upload.ID(), generation
	r := b.record()
	if c.opts.Store.Level() >= newestVersion {
		r.Version = newestVersion
	}
	b.next.log[len(b.next.log)-1].record = r
	payload := c.keys.sealRecord(b.payload, b.pack.Salt, r)
	b.pack.Size = int64(len(payload))
	b.pack.Root, err = upload.Put(c.ctx, code, kzgfree.Data, payload)
	if errors.Is(err, stripe.ErrRetired) { // this gateway has only now heard of a growth
		if code, _, err = c.code(c.opts.Class); err == nil {
			b.pack.Root, err = upload.Put(c.ctx, code, kzgfree.Data, payload)
		}
	}
	if err != nil {
		return err
	}
	return c.seal(c.ctx, upload, b.pack, name, code.Class(), kzgfree.Data)
}
