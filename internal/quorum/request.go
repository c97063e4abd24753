package quorum

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// errReseated makes a request start again, with the group's new seats.
var errReseated = errors.New("the group has been reseated")

// ErrWaiting stands for a seat's reply that has no receipt yet.
var ErrWaiting = fault.Other.Errorf("it is waiting for its share or for votes")

// Request follows a request that needs a quorum of one seating of a group: whom to call
// now, and when to give up. It is for one goroutine.
type Request struct {
	Route      wire.Route
	Seats      []sign.PublicKey
	Thresholds avid.Thresholds
	// Bulk says that the request carries shares, so that moving bytes are progress.
	Bulk bool

	client   *Client
	epoch    *swarm.Descriptor
	progress time.Time // when a call last succeeded
	headway  headway
	viableAt time.Time // when bytes last moved, with enough seats there
	failing  avid.Seats
	failures []failure // by seat
}

type failure struct {
	err     error
	wait    time.Duration
	retryAt time.Time
}

// Where picks a request's group, afresh in each epoch.
type Where func(*swarm.Descriptor) (swarm.GroupID, error)

// ErrRetired ends a request to a group whose generation has been retired.
var ErrRetired = fault.NotFound.Errorf("nothing is stored for that number of seats any more")

// Home picks the group that keeps a writer's seals and heads. It moves as the swarm grows.
func Home(writer sign.PublicKey) Where {
	return func(d *swarm.Descriptor) (swarm.GroupID, error) { return d.Home(writer), nil }
}

// Holding picks a stripe's group.
func Holding(header *kzgfree.Header) Where {
	return func(d *swarm.Descriptor) (swarm.GroupID, error) {
		if g, ok := d.GroupOf(header); ok {
			return g, nil
		}
		return 0, ErrRetired
	}
}

// Group picks one group.
func Group(g swarm.GroupID) Where {
	return func(d *swarm.Descriptor) (swarm.GroupID, error) {
		if d.Retired(g) {
			return 0, ErrRetired
		}
		return g, nil
	}
}

// Request runs a request against a group, and again whenever that is reseated.
func (c *Client) Request(where Where, run func(*Request) error) error {
	for {
		d, err := c.Formed()
		if err != nil {
			return err
		}
		g, err := where(d)
		if err != nil {
			return err
		}
		group := d.Group(g)
		err = run(&Request{
			client: c, epoch: d, Route: wire.Route{Group: g, View: group.View}, Seats: group.Seats,
			Thresholds: avid.ThresholdsOf(len(group.Seats)), progress: time.Now(), headway: newHeadway(),
			failures: make([]failure, len(group.Seats)),
		})
		if !errors.Is(err, errReseated) {
			return err
		}
	}
}

// Unpromising returns the seats that are lagging, or whose last call has failed.
func (r *Request) Unpromising() avid.Seats {
	return r.client.Peers.Where(r.Seats, func(p Peer) bool { return p.Lagging }).With(r.failing)
}

// shunned returns the seats to do without: none if the others are too few or stall.
func (r *Request) shunned() avid.Seats {
	shunned := r.Unpromising()
	if shunned.Len() > r.Thresholds.Faults || time.Since(r.progress) >= StallTime {
		return avid.Seats{}
	}
	return shunned
}

// Callable returns those of the wanted seats to call now.
func (r *Request) Callable(wanted avid.Seats) avid.Seats {
	wanted = wanted.Without(r.shunned())
	for seat := range r.failing.Each() {
		if time.Now().Before(r.failures[seat].retryAt) {
			wanted.Remove(seat)
		}
	}
	return wanted
}

// Note files the outcome of a call.
func (r *Request) Note(seat int, err error) {
	f := &r.failures[seat]
	if f.err = err; err == nil {
		r.failing.Remove(seat)
		r.progress = time.Now()
		return
	}
	r.failing.Add(seat)
	f.wait = wake.Doubled(f.wait, MinRetry, MaxRetry)
	f.retryAt = time.Now().Add(f.wait)
}

