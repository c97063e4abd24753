package seat

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// knownPinsOnly is a quota under which the store keeps no tombstone for a pin
// that it has never seen.
const knownPinsOnly = -datastore.NoQuota

// Records keeps writers' seals, unpins and heads, and serves them and the journal.
type Records struct {
	views     *Views
	store     *datastore.Store
	instances *Instances
	quotas    quotas
	needs     Needs
	now       func() time.Time
	page      int
}

func (r *Records) serve(net rpc.Network) {
	method.Seal.Answer(net, r.onSeal)
	method.Unpin.Answer(net, r.onUnpin)
	method.Head.Answer(net, r.onHead)
	method.Seals.Answer(net, r.onSeals)
	method.Tombstones.Answer(net, r.onTombstones)
	method.Journal.Answer(net, r.onJournal)
}

// QuotaOf returns what a writer may hold on this node, or Forbidden.
func (r *Records) QuotaOf(writer sign.PublicKey) (datastore.Quota, error) { return r.quotas.of(writer) }

// Bury stores an unpin that the caller has checked. Whoever may no longer write may still
// unpin. The unpin of a pin that this node has never seen is kept only within its writer's
// quota, unless more seats vouch for it than can lie.
func (r *Records) Bury(unpin rules.Tombstone, vouched bool) *datastore.Write {
	quota, err := r.quotas.of(unpin.Writer())
	if vouched {
		quota = datastore.NoQuota
	} else if err != nil {
		quota = knownPinsOnly
	}
	ends := record.EndedBy(unpin)
	r.instances.table.evict(func(e *instance) bool { return ends(e.id.Pin) })
	return r.store.Unpin(unpin, quota)
}

// keeping returns this node's part in the group that keeps a writer's records.
func (r *Records) keeping(ctx context.Context, from sign.PublicKey, route wire.Route, writer sign.PublicKey) (*Assignment, error) {
	v, a, err := r.views.holding(ctx, from, route)
	if err == nil && v.Home(writer) != a.Group {
		err = fault.Malformed.Errorf("another group keeps that writer's records")
	}
	if err == nil {
		err = awaitSeat(ctx, a, r.views.Inherited)
	}
	return a, err
}

// awaitInformed gives a seat that has just started a moment to catch up.
func (r *Records) awaitInformed(ctx context.Context, a *Assignment) error {
	return awaitSeat(ctx, a, func(a *Assignment) bool { return r.views.Informed(a) && r.views.Inherited(a) })
}

func awaitSeat(ctx context.Context, a *Assignment, ready func(*Assignment) bool) error {
	for start := time.Now(); !ready(a); {
		if time.Since(start) > quorum.StallTime || !wake.Sleep(ctx, quorum.TickTime) {
			return fault.Other.Errorf("it is still catching up")
		}
	}
	return nil
}

// onSeal names twins in its reply for gateways of format level 1, which keep the latest by
// its date. It names only earlier ones, so that they never give up their own pin.
func (r *Records) onSeal(ctx context.Context, from sign.PublicKey, req wire.Keep) (twins wire.Records, err error) {
	seal, err := record.Verify[record.Seal](r.views.Current().ID(), req.Record)
	if err != nil {
		return twins, err
	}
	a, err := r.keeping(ctx, from, req.Route, seal.Writer())
	if err != nil {
		return twins, err
	}
	if err := r.views.checkBound(ctx, from, seal.Body().Grant); err != nil {
		return twins, err
	}
	quota, err := r.quotas.ofCaller(ctx, from, seal.Writer())
	if err != nil {
		return twins, err
	}
	body := seal.Body()
	if err := cmp.Or(r.store.Seal(a.Place, seal, quota).Wait(), r.checkNumber(seal), r.views.stillSeated(a)); err != nil {
		return twins, err
	}
	if len(body.Space) > 0 || from != body.Grant.Node || body.Grant.Number != 0 {
		return twins, nil
	}
	others, err := r.store.Seals(datastore.SealQuery{Group: a.Group, Writer: seal.Writer(), Root: &body.Root, Limit: wire.MaxBatch})
	for _, other := range others {
		if rules.AreTwins(body, other.Body()) && other.Body().Created < body.Created && len(twins.Records) < wire.MaxTwins {
			twins.Records = append(twins.Records, other.Bytes())
		}
	}
	return twins, err
}

func (r *Records) onUnpin(ctx context.Context, from sign.PublicKey, req wire.Keep) (none wire.Records, _ error) {
	d := r.views.Current().Descriptor
	unpin, err := record.Verify[record.Tombstone](d.ID(), req.Record)
	if err != nil {
		return none, err
	}
	if req.Route.View > d.Epoch() {
		r.views.client.Sync(ctx, from)
		d = r.views.Current().Descriptor
	}
	if err := cmp.Or(rules.CheckUnpin(d, unpin.Body(), r.now()), rules.CheckSender(d, unpin, from)); err != nil {
		return none, err
	}
	if err := r.Bury(unpin, false).Wait(); err != nil {
		return none, err
	}
	r.needs.Reap.Send()
	return none, r.views.notReseatedSince(req.Route.View)
}

