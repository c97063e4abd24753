package node

import (
	"context"
	"errors"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
	"github.com/avidp2p/avidp2p/p2p"
)

// Sizes of the messages' heads. Each leaves room for keys that a later release adds.
const (
	smallHead  = 1 << 10
	recordHead = smallHead + record.MaxSize
	stripeHead = recordHead + kzgfree.MaxHeaderSize
	acksHead   = 72 * encoding.MaxSeats
	batchHead  = smallHead + 72*wire.MaxBatch
	pageHead   = smallHead + (record.MaxSize+128)*wire.MaxBatch
	// No share or spread is larger than a stripe and its proofs.
	stripeBody = kzgfree.MaxFraudSize
)

var (
	disperseMethod = rpc.Method[wire.Disperse, wire.Receipt]{
		Op: 32, Name: "disperse", Access: p2p.Guest, MaxRequest: stripeHead, MaxReply: smallHead, MaxBody: stripeBody}
	spreadMethod = rpc.Method[wire.Spread, wire.Receipt]{
		Op: 33, Name: "spread", Access: p2p.Guest, MaxRequest: stripeHead + acksHead, MaxReply: smallHead, MaxBody: stripeBody}
	statusMethod = rpc.Method[wire.Status, wire.StatusReply]{
		Op: 34, Name: "status", Access: p2p.Guest, MaxRequest: batchHead, MaxReply: smallHead + 2*wire.MaxBatch}
	describeMethod = rpc.Method[wire.Describe, wire.Description]{
		Op: 35, Name: "describe", Access: p2p.Member, MaxRequest: smallHead, MaxReply: stripeHead}
	// These two differ only in how they are counted, and in who may call them.
	retrieveMethod = rpc.Method[wire.Fetch, wire.FetchReply]{
		Op: 36, Name: "retrieve", Access: p2p.Guest, MaxRequest: smallHead, MaxReply: smallHead, MaxReplyBody: stripeBody}
	recoverMethod = rpc.Method[wire.Fetch, wire.FetchReply]{
		Op: 37, Name: "recover", Access: p2p.Member, MaxRequest: smallHead, MaxReply: smallHead, MaxReplyBody: stripeBody}
	attestMethod = rpc.Method[wire.Attest, wire.Attestation]{
		Op: 38, Name: "attest", Access: p2p.Guest, MaxRequest: smallHead, MaxReply: smallHead}
	sealMethod = rpc.Method[wire.Keep, wire.Records]{
		Op: 39, Name: "seal", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: smallHead + wire.MaxTwins*recordHead}
	unpinMethod = rpc.Method[wire.Keep, wire.Records]{
		Op: 40, Name: "unpin", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: smallHead}
	headMethod = rpc.Method[wire.Keep, wire.Records]{
		Op: 41, Name: "head", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: 2 * recordHead}
	sealsMethod = rpc.Method[wire.Seals, wire.Records]{
		Op: 42, Name: "seals", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: pageHead}
	tombstonesMethod = rpc.Method[wire.Tombstones, wire.Records]{
		Op: 43, Name: "tombstones", Access: p2p.Guest, MaxRequest: batchHead, MaxReply: pageHead}
	journalMethod = rpc.Method[wire.Journal, wire.JournalReply]{
		Op: 44, Name: "journal", Access: p2p.Member, MaxRequest: smallHead + 24*swarm.MaxGroups, MaxReply: pageHead}
)

func (n *Node) serve() {
	disperseMethod.Handle(n.host, n.onDisperse)
	spreadMethod.Handle(n.host, n.onSpread)
	retrieveMethod.Handle(n.host, n.onFetch)
	recoverMethod.Handle(n.host, n.onFetch)
	handle(n, statusMethod, n.onStatus)
	handle(n, describeMethod, n.onDescribe)
	handle(n, attestMethod, n.onAttest)
	handle(n, sealMethod, n.onSeal)
	handle(n, unpinMethod, n.onUnpin)
	handle(n, headMethod, n.onHead)
	handle(n, sealsMethod, n.onSeals)
	handle(n, tombstonesMethod, n.onTombstones)
	handle(n, journalMethod, n.onJournal)
}

// handle serves a method that has no bodies.
func handle[Req, Resp any](n *Node, m rpc.Method[Req, Resp], f func(context.Context, sign.PublicKey, Req) (Resp, error)) {
	m.Handle(n.host, func(ctx context.Context, from sign.PublicKey, req Req, _ rpc.Body) (Resp, *pool.Buffer, error) {
		resp, err := f(ctx, from, req)
		return resp, nil, err
	})
}

// call runs a method, and notes what the outcome shows about the peer.
func call[Req, Resp any](ctx context.Context, n *Node, m rpc.Method[Req, Resp], to sign.PublicKey, req Req, body ...[]byte) (Resp, *pool.Buffer, error) {
	resp, data, err := m.Call(ctx, n.host, to, req, body...)
	switch {
	case !fault.Unavailable.Is(err):
		n.peers.heard(to)
	case errors.Is(context.Cause(ctx), errTimeout):
		n.peers.lagged(to)
	case ctx.Err() == nil:
		n.peers.failed(to)
	}
	if fault.Stale.Is(err) && to != n.self {
		n.syncFrom(ctx, to)
	}
	return resp, data, err
}

var errTimeout = errors.New("no answer in time")

// ask is call for a method that has no bodies, and so has a time limit.
func ask[Req, Resp any](ctx context.Context, n *Node, m rpc.Method[Req, Resp], to sign.PublicKey, req Req) (Resp, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, callTimeout, errTimeout)
	defer cancel()
	resp, _, err := call(ctx, n, m, to, req)
	return resp, err
}

// syncFrom exchanges epochs with a peer. Whoever needed that looks again anyway.
func (n *Node) syncFrom(ctx context.Context, peer sign.PublicKey) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if err := n.members.SyncFrom(ctx, peer); err != nil {
		n.log.Debug("could not exchange epochs", "error", err)
	}
}

// caught notes that a peer's reply failed verification, and returns an error for it.
func (n *Node) caught(peer sign.PublicKey, err error) error {
	if n.peers.lied(peer) {
		n.log.Warn("a peer sent something that fails verification", "peer", n.view.Load().Name(peer), "error", fault.Printable(err.Error()))
	}
	return fault.Other.Errorf("its reply is wrong: %w", err)
}
