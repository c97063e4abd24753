package catalog

import (
	"context"
	"sync"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// blob is a pinned object that the catalog owns: data, a log stripe or a run.
// It is unpinned when its last reference goes.
type blob struct {
	place
	// loose holds data that has no place yet. The next batch packs it.
	loose []byte

	// Catalog.mu guards these, and must be held for all that changes them below.

	// refs counts the extents, the places in the log or the checkpoint, and the
	// holds of readers, writers and commits whose fate is unknown.
	refs int
	// live is about what rewriting its extents would write.
	live int64
}

// seal completes a blob's pin and gives the caller its first reference. The
// blob is known before its pin can be listed, so no sweep takes it for an orphan.
func (c *Catalog) seal(ctx context.Context, upload stripe.Upload, b *blob, name string, kind kzgfree.Kind) error {
	c.mu.Lock()
	c.blobs[b.Pin], b.refs = b, 1
	c.mu.Unlock()
	_, err := upload.Seal(ctx, stripe.Label{Space: Space, Root: b.Root, Name: name, Size: b.Size, Class: c.code.Class(), Kind: kind})
	if err != nil {
		c.mu.Lock()
		delete(c.blobs, b.Pin)
		c.mu.Unlock()
	}
	return err
}

func (c *Catalog) ref(blobs ...*blob) {
	for _, b := range blobs {
		b.refs++
	}
}

func (c *Catalog) unref(blobs ...*blob) {
	for _, b := range blobs {
		if b.refs--; b.refs == 0 {
			delete(c.blobs, b.Pin)
			c.dead[b.Pin] = struct{}{}
			c.garbage.Send()
		}
	}
}

// hold takes references, and returns what releaser does.
func (c *Catalog) hold(blobs ...*blob) (release func()) {
	c.ref(blobs...)
	return c.releaser(blobs...)
}

// releaser returns a function that takes the lock and drops references, once.
func (c *Catalog) releaser(blobs ...*blob) (release func()) {
	return sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unref(blobs...)
	})
}

// account adds an entry's references, or with a sign of -1 removes them.
func (c *Catalog) account(entry *Entry, sign int64) {
	for _, e := range entry.Data {
		bytes := sign * (e.length + int64(entry.weight()))
		e.blob.live += bytes
		c.live += bytes
		if sign > 0 {
			c.ref(e.blob)
		} else {
			c.unref(e.blob)
		}
	}
}

// advance publishes a state that is one record on. New references are counted
// before old ones go, so that nothing which is merely handed over reaches zero.
func (c *Catalog) advance(next state, changes []change, displaced []*Entry) {
	old := c.state
	c.state = next
	c.ref(next.log[len(next.log)-1].pack)
	c.ref(runBlobs(next.runs)...)
	for _, ch := range changes {
		if ch.entry != nil {
			c.account(ch.entry, 1)
		}
	}
	for _, entry := range displaced {
		c.account(entry, -1)
	}
	c.unref(runBlobs(old.runs)...)
	for _, covered := range old.log[:next.first-old.first] {
		c.unref(covered.pack)
	}
	if c.needsCheckpoint(next) {
		c.logFull.Send()
	}
	if len(c.reserve) != c.reserveWanted() {
		c.garbage.Send()
	}
}