func (r *Records) onHead(ctx context.Context, from sign.PublicKey, req wire.Keep) (latest wire.Records, err error) {
	head, err := record.Verify[record.Head](r.views.Current().ID(), req.Record)
	if err != nil {
		return latest, err
	}
	if err := rules.CheckTerm(head.Body().Term, r.now()); err != nil {
		return latest, err
	}
	a, err := r.keeping(ctx, from, req.Route, head.Writer())
	if err != nil {
		return latest, err
	}
	quota, err := r.quotas.ofCaller(ctx, from, head.Writer())
	if err != nil {
		return latest, err
	}
	if err := r.awaitInformed(ctx, a); err != nil {
		return latest, err
	}
	latest.Records, err = r.store.Head(a.Place, head, quota)
	return latest, cmp.Or(err, r.views.stillSeated(a))
}

func (r *Records) onSeals(ctx context.Context, from sign.PublicKey, req wire.Seals) (page wire.Records, err error) {
	writer, err := r.writerOf(from, req.Pass)
	if err != nil {
		return page, err
	}
	if req.Limit > wire.MaxBatch || len(req.Space) > record.MaxLabel {
		return page, fault.TooLarge.Errorf("a page has at most %d pins, and a space's name %d bytes", wire.MaxBatch, record.MaxLabel)
	}
	a, err := r.keeping(ctx, from, req.Route, writer)
	if err != nil {
		return page, err
	}
	if err := r.awaitInformed(ctx, a); err != nil {
		return page, err
	}
	seals := make([]rules.Seal, 1)
	if req.Pin != nil {
		seals[0], err = r.store.Growth().SealIn(a.Group, *req.Pin)
		page.Since = r.store.Seatings()[a.Group].Occupied
	} else {
		seals, err = r.store.Seals(datastore.SealQuery{
			Group: a.Group, Writer: writer, Space: req.Space, Root: req.Root, After: req.After, Limit: req.Limit,
		})
	}
	for _, seal := range seals {
		if seal.Bytes() != nil && seal.Writer() == writer {
			page.Records = append(page.Records, seal.Bytes())
		}
	}
	return page, cmp.Or(err, r.views.stillSeated(a))
}

func (r *Records) onTombstones(ctx context.Context, from sign.PublicKey, req wire.Tombstones) (found wire.Records, err error) {
	if len(req.Pins) > wire.MaxBatch {
		return found, fault.TooLarge.Errorf("at most %d pins can be looked up at once", wire.MaxBatch)
	}
	_, a, err := r.views.holding(ctx, from, req.Route)
	if err != nil {
		return found, err
	}
	if err := r.awaitInformed(ctx, a); err != nil {
		return found, err
	}
	found.Records, err = r.store.Tombstones(req.Pins)
	return found, err
}

// onJournal serves a group that the node has given up too, since its successor reads it.
func (r *Records) onJournal(_ context.Context, from sign.PublicKey, req wire.Journal) (wire.JournalReply, error) {
	v := r.views.Current()
	if member, _ := v.Member(from); member.Role != swarm.RoleStorage || len(req.Cursors) > (len(v.Generations())+1)*v.Groups()+1 {
		return wire.JournalReply{}, fault.Stale.Errorf("in epoch %d, the asker does not store those groups", v.Epoch())
	}
	var refused []swarm.GroupID
	var since int64
	cursors := slices.DeleteFunc(req.Cursors, func(c wire.Cursor) bool {
		if g, legacy := wire.LegacyOf(c.Group); legacy {
			if !r.bequeaths(v, g, from, req.Epoch) {
				refused = append(refused, c.Group)
				return true
			}
			since = max(since, r.store.Seatings()[g].Occupied)
			return false
		}
		seat, _ := In(v.Group(c.Group), from)
		seating, has := r.store.Seatings()[c.Group]
		refuse := c.Group != wire.TombstoneLog && (seat < 0 || !has || seating.Dropping || v.Assigned[c.Group] == nil && seating.Seat != seat)
		if refuse {
			refused = append(refused, c.Group)
		}
		return refuse
	})
	reply, err := r.journal(cursors, req.Digest)
	reply.Refused, reply.Since = refused, since
	// The epoch that ends a growth lets this node drop the legacy, perhaps before it was read.
	if d := r.views.Current(); d.Outgrows(v.Descriptor) {
		return wire.JournalReply{}, errSeatedDifferently(d.Descriptor)
	}
	return reply, err
}

// bequeaths reports whether this node shows an heir the seals and heads of a group. It must know
// the heir's epoch: if that has frozen the group, then nothing that this seat has acknowledged, or
// ever will, is missing from the journal.
func (r *Records) bequeaths(v *View, g swarm.GroupID, heir sign.PublicKey, epoch uint64) bool {
	next, growing := v.Heir(g)
	seat, _ := In(v.Group(next), heir)
	a := v.Assigned[g]
	return growing && seat >= 0 && v.Epoch() >= epoch && r.views.Informed(a) && r.views.Inherited(a)
}
