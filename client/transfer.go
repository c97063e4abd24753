package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// DefaultWait is how long a transfer waits for an outage to end, unless Transfer says otherwise.
const DefaultWait = time.Hour

const (
	// A transfer that has moved nothing for this long asks the gateway how it is.
	quietTime = 3 * time.Second
	// A gateway that runs says that at once, unless the line to it is full.
	probeTimeout = 10 * time.Second
	// The pause between two tries, or two probes, doubles from the first to the second.
	minPause, maxPause = 50 * time.Millisecond, 2 * time.Second
	// A download tries again this often though some seats are away, since it may not need them.
	blindRetryGap = time.Minute
	// While the gateway says that all is well, so many failures in a row are no outage. Each of a
	// download's has waited for the seats already, and most likely means a lost stripe.
	uploadStrikes, downloadStrikes, connectionStrikes = 5, 1, 3
)

// Transfer is for the calls that can be resumed: PutFile, PutDir, PutStream, PutTarStream,
// GetFile, GetDir and GetStream. Once under way, they wait out an outage of the swarm, a break in
// the network and a restart of the gateway. One that cannot start fails at once.
//
// The zero value works. The functions may be nil, and no two calls of them overlap.
type Transfer struct {
	// Wait is how long to wait without getting any further. 0 means DefaultWait, and less than
	// that means not at all. Time in which the machine sleeps does not count.
	Wait time.Duration
	// Progress is told how many bytes are done, including those that did not have to move.
	Progress func(bytes int64)
	// Waiting is told why the transfer has begun to wait, and gets nil when it goes on.
	Waiting func(reason error)
	// Log gets remarks for the user, such as what a folder's upload has left out.
	Log func(message string)
	// Reconnect is asked while the gateway does not answer, in case that it is back at another address.
	Reconnect func() (*Client, error)
}

// transfer is one call's way through failures.
type transfer struct {
	Transfer
	client atomic.Pointer[Client]
	ctx    context.Context
	cancel context.CancelCauseFunc
	upload bool
	// sound is set once the gateway has been seen ready. A swarm that has been short of seats all
	// along is not having an outage. probed is closed after the first look.
	sound  atomic.Bool
	probed chan struct{}
	// advances counts the steps that will not have to be repeated, and moves counts all.
	advances, moves atomic.Int64

	// calling is held across the caller's functions.
	calling sync.Mutex
	waiting bool
	ended   bool
}

