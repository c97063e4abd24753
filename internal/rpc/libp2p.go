package rpc

import (
	"context"

	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/p2p"
)

// Libp2p is the Opener of the real network.
func Libp2p(cfg p2p.Config, policy p2p.Policy) (Network, error) {
	h, err := p2p.New(cfg, policy)
	if err != nil {
		return nil, err
	}
	return host{h}, nil
}

type host struct{ *p2p.Host }

func (h host) Call(ctx context.Context, m Spec, to sign.PublicKey, head Head, body ...[]byte) (Head, *pool.Buffer, error) {
	return m.Call(ctx, h.Host, to, head, body...)
}

func (h host) Handle(m Spec, handler Handler) {
	m.Handle(h.Host, func(ctx context.Context, from sign.PublicKey, head Head, body *p2p.Body) (Head, *pool.Buffer, error) {
		return handler(ctx, from, head, body)
	})
}

func (h host) Join(name string, deliver func(author sign.PublicKey, data []byte)) (Topic, error) {
	topic, err := h.Host.Join(name, deliver)
	if err != nil {
		return nil, err
	}
	return topic, nil
}
