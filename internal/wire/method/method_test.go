package method

import (
	"math"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func carries[Req, Resp any](t *testing.T, m rpc.Method[Req, Resp], request Req, reply Resp) {
	t.Helper()
	if size := len(codec.Marshal(request)); size > m.MaxRequest {
		t.Errorf("%s: a request of %d bytes is over its limit of %d", m.Name, size, m.MaxRequest)
	}
	if size := len(codec.Marshal(reply)); size > m.MaxReply {
		t.Errorf("%s: a reply of %d bytes is over its limit of %d", m.Name, size, m.MaxReply)
	}
}

func TestTheLargestHonestMessagesFitTheirMethods(t *testing.T) {
	const most = math.MaxUint64
	route := wire.Route{Group: wire.TombstoneLog, View: most}
	signed, header := make([]byte, record.MaxSize), make([]byte, kzgfree.MaxHeaderSize)
	records := func(count int) wire.Records { return wire.Records{Records: slices.Repeat([][]byte{signed}, count)} }
	receipt := avid.Receipt{Seat: encoding.MaxSeats - 1}
	disperse, keep := wire.Disperse{Route: route, Grant: signed, Header: header}, wire.Keep{Route: route, Record: signed}

	carries(t, Disperse, disperse, wire.Receipt{Receipt: &receipt})
	carries(t, Spread, wire.Spread{Disperse: disperse, Acks: slices.Repeat([]avid.Receipt{receipt}, encoding.MaxSeats)}, wire.Receipt{Receipt: &receipt})
	carries(t, Status, wire.Status{Instances: make([]avid.Instance, wire.MaxBatch)}, wire.StatusReply{Votes: make([]avid.Votes, wire.MaxBatch)})
	carries(t, Describe, wire.Describe{}, wire.Description{Grant: signed, Header: header})
	carries(t, Retrieve, wire.Fetch{}, wire.FetchReply{})
	carries(t, Recover, wire.Fetch{}, wire.FetchReply{})
	carries(t, Attest, wire.Attest{Route: route}, wire.Attestation{Receipt: receipt})
	carries(t, Seal, keep, records(wire.MaxTwins))
	carries(t, Unpin, keep, records(0))
	carries(t, Head, keep, records(2))
	carries(t, Seals, wire.Seals{
		Route: route, Pass: signed, Pin: &avid.PinID{}, Space: make([]byte, record.MaxLabel), Root: &kzgfree.CID{}, After: make([]byte, 64), Limit: wire.MaxBatch,
	}, records(wire.MaxBatch))
	carries(t, Tombstones, wire.Tombstones{Route: route, Pins: make([]avid.PinID, wire.MaxBatch)}, records(wire.MaxBatch))
	carries(t, Journal,
		wire.Journal{Cursors: slices.Repeat([]wire.Cursor{{Group: wire.TombstoneLog, Incarnation: most, Sequence: most}}, swarm.MaxGroups+1)},
		wire.JournalReply{
			Incarnation: most, Entries: slices.Repeat([]wire.Entry{{Group: wire.TombstoneLog, Sequence: most, Seal: signed}}, wire.MaxBatch),
			Refused: slices.Repeat([]swarm.GroupID{swarm.MaxGroups - 1}, swarm.MaxGroups),
		})
}
