// Package rpc is the network as a node's parts see it. A daemon puts libp2p behind
// it, and the simulator a network of its own.
package rpc

import (
	"context"

	"github.com/fxamacker/cbor/v2"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/p2p"
)

// Network is one node's end of the network. Its methods mean what those of
// p2p.Host, and of p2p.Method, do.
type Network interface {
	Self() sign.PublicKey
	Call(ctx context.Context, m Spec, to sign.PublicKey, head Head, body ...[]byte) (Head, *pool.Buffer, error)
	Handle(m Spec, h Handler)
	Join(topic string, deliver func(author sign.PublicKey, data []byte)) (Topic, error)

	Connected(sign.PublicKey) bool
	OnConnect(func(sign.PublicKey))
	SetPolicy(p2p.Policy)
	AddAddrs(addrs ...string) error
	Addrs() []string
	AddrsOf(sign.PublicKey) []string
	Traffic() map[string]p2p.Traffic
	Moved(sign.PublicKey) p2p.Traffic
	Close() error
}

// Opener starts a Network.
type Opener func(p2p.Config, p2p.Policy) (Network, error)

// Head is the CBOR of a request or of a reply.
type Head = cbor.RawMessage

// Spec is a Method without its types.
type Spec = p2p.Method[Head, Head]

// Handler answers the calls of a Spec.
type Handler func(ctx context.Context, from sign.PublicKey, head Head, body Body) (Head, *pool.Buffer, error)

// Body is the raw part of a request, as p2p.Body describes it.
type Body interface {
	Len() int
	Read() (*pool.Buffer, error)
}

// Topic is a gossip topic, as p2p.Topic describes it.
type Topic interface {
	OnAnonymous(func(sender sign.PublicKey, data []byte))
	SetAuthors([]sign.PublicKey)
	Publish(data []byte) error
	Close()
}

// Method is a p2p.Method that runs on any Network.
type Method[Req, Resp any] Spec

// Call runs the method on a node, which may be this one.
func (m Method[Req, Resp]) Call(ctx context.Context, n Network, to sign.PublicKey, req Req, body ...[]byte) (Resp, *pool.Buffer, error) {
	var none Resp
	head, replyBody, err := n.Call(ctx, Spec(m), to, codec.Marshal(req), body...)
	if err != nil {
		return none, nil, err
	}
	resp, err := codec.Unmarshal[Resp](head, m.MaxReply)
	if err != nil {
		replyBody.Release()
		return none, nil, fault.Unavailable.Errorf("node %s: malformed reply to %s: %s", p2p.PeerID(to), m.Name, fault.Printable(err.Error()))
	}
	return resp, replyBody, nil
}

// Handle makes f the method's handler, in place of any before it.
func (m Method[Req, Resp]) Handle(n Network, f func(ctx context.Context, from sign.PublicKey, req Req, body Body) (Resp, *pool.Buffer, error)) {
	n.Handle(Spec(m), func(ctx context.Context, from sign.PublicKey, head Head, body Body) (Head, *pool.Buffer, error) {
		req, err := codec.Unmarshal[Req](head, m.MaxRequest)
		if err != nil {
			return nil, nil, fault.Malformed.Errorf("malformed %s request: %w", m.Name, err)
		}
		resp, replyBody, err := f(ctx, from, req, body)
		if err != nil {
			return nil, replyBody, err
		}
		return codec.Marshal(resp), replyBody, nil
	})
}

// Answer is Handle for a method that has no bodies.
func (m Method[Req, Resp]) Answer(n Network, f func(ctx context.Context, from sign.PublicKey, req Req) (Resp, error)) {
	m.Handle(n, func(ctx context.Context, from sign.PublicKey, req Req, _ Body) (Resp, *pool.Buffer, error) {
		resp, err := f(ctx, from, req)
		return resp, nil, err
	})
}
