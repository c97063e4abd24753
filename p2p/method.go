package p2p

import (
	"context"
	"fmt"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Method describes one kind of call. A request and a reply are each a CBOR head
// and an optional raw body. Every method must be idempotent, because a call
// whose stream breaks is sent again.
type Method[Req, Resp any] struct {
	// Op names the method on the wire. 240 and above belong to this package.
	Op uint8
	// Name names it in errors and in Host.Traffic.
	Name string
	// Access is the least standing that a caller needs.
	Access Standing
	// MaxRequest and MaxReply bound the heads, in bytes, up to 16 MiB.
	MaxRequest, MaxReply int
	// MaxBody and MaxReplyBody bound the bodies, in bytes, up to 64 MiB.
	// Handlers that may reply with a large body run only a few at a time for
	// each peer, so they should not wait for long.
	MaxBody, MaxReplyBody int
}

// spec is a Method without its types.
type spec Method[struct{}, struct{}]

// handler is a Method's handler without its types.
type handler struct {
	spec
	traffic *counter
	run     func(ctx context.Context, from PublicKey, head []byte, body *Body) ([]byte, *Buffer, error)
}

// Call runs the method on a node, which may be h itself. The body is the
// segments end to end; Call does not touch them after it returns. The caller
// releases the reply's body, which is nil if there is none.
//
// A handler's error keeps its ErrorKind. Every other failure, including the
// end of ctx, is KindUnavailable. Calls beyond the peer's limits wait.
func (m Method[Req, Resp]) Call(ctx context.Context, h *Host, to PublicKey, req Req, body ...[]byte) (Resp, *Buffer, error) {
	var none Resp
	r := newRequest(spec(m), codec.Marshal(req), body)
	if err := r.checkRequest(len(r.head), r.size); err != nil {
		return none, nil, err
	}
	head, replyBody, err := h.call(ctx, to, r)
	if err != nil {
		return none, nil, err
	}
	resp, err := codec.Unmarshal[Resp](head, m.MaxReply)
	if err != nil {
		replyBody.Release()
		return none, nil, unavailable(PeerID(to), fmt.Errorf("malformed reply to %s: %w", m.Name, err))
	}
	return resp, replyBody, nil
}

// Handle makes f the method's handler on h, in place of any before it. Its ctx
// ends when the caller gives up or h closes. The body is valid until f returns,
// and h releases the buffer that f returns.
func (m Method[Req, Resp]) Handle(h *Host, f func(ctx context.Context, from PublicKey, req Req, body *Body) (Resp, *Buffer, error)) {
	run := func(ctx context.Context, from PublicKey, head []byte, body *Body) ([]byte, *Buffer, error) {
		req, err := codec.Unmarshal[Req](head, m.MaxRequest)
		if err != nil {
			return nil, nil, fault.Malformed.Errorf("malformed %s request: %w", m.Name, err)
		}
		resp, replyBody, err := f(ctx, from, req, body)
		if err == nil {
			head = codec.Marshal(resp)
			err = spec(m).checkReply(len(head), len(replyBody.Bytes()))
		}
		if err != nil || len(replyBody.Bytes()) == 0 {
			replyBody.Release()
			replyBody = nil
		}
		return head, replyBody, err
	}
	h.handlers[m.Op].Store(&handler{spec(m), h.traffic.of(m.Name), run})
}

func (m spec) checkRequest(head, body int) error {
	return m.checkSize("request", head, m.MaxRequest, body, m.MaxBody)
}

func (m spec) checkReply(head, body int) error {
	return m.checkSize("reply", head, m.MaxReply, body, m.MaxReplyBody)
}

func (m spec) checkSize(what string, head, maxHead, body, maxBody int) error {
	maxHead, maxBody = min(maxHead, maxHeadBytes), min(maxBody, maxBodyBytes)
	switch {
	case head > maxHead:
		return fault.TooLarge.Errorf("a %s %s of %d bytes is over the limit of %d", m.Name, what, head, maxHead)
	case body > maxBody:
		return fault.TooLarge.Errorf("a %s %s with a body of %d bytes is over the limit of %d", m.Name, what, body, maxBody)
	}
	return nil
}

func errNoHandler(op uint8) error {
	return fault.Unavailable.Errorf("the node does not answer op %d: it is still starting, or runs an older release", op)
}
