package method

import (
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/p2p"
)

// The calls for after more than t disks were lost.
var (
	Vouch = rpc.Method[wire.Vouch, wire.Changed]{
		Op: 60, Name: "vouch", Access: p2p.Member, MaxRequest: stripeHead, MaxReply: smallHead}
	Give = rpc.Method[wire.Give, wire.GiveReply]{
		Op: 61, Name: "give", Access: p2p.Member, MaxRequest: smallHead, MaxReply: smallHead, MaxBody: stripeBody}
	Lost = rpc.Method[wire.Lost, wire.LostReply]{
		Op: 62, Name: "lost", Access: p2p.Guest, MaxRequest: smallHead, MaxReply: pageHead}
	WriteOff = rpc.Method[wire.WriteOff, wire.Changed]{
		Op: 63, Name: "write_off", Access: p2p.Member, MaxRequest: smallHead, MaxReply: smallHead}
)
