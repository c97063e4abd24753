package object

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// readers knows the downloads that are under way, so that a conversion can let them end.
type readers struct {
	patience time.Duration

	mu sync.Mutex
	// open has the root of each download, by a channel that closes at its end.
	open map[chan struct{}]kzgfree.CID
}

func newReaders() *readers {
	return &readers{patience: readerWait, open: map[chan struct{}]kzgfree.CID{}}
}

// Hold keeps this service's conversions from unpinning the object until release is called, for at
// most readerWait.
func (o *Object) Hold() (release func()) {
	r, ended := o.s.readers, make(chan struct{})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.open[ended] = o.CID
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.open, ended)
		close(ended)
	}
}

func (r *readers) of(pins []stripe.Pin) (ends []chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ended, root := range r.open {
		if slices.ContainsFunc(pins, func(p stripe.Pin) bool { return p.Root == root }) {
			ends = append(ends, ended)
		}
	}
	return ends
}

// awaitReaders waits for the downloads that the removal of older would break off. It does not wait
// for those that begin later: names and shared links lead to final by now.
func (r *replacement) awaitReaders(final stripe.Pin, older []stripe.Pin) error {
	ends := r.s.readers.of(filter(older, func(p stripe.Pin) bool { return p.Root != final.Root && !p.RetainUntil.After(r.s.now()) }))
	if len(ends) == 0 {
		return nil
	}
	if at := r.at; r.Progress != nil {
		at.Bytes, at.Readers = at.Pin.Size, len(ends)
		r.Progress(at)
	}
	waiting, cancel := context.WithTimeout(context.Background(), r.s.readers.patience)
	defer cancel()
	for _, ended := range ends {
		select {
		case <-ended:
		case <-waiting.Done():
		case <-r.interrupted:
			return errOldStays(final, context.Canceled)
		}
	}
	return nil
}