func (c *Client) newTransfer(ctx context.Context, o Transfer, upload bool) *transfer {
	t := &transfer{Transfer: o, upload: upload, probed: make(chan struct{})}
	t.Wait = cmp.Or(t.Wait, DefaultWait)
	t.client.Store(c)
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

// end returns the reason for err, if that is only that the transfer was stopped.
func (t *transfer) end(err error) error {
	if cause := context.Cause(t.ctx); cause != nil && errors.Is(err, context.Canceled) && errors.Is(cause, ErrUnavailable) {
		err = cause
	}
	t.cancel(nil)
	t.call(func() { t.ended = true })
	return err
}

func (t *transfer) call(f func()) {
	t.calling.Lock()
	defer t.calling.Unlock()
	if !t.ended {
		f()
	}
}

func (t *transfer) log(format string, args ...any) {
	if t.Log != nil {
		t.call(func() { t.Log(fmt.Sprintf(format, args...)) })
	}
}

func (t *transfer) progress(bytes int64) {
	if t.Progress != nil {
		t.call(func() { t.Progress(bytes) })
	}
}

func (t *transfer) advance() {
	t.advances.Add(1)
	t.moves.Add(1)
	t.show(nil)
}

func (t *transfer) show(reason error) {
	t.call(func() {
		if waiting := reason != nil; waiting != t.waiting && t.Waiting != nil {
			t.waiting = waiting
			t.Waiting(reason)
		}
	})
}

// begin marks the transfer as under way. A request can hang without failing, so from now on
// silence is looked into. A short transfer does not wait for the first look at the gateway, which
// takes a moment if some seat is frozen.
func (t *transfer) begin(short bool) {
	if t.Wait < 0 {
		return
	}
	go func() {
		_ = t.outage()
		close(t.probed)
		for moves, since := t.moves.Load(), time.Now(); wake.Sleep(t.ctx, quietTime); {
			var reason error
			if t.moves.Load() == moves || !t.sound.Load() {
				reason = t.outage()
			}
			if now := t.moves.Load(); now != moves || reason == nil {
				moves, since = now, time.Now()
			} else if t.show(reason); time.Since(since) > t.Wait {
				t.cancel(t.gaveUp(reason))
			}
		}
	}()
	if !short {
		<-t.probed
	}
}

// outage returns why it is of no use to try now, or nil.
func (t *transfer) outage() error {
	ctx, cancel := context.WithTimeout(t.ctx, probeTimeout)
	defer cancel()
	c := t.client.Load()
	request, err := c.request(ctx, http.MethodGet, "/readyz", nil, nil)
	if err != nil {
		return err
	}
	response, err := c.do(request)
	switch {
	case err == nil:
		response.Body.Close()
		t.sound.Store(true)
		return nil
	case ctx.Err() != nil:
		return newError(fault.Unavailable, "the gateway at %s does not answer", c.base)
	case isUnanswered(err):
		t.reconnect()
		return err
	case errors.Is(err, ErrUnavailable) && t.sound.Load():
		return err
	}
	return nil
}

func (t *transfer) reconnect() {
	if t.Reconnect == nil {
		return
	}
	t.call(func() {
		if c, err := t.Reconnect(); err == nil {
			t.client.Store(c)
		}
	})
}

// isUnanswered reports whether the connection has failed, and not the request.
func isUnanswered(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && (errors.Is(e, ErrUnavailable) && e.Status != http.StatusServiceUnavailable || e.Status == http.StatusRequestTimeout)
}

func isPassing(err error) bool { return errors.Is(err, ErrUnavailable) || isUnanswered(err) }

func (t *transfer) gaveUp(reason error) error {
	return newError(fault.Unavailable, "gave up after waiting for %v: %w", t.Wait, reason)
}

// retry runs a step until it succeeds, fails for good, or the wait is over.
func (t *transfer) retry(ctx context.Context, step func(*Client) error) error {
	var r retrier
	for {
		err := step(t.client.Load())
		if err == nil {
			return nil
		}
		if err := r.pause(ctx, t, err); err != nil {
			return err
		}
	}
}

// retrier counts the failures of one step since the transfer last advanced.
type retrier struct {
	advances int64
	since    time.Time
	strikes  int
}

// pause returns nil when it is time to try again, and else the error to end with.
func (r *retrier) pause(ctx context.Context, t *transfer, failure error) error {
	if t.Wait < 0 || !isPassing(failure) {
		return failure
	}
	if now := t.advances.Load(); r.since.IsZero() || now != r.advances {
		*r = retrier{advances: now, since: time.Now()}
	}
	select {
	case <-t.probed:
	case <-ctx.Done():
		return ctx.Err()
	}
	began := time.Now()
	for pause := minPause; ; pause = wake.Doubled(pause, minPause, maxPause) {
		reason := t.outage()
		if time.Since(r.since) > t.Wait {
			return t.gaveUp(cmp.Or(reason, failure))
		}
		if reason == nil || !t.upload && time.Since(began) > blindRetryGap {
			break
		}
		t.show(reason)
		if r.strikes = -1; !wake.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	if r.strikes++; r.strikes > t.allowedStrikes(failure) {
		return failure
	}
	if !wake.Sleep(ctx, minPause<<r.strikes) {
		return ctx.Err()
	}
	return nil
}

func (t *transfer) allowedStrikes(failure error) int {
	switch {
	case isUnanswered(failure):
		return connectionStrikes
	case !t.sound.Load():
		return 0
	case t.upload:
		return uploadStrikes
	}
	return downloadStrikes
}
