package p2p

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/wake"
)

var (
	errClosed = errors.New("this node is shutting down")
	errBusy   = errors.New("it is too busy; try again later")
)

// request is a call on its way out.
type request struct {
	spec
	head []byte
	body [][]byte
	size int // of the body
}

func newRequest(m spec, head []byte, body [][]byte) request {
	r := request{spec: m, head: head, body: body}
	for _, segment := range body {
		r.size += len(segment)
	}
	return r
}

func (r request) frame() frame {
	return frame{kind: kindRequest, code: r.Op, head: len(r.head), body: r.size}
}

// answer is the last frame of a call, with what followed it.
type answer struct {
	frame
	headBytes []byte
	bodyBytes *Buffer
}

// unavailable reports trouble in reaching a node. Transport errors can quote
// the peer, so their text is bounded and escaped.
func unavailable(id peer.ID, cause error) error {
	return fault.Unavailable.Errorf("node %s: %w", id, printable{cause})
}

type printable struct{ error }

func (p printable) Error() string { return fault.Printable(clip(p.error.Error())) }
func (p printable) Unwrap() error { return p.error }

func clip(text string) string {
	if len(text) > maxErrorBytes {
		return strings.ToValidUTF8(text[:maxErrorBytes], "")
	}
	return text
}

func (h *Host) call(ctx context.Context, to PublicKey, r request) ([]byte, *Buffer, error) {
	if to == h.self {
		return h.callSelf(ctx, r)
	}
	l := h.link(PeerID(to))
	a, err := l.call(ctx, r)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, nil, unavailable(l.id, ctx.Err())
	case err != nil && h.ctx.Err() != nil:
		return nil, nil, unavailable(l.id, errClosed)
	case err != nil:
		return nil, nil, unavailable(l.id, err)
	case a.kind == kindError:
		return nil, nil, fault.Kind(a.code).Errorf("%s", fault.Printable(string(a.headBytes)))
	}
	return a.headBytes, a.bodyBytes, nil
}

func (h *Host) callSelf(ctx context.Context, r request) ([]byte, *Buffer, error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, unavailable(h.p2p.ID(), err)
	}
	if !h.enter() {
		return nil, nil, unavailable(h.p2p.ID(), errClosed)
	}
	defer h.running.Done()
	m := h.handlers[r.Op].Load()
	if m == nil {
		return nil, nil, errNoHandler(r.Op)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.ctx, cancel)()
	head, body, err := m.run(ctx, h.self, r.head, &Body{size: r.size, fetch: func() (*Buffer, error) {
		joined := pool.Get(r.size)
		rest := joined.B
		for _, segment := range r.body {
			rest = rest[copy(rest, segment):]
		}
		return joined, nil
	}})
	if err != nil && ctx.Err() != nil {
		err = unavailable(h.p2p.ID(), ctx.Err())
	}
	return head, body, err
}

// call waits for its turn, then sends r until it gets a reply or an error.
func (l *link) call(ctx context.Context, r request) (answer, error) {
	weight := r.frame().weight()
	if err := l.outCalls.acquire(ctx, weight); err != nil {
		return answer{}, err
	}
	defer l.outCalls.add(-weight)

	var waited time.Duration
	for retried := false; ; {
		conn, err := l.connect(ctx)
		if err != nil {
			return answer{}, err
		}
		a, err := l.exchange(ctx, conn, r)
		switch {
		case err == nil:
			return a, nil
		case isBusy(err):
			if waited >= busyTimeout {
				return answer{}, errBusy
			}
			pause := jitter(min(waited/2+5*time.Millisecond, time.Second))
			if !wake.Sleep(ctx, pause) {
				return answer{}, ctx.Err()
			}
			waited += pause
		case retried, ctx.Err() != nil, errors.Is(err, errStalled):
			return answer{}, err
		default:
			// What broke one pooled stream has probably broken the rest.
			l.expireStreams(0)
			retried = true
		}
	}
}

func isBusy(err error) bool {
	reset, ok := errors.AsType[*network.StreamError](err)
	return errors.Is(err, errBusy) || ok && reset.ErrorCode == network.StreamResourceLimitExceeded
}

// exchange makes one attempt at r on a stream of conn.
func (l *link) exchange(ctx context.Context, conn network.Conn, r request) (answer, error) {
	w, err := l.takeStream(ctx, conn)
	if err != nil {
		return answer{}, err
	}
	stop := context.AfterFunc(ctx, w.abort)
	a, err := l.roundTrip(w, r)
	if stop() && err == nil {
		l.putStream(w)
	} else {
		w.abort()
	}
	if err == nil && a.kind == kindBusy {
		err = errBusy
	}
	return a, err
}

func (l *link) roundTrip(w *callStream, r request) (a answer, err error) {
	traffic := l.host.traffic.of(r.Name)
	f, body := r.frame(), r.body
	if r.size > callBytes {
		if r.size <= eagerBytes && !l.crowded.Load() && l.outEager.try(r.size) {
			defer l.outEager.add(-r.size)
		} else {
			f.flags, body = flagDeferred, nil
		}
	}
	head := r.head
	for {
		if err := w.send(f, head, body...); err != nil {
			return a, err
		}
		traffic.sent.Add(f.wireBytes())
		if a.frame, err = w.readFrame(); err != nil {
			return a, err
		}
		l.applyFlags(a.flags)
		if a.kind != kindProceed || f.kind == kindBody {
			break
		}
		traffic.received.Add(a.wireBytes())
		f, head, body = frame{kind: kindBody, body: r.size}, nil, r.body
	}

	switch a.kind {
	case kindReply:
		if err := r.checkReply(a.head, a.body); err != nil {
			return a, err
		}
	case kindError, kindBusy:
	default:
		return a, errOutOfOrder
	}
	if a.headBytes, err = w.readHead(a.head); err == nil && a.body > 0 {
		a.bodyBytes, err = w.readBody(a.body)
	}
	if err == nil {
		traffic.received.Add(a.wireBytes())
	}
	return a, err
}

// applyFlags adopts the limits that the peer's latest answer asks for.
func (l *link) applyFlags(flags uint8) {
	l.crowded.Store(flags&flagCrowded != 0)
	if member := flags&flagMember != 0; l.memberThere.Swap(member) != member {
		l.outCalls.add(0)
	}
}

// jitter keeps nodes that failed together from retrying together.
func jitter(d time.Duration) time.Duration { return d/2 + rand.N(d/2+1) }
