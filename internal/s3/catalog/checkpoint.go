package catalog

import (
	"context"
	"io"
	"iter"
	"slices"

	"github.com/avidp2p/avidp2p/internal/wake"
)

// run is a sorted list of changes. A checkpoint is a few of them, applied in
// order; the first is the whole catalog at some time.
type run struct {
	blob  *blob
	count int
	// keys lists what it changes. The first run does without.
	keys []string
}

func runBlobs(runs []*run) []*blob {
	blobs := make([]*blob, len(runs))
	for i, r := range runs {
		blobs[i] = r.blob
	}
	return blobs
}

// cut is a checkpoint that stands for the log up to and including record covers.
type cut struct {
	runs   []*run
	covers uint64
}

func (c *Catalog) needsCheckpoint(s state) bool {
	if len(s.log) >= c.tuning.logRecords {
		return true
	}
	var size int64
	for _, record := range s.log {
		size += record.pack.Size
	}
	return size >= c.tuning.logBytes
}

func (c *Catalog) checkpointLoop() {
	for {
		select {
		case <-c.logFull:
		case <-c.ctx.Done():
			return
		}
		if s, _ := c.current(); !c.needsCheckpoint(s) {
			continue
		}
		if err := c.checkpoint(c.ctx, false); err != nil {
			c.warn("could not write a checkpoint of the S3 catalog", err)
			wake.Sleep(c.ctx, maxRetryPause)
		}
	}
}

func (c *Catalog) warn(message string, err error) {
	if err != nil && c.ctx.Err() == nil {
		c.opts.Log.Warn(message, "error", err)
	}
}

// checkpoint replaces the log with a run, from a snapshot and so while updates
// go on. The run swallows each earlier one that is not twice as long, so an
// entry is rewritten a logarithmic number of times. With whole set it swallows all.
func (c *Catalog) checkpoint(ctx context.Context, whole bool) error {
	return c.checkpointing.run(ctx, func(ctx context.Context) error {
		s, err := c.current()
		if err != nil {
			return err
		}
		var keys []string
		for _, record := range s.log {
			keys = append(keys, record.keys...)
		}
		if len(keys) == 0 && (!whole || len(s.runs) <= 1) {
			return nil
		}
		keys = sortedSet(keys)
		runs := s.runs
		for len(runs) > 0 && (whole || runs[len(runs)-1].count < 2*len(keys)) {
			keys = sortedSet(append(keys, runs[len(runs)-1].keys...))
			runs = runs[:len(runs)-1]
		}

		next, changes := &run{count: len(keys), keys: keys}, changesOf(View{s.tree}, keys)
		if len(runs) == 0 {
			next, changes = &run{count: s.tree.Len()}, everything(View{s.tree})
		}
		if next.count > 0 {
			frames := newFrameReader(changes, c.tuning.batchBytes)
			next.blob, err = c.writeBlob(ctx, frames, 0, runPin, newSalt())
			frames.stop()
			if err != nil {
				return err
			}
			defer c.releaser(next.blob)()
			runs = append(slices.Clip(runs), next)
		}
		return c.submit(&request{checkpoint: &cut{runs, s.last()}})
	})
}

func sortedSet(keys []string) []string {
	slices.Sort(keys)
	return slices.Compact(keys)
}

func changesOf(view View, keys []string) iter.Seq[change] {
	return func(yield func(change) bool) {
		for _, key := range keys {
			if !yield(change{key, must(view.Get(key))}) {
				return
			}
		}
	}
}

func everything(view View) iter.Seq[change] {
	return func(yield func(change) bool) {
		for entry := range view.From("") {
			if !yield(change{entry.Key, entry}) {
				return
			}
		}
	}
}

// frameReader encodes a run as it is read, one frame at a time.
type frameReader struct {
	next func() ([]byte, bool)
	stop func()
	rest []byte
}

func newFrameReader(changes iter.Seq[change], frameBytes int) *frameReader {
	next, stop := iter.Pull(func(yield func([]byte) bool) {
		var pending []change
		weight := 0
		for ch := range changes {
			if weight > 0 && weight+ch.weight() > frameBytes {
				if !yield(appendFrame(nil, pending)) {
					return
				}
				pending, weight = pending[:0], 0
			}
			pending, weight = append(pending, ch), weight+ch.weight()
		}
		yield(appendFrame(nil, pending))
	})
	return &frameReader{next: next, stop: stop}
}

func (r *frameReader) Read(p []byte) (int, error) {
	if len(r.rest) == 0 {
		var more bool
		if r.rest, more = r.next(); !more {
			return 0, io.EOF
		}
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}
