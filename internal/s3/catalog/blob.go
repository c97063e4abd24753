package catalog

import (
	"context"
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// blob is a pinned object that the catalog owns: data, a log stripe or a run.
// It is unpinned when no entry uses it and nothing holds it.
type blob struct {
	place
	// loose holds data that has no place yet. The next batch packs it.
	loose []byte
}

// is reports whether two blobs are one. Each reading of an entry makes its own.
func (b *blob) is(other *blob) bool {
	return b == other || b.Pin == other.Pin && b.Pin != avid.PinID{}
}

// code returns the code of a class at this moment, and a generation that is no later than the code's.
func (c *Catalog) code(class encoding.Class) (_ encoding.Code, generation int, _ error) {
	generation = c.opts.Store.Generation()
	code, err := c.opts.Objects.CodeOf(c.writeOptions(class, 0))
	return code, generation, err
}

func (c *Catalog) writeOptions(class encoding.Class, size int64) object.WriteOptions {
	o := object.WriteOptions{Class: class, Size: size}
	if class == encoding.Regenerating {
		o.Gamma, o.Setting = c.opts.Gamma, true
	}
	return o
}

// generationOf is for a stripe whose blob has no record of it. It takes all older ones for the first.
func (c *Catalog) generationOf(header *kzgfree.Header) int {
	if generation := c.opts.Store.Generation(); header.Seats() >= c.opts.Store.Seats() {
		return generation
	}
	return 0
}

// seal completes a blob's pin and gives the caller its first reference. The
// blob is known before its pin can be listed, so no sweep takes it for an orphan.
func (c *Catalog) seal(ctx context.Context, upload stripe.Upload, b *blob, name string, class encoding.Class, kind kzgfree.Kind) error {
	c.mu.Lock()
	c.ref(b)
	c.mu.Unlock()
	_, err := upload.Seal(ctx, stripe.Label{Space: Space, Root: b.Root, Name: name, Size: b.Size, Class: class, Kind: kind})
	if err != nil {
		c.mu.Lock()
		delete(c.held, b.Pin)
		c.mu.Unlock()
	}
	return err
}

// ref needs the lock, as do unref and hold.
func (c *Catalog) ref(blobs ...*blob) {
	for _, b := range blobs {
		c.held[b.Pin]++
	}
}

func (c *Catalog) unref(blobs ...*blob) {
	for _, b := range blobs {
		if c.held[b.Pin]--; c.held[b.Pin] == 0 {
			delete(c.held, b.Pin)
			c.suspect(b.Pin)
		}
	}
}

func (c *Catalog) suspect(pin avid.PinID) {
	c.suspects[pin] = struct{}{}
	c.garbage.Send()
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

// advance publishes a state that is one record on.
func (c *Catalog) advance(next state) {
	old, record := c.state, next.log[len(next.log)-1]
	c.state = next
	c.ref(record.pack)
	c.ref(runBlobs(next.runs)...)
	for pin, u := range record.uses {
		if u.Extents < 0 || u.Live < 0 {
			c.suspect(pin)
		}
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
