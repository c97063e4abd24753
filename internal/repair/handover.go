package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// handOver deletes the data of seats that have gone to other nodes. Until then this node still
// serves it, as a former holder.
//
// The invariant: a share is dropped only once its new holder says that it has it, or shows its
// pin's unpin. That the new holder has caught up is not enough: it may never have heard of a
// stripe whose other shares were lost, and this one may be what saves it. A new holder that lies
// is one of the t faults, as it would be by dropping the share itself.
//
// The one exception is for a node that has been given another seat of the group. See spare.
type handOver struct {
	*shared
	wake wake.Signal
	// lateSince holds when a group was first kept only for the sake of late seats, and absentSince
	// when its new holder was first found absent.
	lateSince, absentSince map[swarm.GroupID]time.Time
}

var errLacking = errors.New("it lacks shares that this node can supply")

func newHandOver(s *shared) *handOver {
	return &handOver{shared: s, wake: wake.New(), lateSince: map[swarm.GroupID]time.Time{}, absentSince: map[swarm.GroupID]time.Time{}}
}

func (h *handOver) loop(ctx context.Context) {
	for wait := wake.Forever; h.wake.Wait(ctx, wait); {
		switch {
		case h.pass(ctx):
			wait = wake.Forever
		case wait == wake.Forever:
			wait = h.Limits.MinBackoff
		default:
			wait = min(wait+h.Limits.MinBackoff/4, h.Limits.briskBackoff())
		}
	}
}

// pass reports whether nothing is left to hand over.
func (h *handOver) pass(ctx context.Context) (done bool) {
	v, reports, dropped := h.views.Current(), health.Reports{}, false
	done = true
	for g, seating := range h.Store.Seatings() {
		own, _ := seat.In(v.Group(g), h.Client.Self())
		// The epoch that retires a generation is itself the proof. See package moves.
		given := seating.Dropping || v.Retired(g)
		if !given && (own == seating.Seat || seating.Seat >= len(v.Group(g).Seats)) {
			h.forget(g)
			if v.Superseded(g) {
				err := h.Store.Growth().DropRecords(g)
				h.warn("could not delete the seals that have moved to a later generation", err)
				done = done && err == nil
			}
			continue
		}
		if !given {
			if err := h.prove(ctx, v, seating, reports); err != nil {
				h.Log.Debug("keeping the shares of a seat that has moved", "group", g, "error", err)
				done = false
				continue
			}
		}
		if h.Client.Members.Current() != v.Descriptor { // the seat may have come back
			done = false
			break
		}
		err := h.Store.Drop(g)
		h.warn("could not delete the shares of a seat that has moved", err)
		h.forget(g)
		done, dropped = done && err == nil, dropped || err == nil
	}
	if dropped {
		h.views.Refresh()
	}
	return done
}

func (h *handOver) forget(g swarm.GroupID) {
	delete(h.lateSince, g)
	delete(h.absentSince, g)
}

// prove returns nil if nobody needs what the node has of a seat. It adds to the reports.
func (h *handOver) prove(ctx context.Context, v *seat.View, seating datastore.Seating, reports health.Reports) error {
	g := seating.Group
	successor := v.Group(g).Seats[seating.Seat]
	if _, asked := reports[successor]; !asked {
		// Only a report on this very epoch is sure to be about this seat.
		if reports[successor], _ = h.Client.Members.ReportOf(ctx, successor); reports[successor].Epoch != v.Epoch() {
			reports[successor] = health.Report{}
		}
	}
	fault := reports.FaultOf(successor, g, v.Epoch())
	if health.Passing(fault) {
		if _, holder := seat.In(v.Group(g), h.Client.Self()); holder && h.spare(ctx, v, seating.Place) {
			return nil
		}
		return fmt.Errorf("%s has not caught up", v.Name(successor))
	}
	delete(h.absentSince, g)
	err := h.checkEnded(ctx, v, g, seating.Seat, inGroup(h.Store.Instances, g))
	// An instance that is not done here may never end, so for that it must do that the
	// successor lacks nothing.
	if err == nil && fault == health.Stuck {
		err = h.checkUnfinished(ctx, v, seating.Place)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", v.Name(successor), err)
	}
	return h.checkLateSeats(ctx, v, seating)
}

