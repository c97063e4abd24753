package gateway

import (
	"context"
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// maxLostFiles bounds the files that one list of losses names.
const maxLostFiles = 100_000

// Rescue is what can be done after more than t disks were lost.
type Rescue interface {
	Salvage(context.Context, api.SalvageRequest) (api.Salvage, error)
	Lost(context.Context) (api.Lost, error)
	WriteOff(context.Context, api.WriteOffRequest) (api.WriteOff, error)
}

// lost adds to the seats' list what only the pins' owner knows.
func (g *Gateway) lost(ctx context.Context) (api.Lost, error) {
	lost, err := g.Rescue.Lost(ctx)
	if err != nil {
		return lost, err
	}
	stripes, inBuckets, room := map[kzgfree.CID]bool{}, map[avid.PinID]*api.LostPin{}, maxLostFiles
	for _, s := range lost.Stripes {
		cid, _ := kzgfree.ParseCID(s.CID) // the node has just printed it
		stripes[cid] = true
	}
	for i := range lost.Pins {
		p := &lost.Pins[i]
		id, _ := avid.ParsePinID(p.ID)
		pin, err := g.Objects.PinByID(ctx, id)
		switch {
		case fault.NotFound.Is(err):
			continue
		case err != nil:
		case pin.Space != "":
			p.Pin, inBuckets[id] = new(object.DescribePin(pin)), p
			p.Pin.Name = pin.Space + " " + pin.Name
		default:
			if p.Pin = new(object.DescribePin(pin)); pin.Kind.Base() == kzgfree.Directory {
				p.Files, err = g.Objects.AffectedFiles(ctx, pin.Root, stripes, room)
				room -= len(p.Files)
			}
		}
		if err != nil {
			p.Problem = err.Error()
		}
	}
	room -= g.findLostKeys(ctx, inBuckets, room)
	lost.More = lost.More || room <= 0
	return lost, ctx.Err()
}

// findLostKeys returns how many it has added to the pins.
func (g *Gateway) findLostKeys(ctx context.Context, pins map[avid.PinID]*api.LostPin, limit int) (found int) {
	if len(pins) == 0 {
		return 0
	}
	var keys map[avid.PinID][]string
	err := fault.Unavailable.Errorf("run this on the gateway that serves S3 to see the keys")
	if g.S3Objects != nil {
		keys, err = g.S3Objects(ctx, slices.Collect(maps.Keys(pins)), limit)
	}
	for id, p := range pins {
		if p.Files, found = keys[id], found+len(keys[id]); err != nil {
			p.Problem = err.Error()
		}
	}
	return found
}
