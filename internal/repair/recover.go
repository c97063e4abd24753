package repair

import (
	"context"
	"errors"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var (
	errNotRecovered = fault.Unavailable.Errorf("too few seats can supply its elements")
	// errCannotBeHad is errNotRecovered although enough seats have answered. Waiting will not
	// bring that share, so the seat counts as health.Stuck and holds up no move.
	errCannotBeHad = fault.Unavailable.Errorf("too few seats have its elements")
)

// recoverer runs avid.Recovery, within the node's memory and its rebuild_rate.
type recoverer struct {
	*shared
	memory   *semaphore.Weighted
	throttle *rate.Limiter
	queue    task.Lock // held to spend, so that stripes pass the throttle one by one
}

func newRecoverer(s *shared) *recoverer {
	return &recoverer{shared: s, memory: semaphore.NewWeighted(healBytes), throttle: newThrottle(s.Settings.RebuildRate), queue: task.NewLock()}
}

// newThrottle returns a limiter for spend. A rate of 0 is no limit.
func newThrottle(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(bytesPerSecond, 1<<20)))
}

func spend(ctx context.Context, throttle *rate.Limiter, bytes int) error {
	for ; bytes > 0 && throttle.Limit() != rate.Inf; bytes -= throttle.Burst() {
		if err := throttle.WaitN(ctx, min(bytes, throttle.Burst())); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// admit waits until a stripe's recovery may begin, and returns what ends it.
func (r *recoverer) admit(ctx context.Context, header *kzgfree.Header) (release func(), _ error) {
	moved, memory := header.ShareSize(), 2*header.ShareSize()
	if !header.HasColumns() { // at worst, the whole stripe
		moved, memory = header.Length(), 3*header.Length()
	}
	if err := r.Store.CheckRoom(int64(header.ShareSize())); err != nil {
		return nil, err
	}
	if err := r.queue.LockWithin(ctx); err != nil {
		return nil, err
	}
	defer r.queue.Unlock()
	if err := spend(ctx, r.throttle, moved); err != nil {
		return nil, err
	}
	weight := int64(min(memory, healBytes))
	if err := r.memory.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	return func() { r.memory.Release(weight) }, nil
}

// recover gets what the node lacks of a stripe. If the seats cannot supply that, it asks their
// former holders too: a disk that may have the last copy stays useful.
func (r *recoverer) recover(ctx context.Context, a *seat.Assignment, cid kzgfree.CID) (rebuilt bool, _ error) {
	holding, err := r.Store.Holding(a.Group, cid)
	if err != nil || !lacks(holding) {
		return false, err
	}
	release, err := r.admit(ctx, holding.Header)
	if err != nil {
		return false, err
	}
	defer release()
	holding, failed, err := r.attempt(ctx, a, holding, a.Seats)
	if (errors.Is(err, errNotRecovered) || errors.Is(err, errCannotBeHad)) && ctx.Err() == nil {
		failed.Add(a.Seat)
		if seats, replaced := r.Client.WithFormerHolders(ctx, a.Group, a.Seats, failed); replaced.Len() > 0 {
			var second error
			// Any node can claim to be a former holder, so its silence proves nothing.
			if holding, _, second = r.attempt(ctx, a, holding, seats); !fault.Unavailable.Is(second) {
				err = second
			}
		}
	}
	return err == nil && holding.Whole(), err
}

func lacks(h avid.Holding) bool { return h.Header != nil && !h.Whole() && !h.Invalid }

// attempt runs one avid.Recovery against some nodes, and stores whatever it yields.
func (r *recoverer) attempt(ctx context.Context, a *seat.Assignment, holding avid.Holding, seats []sign.PublicKey) (_ avid.Holding, failed avid.Seats, _ error) {
	header, cid := holding.Header, holding.Header.CID()
	f := &quorum.Fetch{
		Client: r.Client, Method: method.Recover, Seats: seats, CID: cid, Header: header, Background: true,
		Grace: max(recoveryGrace, r.Client.Peers.FetchGrace(header.LineSize())),
	}
	defer f.Release()
	recovery := avid.NewRecovery(holding, a.Seat, seats[a.Seat] != r.Client.Self(), r.Client.Order(seats, int(cid[31])))
	f.Gained = func() bool { lines, _ := recovery.Result(); return len(lines) > 0 }
	failed = f.Run(ctx, recovery)
	lines, fraud := recovery.Result()
	if fraud != nil {
		return holding, failed, r.Seat.Shares.Invalidate(a.Group, cid, fraud)
	}
	var err error
	if len(lines) > 0 {
		err = r.Seat.Shares.Restore(a.Place, cid, lines)
	}
	if err == nil {
		holding, err = r.Store.Holding(a.Group, cid)
	}
	switch silent := f.Silent(); {
	case err != nil || !lacks(holding):
		return holding, failed, err
	case silent.Len() > a.Thresholds().Faults || silent.Has(a.Seat) && r.awaits(ctx, seats[a.Seat]) || ctx.Err() != nil:
		return holding, failed, errNotRecovered
	}
	return holding, failed, errCannotBeHad
}

// awaits reports whether a learner waits for a silent holder. It does not for one that is to lose
// the seat anyway, or one stripe would keep all others of its group from getting their margin back.
// That node stays a member, and keeps each share until its successor has it.
func (r *recoverer) awaits(ctx context.Context, holder sign.PublicKey) bool {
	d := r.Client.Members.Current()
	member, _ := d.Member(holder)
	return !member.Leaving && !r.Client.Survey(ctx).GivenUp(d, holder)
}
