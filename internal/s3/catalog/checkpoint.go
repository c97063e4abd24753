package catalog

import (
	"cmp"
	"context"
	"io"
	"iter"
	"slices"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// cut is a checkpoint that stands for the log up to and including record covers.
type cut struct {
	runs   []*run
	covers uint64
}

// logged sums up the records that no checkpoint covers.
func (s state) logged() (changes int, bytes int64) {
	for _, record := range s.log {
		changes, bytes = changes+len(record.changes), bytes+record.pack.Size
	}
	return changes, bytes
}

func (c *Catalog) needsCheckpoint(s state) bool {
	changes, bytes := s.logged()
	return len(s.log) >= c.tuning.logRecords || changes >= c.tuning.logChanges || bytes >= c.tuning.logBytes
}

// awaitCheckpoint keeps the log from outgrowing memory while a long checkpoint is written.
func (c *Catalog) awaitCheckpoint() {
	if s, err := c.current(); err == nil && s.entries.Len() >= maxLogBacklog*c.tuning.logChanges {
		_ = c.checkpointing.run(c.ctx, func(context.Context) error { return nil }) // the update notices a stop
	}
}

func (c *Catalog) checkpointLoop() {
	mend := func(ctx context.Context) error {
		s, _ := c.current()
		return c.local.mendTables(ctx, s.runs)
	}
	for {
		select {
		case <-c.logFull:
		case <-c.ctx.Done():
			return
		}
		if err := c.checkpointing.run(c.ctx, mend); err != nil {
			c.warn("could not fetch the S3 catalog again", err)
			wake.Sleep(c.ctx, maxRetryPause)
			c.logFull.Send()
		} else if s, _ := c.current(); !c.needsCheckpoint(s) {
			continue
		} else if err := c.checkpoint(c.ctx, false); err != nil {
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
// entry is rewritten a logarithmic number of times. With whole set it swallows all, which
// also leaves nothing of the log or the runs in an older generation.
func (c *Catalog) checkpoint(ctx context.Context, whole bool) error {
	return c.checkpointing.run(ctx, func(ctx context.Context) error {
		s, err := c.current()
		if err != nil {
			return err
		}
		count, kept := s.entries.Len(), len(s.runs)
		write, converts := c.writeBlob, s.before(c.opts.Store.Generation())
		if converts {
			write = c.writeChecked
		}
		if count == 0 && (!whole || kept <= 1 && !converts) {
			return nil
		}
		for kept > 0 && (whole || s.runs[kept-1].Changes < 2*count) {
			kept--
			count += s.runs[kept].Changes
		}
		defer func() {
			now, _ := c.current()
			c.local.pruneTables(now.runs)
		}()
		next, err := c.local.mergeRuns(ctx, index{s.entries, s.uses, s.runs[kept:]}, kept == 0)
		if err != nil {
			return err
		}
		runs := slices.Clip(s.runs[:kept])
		if next.Changes > 0 {
			frames := newFrameReader(newIndex([]*run{next}).changes(""), c.tuning.batchBytes)
			next.blob, err = write(ctx, frames, 0, runPin, newSalt())
			frames.stop()
			if err != nil {
				return err
			}
			defer c.releaser(next.blob)()
			next.table.Load().Keep(next.name(), codec.Marshal(next.summary))
			runs = append(runs, next)
		}
		return c.submit(&request{checkpoint: &cut{runs, s.last()}})
	})
}

// frameReader encodes a run as it is read, one frame at a time.
type frameReader struct {
	next func() ([]byte, error, bool)
	stop func()
	rest []byte
	err  error
}

func newFrameReader(changes iter.Seq2[change, error], frameBytes int) *frameReader {
	next, stop := iter.Pull2(func(yield func([]byte, error) bool) {
		var pending []change
		weight := 0
		for ch, err := range changes {
			if err != nil {
				yield(nil, err)
				return
			}
			if weight > 0 && weight+ch.weight() > frameBytes {
				if !yield(appendFrame(nil, pending), nil) {
					return
				}
				pending, weight = pending[:0], 0
			}
			pending, weight = append(pending, ch), weight+ch.weight()
		}
		yield(appendFrame(nil, pending), nil)
	})
	return &frameReader{next: next, stop: stop}
}

func (r *frameReader) Read(p []byte) (int, error) {
	if len(r.rest) == 0 {
		var more bool
		if r.err == nil {
			r.rest, r.err, more = r.next()
		}
		if r.err != nil || !more {
			return 0, cmp.Or(r.err, io.EOF)
		}
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}
