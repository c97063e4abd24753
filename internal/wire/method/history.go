package method

import (
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/p2p"
)

// The calls about what a writer has left behind. The first release refuses them.
var (
	Mergeable = rpc.Method[wire.Mergeable, wire.MergeableReply]{
		Op: 50, Name: "mergeable", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: pageHead}
	Numbers = rpc.Method[wire.Numbers, wire.NumbersReply]{
		Op: 51, Name: "numbers", Access: p2p.Guest, MaxRequest: recordHead, MaxReply: smallHead}
	Unsealed = rpc.Method[wire.Unsealed, wire.UnsealedReply]{
		Op: 52, Name: "unsealed", Access: p2p.Guest, MaxRequest: recordHead + batchHead, MaxReply: pageHead}
	Usage = rpc.Method[wire.Usage, wire.UsageReply]{
		Op: 53, Name: "usage", Access: p2p.Guest, MaxRequest: smallHead, MaxReply: smallHead + 48*(wire.MaxBatch+swarm.MaxAllGroups+1)}
)