// spare reports whether a node that holds another seat of the group by now may drop the old one's
// shares: their new holder has been absent for LateWait, and k other seats have all that is done here.
//
// A node keeps one seat's shares of a group. So while it waits for a dead successor, its new seat
// stays empty too, and one fault costs the group two. With k whole seats beside those two, the group
// has at most t faults without these shares, and the node then gets a share for each that it gives up.
// That takes t of 2 or more.
func (h *handOver) spare(ctx context.Context, v *seat.View, at datastore.Place) bool {
	g, seats, reports := at.Group, v.Group(at.Group).Seats, h.Client.Survey(ctx)
	if !health.Absent(reports.FaultOf(seats[at.Seat], g, v.Epoch())) {
		delete(h.absentSince, g)
		return false
	}
	if !h.waited(h.absentSince, g) {
		return false
	}
	whole := 0
	for index, node := range seats {
		fault := reports.FaultOf(node, g, v.Epoch())
		if node != h.Client.Self() && (fault == health.Sound || fault == health.Full) &&
			h.checkEnded(ctx, v, g, index, inGroup(h.Store.Instances, g)) == nil {
			whole++
		}
	}
	return whole >= v.Thresholds(g).Quorum
}

// waited starts a group's wait unless that is under way, and reports whether LateWait has passed.
func (h *handOver) waited(since map[swarm.GroupID]time.Time, g swarm.GroupID) bool {
	if since[g].IsZero() {
		since[g] = time.Now()
	}
	return time.Since(since[g]) >= h.Limits.LateWait
}

// checkUnfinished returns nil if the successor proves an element of each share that is whole here
// and not done, unless it has not voted ready on it.
func (h *handOver) checkUnfinished(ctx context.Context, v *seat.View, at datastore.Place) error {
	seats := v.Group(at.Group).Seats
	for page, err := range pages(inGroup(h.Store.Unfinished, at.Group)) {
		if err != nil {
			return err
		}
		votes, err := h.Seat.Poller.VotesOf(ctx, seats[at.Seat], at.Group, page)
		if err != nil {
			return err
		}
		for i, id := range page {
			holding, err := h.Store.Holding(at.Group, id.CID)
			if err != nil {
				return err
			}
			f := quorum.Fetch{Client: h.Client, Method: method.Recover, Seats: seats, CID: id.CID, Header: holding.Header}
			if holding.Whole() && votes[i].Has(avid.VoteReady) && !votes[i].Has(avid.VoteInvalid) && f.Sample(ctx, at.Seat) != stripe.Intact {
				return errLacking
			}
		}
	}
	return nil
}

// checkLateSeats keeps the elements that are meant for seats which missed a write. An honest one
// that answers fetches them within moments. One that is silent, or lets LateWait pass, is a fault.
func (h *handOver) checkLateSeats(ctx context.Context, v *seat.View, seating datastore.Seating) error {
	g := seating.Group
	for late, node := range v.Group(g).Seats {
		if node == h.Client.Self() || late == seating.Seat || !errors.Is(h.checkEnded(ctx, v, g, late, h.owed(g, late)), errLacking) {
			continue
		}
		if !h.waited(h.lateSince, g) {
			return fmt.Errorf("%s: %w", v.Name(node), errLacking)
		}
	}
	return ctx.Err()
}

// checkEnded returns nil if a seat has ended, or unpinned, each of the listed instances that is
// done here.
func (h *handOver) checkEnded(ctx context.Context, v *seat.View, g swarm.GroupID, index int, list listing[avid.Instance]) error {
	node, route := v.Group(g).Seats[index], wire.Route{Group: g, View: v.Group(g).View}
	for page, err := range pages(list) {
		page = slices.DeleteFunc(page, func(id avid.Instance) bool {
			stored, readErr := h.Store.Instance(g, id)
			err = errors.Join(err, readErr)
			return !stored.State.Votes(stored.Holding).Has(avid.VoteDone)
		})
		if err != nil {
			return err
		} else if len(page) == 0 {
			continue
		}
		votes, err := h.Seat.Poller.VotesOf(ctx, node, g, page)
		if err != nil {
			return err
		}
		var open []avid.PinID
		for i, id := range page {
			if !votes[i].Has(avid.VoteDone | avid.VoteInvalid) {
				open = append(open, id.Pin)
			}
		}
		if len(open) == 0 {
			continue
		}
		// Without a seat, this node hears of no unpin.
		reply, _ := quorum.Ask(ctx, h.Client, method.Tombstones, node, wire.Tombstones{Route: route, Pins: open})
		for _, raw := range reply.Records {
			if unpin, err := record.Verify[record.Tombstone](v.ID(), raw); err == nil {
				open = slices.DeleteFunc(open, record.EndedBy(unpin))
			}
		}
		if len(open) > 0 {
			return errLacking
		}
	}
	return nil
}
