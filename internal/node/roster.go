package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// errReseated makes a request start again, with the group's new seats.
var errReseated = errors.New("the group has been reseated")

// roster follows a request that needs a quorum of one group: whom to call now,
// and when to give up.
type roster struct {
	node       *Node
	view       *view
	route      wire.Route
	seats      []sign.PublicKey
	thresholds avid.Thresholds

	progress time.Time
	failing  avid.Seats
	failures []failure // by seat
}

type failure struct {
	err     error
	wait    time.Duration
	retryAt time.Time
}

// withRoster runs a request against a group, again whenever that is reseated.
func (n *Node) withRoster(groupOf func(*view) swarm.GroupID, request func(*roster) error) error {
	for {
		v, err := n.formed()
		if err != nil {
			return err
		}
		g := groupOf(v)
		group := v.Group(g)
		err = request(&roster{
			node: n, view: v, route: wire.Route{Group: g, View: group.View}, seats: group.Seats,
			thresholds: avid.ThresholdsOf(len(group.Seats)), progress: time.Now(), failures: make([]failure, len(group.Seats)),
		})
		if !errors.Is(err, errReseated) {
			return err
		}
	}
}

func groupOf(hash [32]byte) func(*view) swarm.GroupID {
	return func(v *view) swarm.GroupID { return v.GroupOf(hash) }
}

func (r *roster) lagging() avid.Seats {
	return r.node.peers.where(r.seats, func(h health) bool { return h.lagging })
}

// shunned returns the seats to do without: none if the others are too few or stall.
func (r *roster) shunned() avid.Seats {
	shunned := r.lagging().With(r.failing)
	if shunned.Len() > r.thresholds.Faults || time.Since(r.progress) >= stallTime {
		return avid.Seats{}
	}
	return shunned
}

// callable returns those of the wanted seats to call now.
func (r *roster) callable(wanted avid.Seats) avid.Seats {
	wanted = wanted.Without(r.shunned())
	for seat := range r.failing.Each() {
		if time.Now().Before(r.failures[seat].retryAt) {
			wanted.Remove(seat)
		}
	}
	return wanted
}

// note files the outcome of a call.
func (r *roster) note(seat int, err error) {
	f := &r.failures[seat]
	if f.err = err; err == nil {
		r.failing.Remove(seat)
		r.progress = time.Now()
		return
	}
	r.failing.Add(seat)
	f.wait = doubled(f.wait, minRetry, maxRetry)
	f.retryAt = time.Now().Add(f.wait)
}

// check returns an error if the request should end. have is the seats that have
// done their part, which the verb names, as in "stored on".
func (r *roster) check(ctx context.Context, verb string, have avid.Seats) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if r.node.ctx.Err() != nil {
		return fault.Unavailable.Errorf("the node is shutting down")
	}
	if r.node.members.Current().Group(r.route.Group).View != r.route.View {
		return errReseated
	}
	if err := r.refusal(); err != nil {
		return err
	}
	stalled := time.Since(r.progress)
	if stalled < stallTime {
		return nil
	}
	rest := r.thresholds.All().Without(have)
	r.node.probeQuiet(r.seats, rest)
	gone := r.failing.Without(r.slow()).With(r.node.peers.where(r.seats, quietFor(callTimeout))).Without(have)
	if stalled < patience || stalled < longPatience && gone.Len() <= r.thresholds.Faults {
		return nil
	}
	if gone.Len() <= r.thresholds.Faults {
		gone = rest
	}
	return fault.Unavailable.Errorf("%s %d of the %d seats needed; %s (see avidp2p status)", verb, have.Len(), r.thresholds.Quorum, r.excuses(gone))
}

// slow returns the failing seats that only ran out of time. While they answer
// pings, they are overloaded and not gone.
func (r *roster) slow() (seats avid.Seats) {
	for seat := range r.failing.Each() {
		if err := r.failures[seat].err; errors.Is(err, errWaiting) || errors.Is(err, context.DeadlineExceeded) {
			seats.Add(seat)
		}
	}
	return seats
}

// refusal returns a lasting refusal that more seats give than can be lying.
func (r *roster) refusal() error {
	byKind := map[fault.Kind]avid.Seats{}
	for seat := range r.failing.Each() {
		err := r.failures[seat].err
		kind := fault.KindOf(err)
		if kind == fault.Unavailable || kind == fault.Stale || kind == fault.Other {
			continue
		}
		seats := byKind[kind]
		seats.Add(seat)
		if byKind[kind] = seats; seats.Len() >= r.thresholds.OneHonest {
			return fmt.Errorf("%s refused: %w", names(r.view, r.seats, seats), err)
		}
	}
	return nil
}

func (r *roster) excuses(seats avid.Seats) string {
	var silent avid.Seats
	var parts []string
	for seat := range seats.Each() {
		if err := r.failures[seat].err; err == nil || fault.Unavailable.Is(err) {
			silent.Add(seat)
		} else {
			parts = append(parts, fmt.Sprintf("%s: %v", r.view.Name(r.seats[seat]), err))
		}
	}
	if silent.Len() > 0 {
		parts = append(parts, names(r.view, r.seats, silent)+" did not answer")
	}
	return strings.Join(parts, "; ")
}

// names lists the holders of some seats for a message.
func names(v *view, seats []sign.PublicKey, among avid.Seats) string {
	var list []string
	for seat := range among.Each() {
		list = append(list, v.Name(seats[seat]))
	}
	slices.Sort(list)
	return fault.List(list)
}

// target is one seat of a roster.
type target struct {
	route wire.Route
	seats []sign.PublicKey
	seat  int
}

func (t target) node() sign.PublicKey { return t.seats[t.seat] }

// final is an error from one verified reply that settles a whole gather.
type final struct{ error }

// gather calls the seats of the group that a hash falls into, until a quorum has
// answered. The calls still under way then go on, so that all seats get a record.
func gather[R any](ctx context.Context, n *Node, hash [32]byte, verb string, f func(context.Context, target) (R, error)) ([]R, error) {
	return gatherIn(ctx, n, groupOf(hash), verb, f)
}

func gatherIn[R any](ctx context.Context, n *Node, group func(*view) swarm.GroupID, verb string, f func(context.Context, target) (R, error)) (replies []R, err error) {
	type result struct {
		seat  int
		reply R
		err   error
	}
	ticker := time.NewTicker(tickTime)
	defer ticker.Stop()
	err = n.withRoster(group, func(r *roster) error {
		replies = nil
		var have, busy avid.Seats
		results := make(chan result, len(r.seats))
		for have.Len() < r.thresholds.Quorum {
			if err := r.check(ctx, verb, have); err != nil {
				return err
			}
			for seat := range r.callable(r.thresholds.All().Without(have).Without(busy)).Each() {
				busy.Add(seat)
				n.spawn(func() {
					reply, err := f(n.ctx, target{r.route, r.seats, seat})
					results <- result{seat, reply, err}
				})
			}
			select {
			case got := <-results:
				if settled, ok := errors.AsType[final](got.err); ok {
					return settled.error
				}
				busy.Remove(got.seat)
				if r.note(got.seat, got.err); got.err == nil {
					have.Add(got.seat)
					replies = append(replies, got.reply)
				}
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
		return nil
	})
	return replies, err
}
