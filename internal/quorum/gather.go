package quorum

import (
	"context"
	"errors"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Target is one seat of a Request.
type Target struct {
	Route wire.Route
	Seats []sign.PublicKey
	Seat  int
}

// Node returns the seat's holder.
func (t Target) Node() sign.PublicKey { return t.Seats[t.Seat] }

// Final is an error from one verified reply that settles a whole Gather.
type Final struct{ Err error }

func (f Final) Error() string { return f.Err.Error() }

// Gather calls the seats of a group until a quorum has answered. The calls still under
// way then go on, so that all seats get a record. The verb is that of Request.Check.
func Gather[R any](ctx context.Context, c *Client, where Where, verb string, call func(context.Context, Target) (R, error)) ([]R, error) {
	replies, _, err := GatherUntil(ctx, c, where, verb, call, AnyQuorum)
	return replies, err
}

// AnyQuorum makes GatherUntil end as Gather does.
func AnyQuorum[R any]([]R, avid.Thresholds) bool { return true }

// GatherUntil is Gather for a question that a quorum may leave open. It then gives the
// other seats the time of one call, or until the replies are enough. It returns the thresholds of
// the group that gave them.
func GatherUntil[R any](ctx context.Context, c *Client, where Where, verb string, call func(context.Context, Target) (R, error), enough func([]R, avid.Thresholds) bool) (replies []R, q avid.Thresholds, err error) {
	type result struct {
		seat  int
		reply R
		err   error
	}
	ticker := time.NewTicker(TickTime)
	defer ticker.Stop()
	err = c.Request(where, func(r *Request) error {
		replies, q = nil, r.Thresholds
		var have, busy avid.Seats
		results := make(chan result, len(r.Seats))
		for have.Len() < r.Thresholds.Quorum || have.Len() < len(r.Seats) && !enough(replies, q) && time.Since(r.progress) < CallTimeout {
			if err := r.Check(ctx, verb, have); err != nil {
				return err
			}
			for seat := range r.Callable(r.Thresholds.All().Without(have).Without(busy)).Each() {
				busy.Add(seat)
				c.Go(func(ctx context.Context) {
					reply, err := call(ctx, Target{r.Route, r.Seats, seat})
					results <- result{seat, reply, err}
				})
			}
			select {
			case got := <-results:
				if settled, ok := errors.AsType[Final](got.err); ok {
					return settled.Err
				}
				busy.Remove(got.seat)
				if r.Note(got.seat, got.err); got.err == nil {
					have.Add(got.seat)
					replies = append(replies, got.reply)
				}
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
		return nil
	})
	return replies, q, err
}
