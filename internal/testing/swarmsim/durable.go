package swarmsim

import (
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

func decode[T any](head rpc.Head) T { return must(codec.Unmarshal[T](head, len(head))) }

// checkDurable fails the run if a node is acknowledging what a crash could take away.
// The disk may have dropped it again, if its pin or its seat has gone meanwhile.
func (p *process) checkDurable(x *exchange) {
	var kind string
	var group swarm.GroupID
	var synced func(*disk) bool
	switch x.method.Op {
	case method.Disperse.Op, method.Spread.Op:
		if decode[wire.Receipt](x.reply).Receipt == nil {
			return
		}
		req := decode[wire.Spread](x.request)
		kind, group = "an ack does not wait for the disk", req.Route.Group
		synced = func(d *disk) bool {

			stored := must(d.Instance(group, instanceOf(d.swarm, req.Disperse)))
			return stored.Unpinned || stored.Holding.Invalid ||
				stored.Grant.Bytes() != nil && stored.Holding.Whole() && (stored.State.Ready || x.method.Op == method.Disperse.Op)
		}
	case method.Seal.Op:
		req := decode[wire.Keep](x.request)
		kind, group = "a seal does not wait for the disk", req.Route.Group
		synced = func(d *disk) bool {
			pin := record.PinOf(must(record.Load[record.Seal](d.swarm, req.Record)))
			return d.sealedIn(group, pin) || d.unpinned(pin)
		}
	case method.Head.Op:
		req := decode[wire.Keep](x.request)
		kind, group = "a head does not wait for the disk", req.Route.Group
		synced = func(d *disk) bool { return covers(d.heads(group), must(record.Load[record.Head](d.swarm, req.Record))) }
	default:
		return
	}
	p.world.locked(func() {
		if p.ctx.Err() != nil || p.loss != nil {
			return
		}
		d := p.inspect(p.world.epoch())
		defer d.Close()
		if seating, seated := d.Seatings()[group]; seated && !seating.Dropping && (x.method.Op != method.Seal.Op && x.method.Op != method.Head.Op || !p.members.Current().Superseded(group)) && !synced(d) {
			p.world.fail(kind, "%s answered a %s with nothing on its disk", p.name, x.method.Name)
		}
	})
}