// Check returns an error if the request should end. have is the seats that have
// done their part, which the verb names, as in "stored on".
func (r *Request) Check(ctx context.Context, verb string, have avid.Seats) error {
	c := r.client
	if err := ctx.Err(); err != nil {
		return err
	}
	if c.tasks.Context().Err() != nil {
		return fault.Unavailable.Errorf("the node is shutting down")
	}
	if c.Members.Current().Group(r.Route.Group).View != r.Route.View {
		return errReseated
	}
	if err := r.refusal(); err != nil {
		return err
	}
	rest := r.Thresholds.All().Without(have)
	if r.Bulk {
		r.headway.update(c.line, r.Seats, rest)
	}
	if time.Since(r.progress) < StallTime {
		return nil
	}
	c.probeQuiet(r.Seats, rest)
	moving := c.movingAmong(r.Seats, rest, CallTimeout)
	gone := r.refusing(moving).With(c.Peers.Where(r.Seats, quietFor(CallTimeout)).Without(moving)).Without(have)
	viable := gone.Len() <= r.Thresholds.Faults
	if viable && moving.Len() > 0 {
		r.viableAt = time.Now()
	}
	if sinceLast(r.progress, r.headway.at) < LongPatience && (viable || sinceLast(r.progress, r.viableAt) < Patience) {
		return nil
	}
	if gone.Len() <= r.Thresholds.Faults {
		gone = rest
	}
	return fault.Unavailable.Errorf("%s %d of the %d seats needed; %s (%s)", verb, have.Len(), r.Thresholds.Quorum, r.excuses(gone), r.client.Advice(r.Seats))
}

// Queued notes that the request is waiting for its Turn, which is no fault of the seats.
func (r *Request) Queued() { r.headway.at, r.headway.bytes = time.Now(), 0 }

func sinceLast(a, b time.Time) time.Duration { return min(time.Since(a), time.Since(b)) }

// refusing returns the failing seats, without two kinds. Those that only ran out of time
// are overloaded, and not gone while they answer pings. And those that were out of reach
// are back if the next call has been moving bytes for a while.
func (r *Request) refusing(moving avid.Seats) (seats avid.Seats) {
	for seat := range r.failing.Each() {
		f := r.failures[seat]
		slow := errors.Is(f.err, ErrWaiting) || errors.Is(f.err, ErrTimeout)
		back := fault.Unavailable.Is(f.err) && moving.Has(seat) && time.Since(f.retryAt) > StallTime
		if !slow && !back {
			seats.Add(seat)
		}
	}
	return seats
}

// refusal returns a lasting refusal that more seats give than can be lying.
func (r *Request) refusal() error {
	byKind := map[fault.Kind]avid.Seats{}
	for seat := range r.failing.Each() {
		err := r.failures[seat].err
		kind := fault.KindOf(err)
		if kind == fault.Unavailable || kind == fault.Stale || kind == fault.Other {
			continue
		}
		seats := byKind[kind]
		seats.Add(seat)
		if byKind[kind] = seats; seats.Len() >= r.Thresholds.OneHonest {
			return fmt.Errorf("%s refused: %w", Names(r.epoch, r.Seats, seats), err)
		}
	}
	return nil
}

func (r *Request) excuses(seats avid.Seats) string {
	var silent avid.Seats
	var parts []string
	for seat := range seats.Each() {
		if err := r.failures[seat].err; err == nil || fault.Unavailable.Is(err) {
			silent.Add(seat)
		} else {
			parts = append(parts, fmt.Sprintf("%s: %v", r.epoch.Name(r.Seats[seat]), err))
		}
	}
	if silent.Len() > 0 {
		parts = append(parts, Names(r.epoch, r.Seats, silent)+" did not answer")
	}
	return strings.Join(parts, "; ")
}
