// Package method lists the calls that nodes make about stripes and pins: their numbers,
// who may make them, and their limits.
package method

import (
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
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

// The calls about stripes and pins. Each message's type says what it means.
var (
	Disperse = rpc.Method[wire.Disperse, wire.Receipt]{
		Op: 32, Name: "disperse", Access: p2p.Guest, MaxRequest: stripeHead, MaxReply: smallHead, MaxBody: stripeBody}
	Spread = rpc.Method[wire.Spread, wire.Receipt]{
		Op: 33, Name: "spread", Access: p2p.Guest, MaxRequest: stripeHead + acksHead, MaxReply: smallHead, MaxBody: stripeBody}
	Status = rpc.Method[wire.Status, wire.StatusReply]{
		Op: 34, Name: "status", Access: p2p.Guest, MaxRequest: batchHead, MaxReply: smallHead + 2*wire.MaxBatch}
	Describe = rpc.Method[wire.Describe, wire.Description]{
		Op: 35, Name: "describe", Access: p2p.Member, MaxRequest: smallHead, MaxReply: stripeHead}
	// These two differ only in how they are counted, and in who may call them.
	Retrieve = rpc.Method[wire.Fetch, wire.FetchReply]{
		Op: 36, Name: "retrieve", Access: p2p.Guest, MaxRequest: smallHead, MaxReply: smallHead, MaxReplyBody: stripeBody}
	Recover = rpc.Method[wire.Fetch, wire.FetchReply]{
		Op: 37, Name: "recover", Access: p2p.Member, MaxRequest: smallHead, MaxReply: smallHead, MaxReplyBody: stripeBody}
	Attest = rpc.Method[wire.Attest, wire.Attestation]{
		Op: 38, Name: "attest", Access: p2p.Guest, MaxRequest: smallHead, MaxReply: smallHead}
	Seal = rpc.Method[wire.Keep, wire.Records]{
		Op: 39, Name: "seal", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: smallHead + wire.MaxTwins*recordHead}
	Unpin = rpc.Method[wire.Keep, wire.Records]{
		Op: 40, Name: "unpin", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: smallHead}
	Head = rpc.Method[wire.Keep, wire.Records]{
		Op: 41, Name: "head", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: 2 * recordHead}
	Seals = rpc.Method[wire.Seals, wire.Records]{
		Op: 42, Name: "seals", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: pageHead}
	Tombstones = rpc.Method[wire.Tombstones, wire.Records]{
		Op: 43, Name: "tombstones", Access: p2p.Guest, MaxRequest: batchHead, MaxReply: pageHead}
	Journal = rpc.Method[wire.Journal, wire.JournalReply]{
		Op: 44, Name: "journal", Access: p2p.Member, MaxRequest: smallHead + 24*(swarm.MaxAllGroups+swarm.MaxGroups) + wire.DigestSize, MaxReply: pageHead}
)
