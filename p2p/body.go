package p2p

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// Body is the raw part of a request.
//
// A handler may refuse, or wait for memory, before it calls Read. Meanwhile the
// host holds the body only within a fixed budget for all requests together;
// beyond that, the bytes stay with the caller.
type Body struct {
	size  int
	fetch func() (*Buffer, error)
}

// Len returns the body's length in bytes.
func (b *Body) Len() int { return b.size }

// Read returns the whole body, once. The handler releases it.
func (b *Body) Read() (*Buffer, error) {
	fetch := b.fetch
	if fetch == nil {
		return nil, errors.New("the request's body was already read")
	}
	b.fetch = nil
	return fetch()
}

// inbound is a call being served. The stream's reader receives its body while
// the handler runs, and so always notices when the caller gives up.
type inbound struct {
	request frame
	handler *handler
	link    *link
	tier    *tier
	stream  *callStream

	wanted   chan struct{} // closed when the handler calls Read
	returned chan struct{} // closed when the handler has returned
	answered chan struct{} // closed when the answer is sent
	// arrived gets the body, or nil when the caller has to be asked for it.
	arrived chan *Buffer
	asked   atomic.Bool  // kindProceed is sent and kindBody is due
	ahead   atomic.Int64 // bytes charged for reading before the handler asked
}

// receive deals with the body, if any, that follows the request's head.
func (in *inbound) receive() error {
	size := in.request.following()
	if size == 0 {
		in.arrived <- nil
		return nil
	}
	if size > callBytes && !in.worthReading(size) {
		in.arrived <- nil
		return in.stream.discardBody(size)
	}
	return in.deliver(size)
}

func (in *inbound) deliver(size int) error {
	body, err := in.stream.readBody(size)
	if err == nil {
		in.arrived <- body
	}
	if isClosed(in.wanted) || isClosed(in.returned) {
		in.uncharge()
	}
	return err
}

// worthReading reports whether the handler wants the body, or there is room to
// keep it until it does.
func (in *inbound) worthReading(size int) bool {
	grace := time.NewTimer(bodyGrace)
	defer grace.Stop()
	select {
	case <-in.wanted:
	case <-in.returned:
	case <-grace.C:
		if size <= in.tier.aheadBytes && in.aheadQuotas().try(size) {
			in.ahead.Store(int64(size))
			return true
		}
		in.tier.discardedAt.set(time.Now())
	}
	return isClosed(in.wanted)
}

func (in *inbound) aheadQuotas() quotas { return quotas{&in.link.inAhead, &in.tier.allAhead} }

// uncharge stops charging for a body that is now the handler's, or nobody's.
func (in *inbound) uncharge() {
	if size := in.ahead.Swap(0); size > 0 {
		in.aheadQuotas().add(-int(size))
	}
}

// fetch is Body.Read for a request from another node.
func (in *inbound) fetch(ctx context.Context) (*Buffer, error) {
	if in.request.body == 0 {
		return pool.Get(0), nil
	}
	close(in.wanted)
	defer in.uncharge()
	body, err := in.await(ctx)
	if body == nil && err == nil {
		// The timer covers a caller that is asked and never starts.
		timer := time.AfterFunc(in.tier.stall, func() {
			if in.asked.Load() {
				in.stream.abort()
			}
		})
		defer timer.Stop()
		in.asked.Store(true)
		if err = in.send(frame{kind: kindProceed}, nil, nil); err == nil {
			body, err = in.await(ctx)
		}
	}
	if err != nil {
		return nil, unavailable(in.link.id, err)
	}
	return body, nil
}

func (in *inbound) await(ctx context.Context) (*Buffer, error) {
	select {
	case body := <-in.arrived:
		return body, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
