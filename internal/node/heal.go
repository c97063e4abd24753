package node

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A stripe is reported as unrecoverable after this many attempts in a row.
const attemptsBeforeReport = 3

// healer recovers the shares that the store lists as missing. That list is on
// disk, so a rebuild goes on where a crash stopped it.
type healer struct {
	wake, owing wake.Signal
	passing     sync.Mutex // held for a pass
	memory      *semaphore.Weighted
	throttle    *rate.Limiter
	queue       sync.Mutex // held to spend, so that stripes pass the throttle one by one
	rebuilt     atomic.Int64

	mu       sync.Mutex
	failures map[kzgfree.CID]setback
}

type setback struct {
	attempts int
	wait     time.Duration
	retryAt  time.Time
	// awaited is when the healer first left the share to a writer that is sending it.
	awaited time.Time
}

func newHealer(bytesPerSecond int64) *healer {
	return &healer{
		wake: wake.New(), owing: wake.New(), memory: semaphore.NewWeighted(healBytes),
		throttle: newThrottle(bytesPerSecond), failures: map[kzgfree.CID]setback{},
	}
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

// admit waits until a recovery may move so many bytes, and takes its memory.
func (h *healer) admit(ctx context.Context, bytes int, memory int64) error {
	h.queue.Lock()
	defer h.queue.Unlock()
	if err := spend(ctx, h.throttle, bytes); err != nil {
		return err
	}
	return h.memory.Acquire(ctx, memory)
}

// retryAll ends every backoff, since a peer has come back.
func (h *healer) retryAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for cid, s := range h.failures {
		h.failures[cid] = setback{attempts: s.attempts, awaited: s.awaited}
	}
	h.wake.Send()
	h.owing.Send()
}

func (h *healer) due(cid kzgfree.CID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Now().After(h.failures[cid].retryAt)
}

// await reports whether to go on waiting for a writer, who could send for ever.
func (h *healer) await(cid kzgfree.CID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	s, known := h.failures[cid]
	if s.awaited.IsZero() && (known || len(h.failures) < maxFailures) {
		s.awaited = time.Now()
		h.failures[cid] = s
	}
	return time.Since(s.awaited) < patience
}

// note files an attempt, and returns how many in a row have failed.
func (h *healer) note(cid kzgfree.CID, succeeded bool) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	s, known := h.failures[cid]
	if succeeded || !known && len(h.failures) >= maxFailures {
		delete(h.failures, cid)
		return 0
	}
	s.wait = doubled(s.wait, healDelay, maxBackoff)
	h.failures[cid] = setback{s.attempts + 1, s.wait, time.Now().Add(s.wait), s.awaited}
	return s.attempts + 1
}

// forgetAllBut drops the setbacks of stripes that are no longer missing.
func (h *healer) forgetAllBut(missing map[kzgfree.CID]bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.failures, func(cid kzgfree.CID, _ setback) bool { return !missing[cid] })
}

func (h *healer) unrecoverable() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	cids := []string{}
	for cid, s := range h.failures {
		if s.attempts >= attemptsBeforeReport && len(cids) < maxFailuresShown {
			cids = append(cids, cid.String())
		}
	}
	slices.Sort(cids)
	return cids
}

func (n *Node) healLoop() {
	var wait time.Duration
	var reported time.Time
	for n.healer.wake.Wait(n.ctx, wait) && wake.Sleep(n.ctx, healDelay) {
		before := n.store.Totals()
		if before.Missing > 0 && time.Since(reported) > rebuildReportGap {
			reported = time.Now()
			n.log.Info("rebuilding: fetching shares that this node lacks (see avidp2p status)", "missing", before.Missing, "held", before.Stripes)
		}
		n.heal(n.ctx)
		n.finish(n.ctx)
		switch after := n.store.Totals(); {
		case after.Missing+after.Unfinished == 0:
			wait = wake.Forever
		case after.Stripes > before.Stripes || wait == wake.Forever:
			wait = 0
		case n.store.Room() == 0 || after.Missing <= maxFailures: // a pass costs little
			wait = doubled(wait, healDelay, maxPoll)
		default:
			wait = doubled(wait, minBackoff, maxBackoff)
		}
	}
}

// heal makes one attempt at each missing share that is due.
func (n *Node) heal(ctx context.Context) {
	h, v := n.healer, n.current()
	h.passing.Lock()
	defer h.passing.Unlock()
	var workers sync.WaitGroup
	var full atomic.Bool
	var mu sync.Mutex
	left := map[kzgfree.CID]bool{}
	slots := make(chan struct{}, healParallel)
	for p, cid := range n.missing(v) {
		if full.Load() || ctx.Err() != nil {
			break
		}
		slots <- struct{}{}
		workers.Go(func() {
			defer func() { <-slots }()
			err := n.recoverIfDue(ctx, p, cid)
			if fault.NoSpace.Is(err) {
				full.Store(true)
			}
			mu.Lock()
			defer mu.Unlock()
			if err != nil && len(left) < 2*maxFailures {
				left[cid] = true
			}
		})
	}
	workers.Wait()
	h.forgetAllBut(left)
	n.filledGroups(v)
}

// missing yields each stripe that the node wants and lacks: those voted ready,
// from the disk, then those for which it has only seen a valid S.
func (n *Node) missing(v *view) iter.Seq2[*place, kzgfree.CID] {
	return func(yield func(*place, kzgfree.CID) bool) {
		for _, p := range v.places {
			if n.store.Totals().Missing == 0 {
				break
			}
			for page := range pages(n, func(after *kzgfree.CID) ([]kzgfree.CID, error) { return n.store.Missing(p.Group, after, wire.MaxBatch) }) {
				for _, cid := range page {
					if !yield(p, cid) {
						return
					}
				}
			}
		}
		for _, e := range n.table.lingering() {
			wanted := false
			n.step(e, func() { wanted = e.seat.WantsShare() && !e.seat.Votes().Has(avid.VoteReady) })
			if p := v.places[e.place.Group]; wanted && p != nil && !yield(p, e.id.CID) {
				return
			}
		}
	}
}

// pages yields a listing of the store, page by page.
func pages[T any](n *Node, list func(after *T) ([]T, error)) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		for after := (*T)(nil); ; {
			page, err := list(after)
			if n.warn("could not read the database", err); len(page) == 0 {
				return
			}
			after = new(page[len(page)-1])
			if !yield(page) || len(page) < wire.MaxBatch {
				return
			}
		}
	}
}

var errNotRecovered = fault.Unavailable.Errorf("too few seats can supply its elements")

func (n *Node) recoverIfDue(ctx context.Context, p *place, cid kzgfree.CID) error {
	away := n.peers.where(p.group.Seats, health.doubtful)
	if !n.healer.due(cid) || n.table.receive(cid, 0) > 0 && n.healer.await(cid) || len(p.group.Seats)-away.Len() < p.thresholds().OneHonest {
		return errNotRecovered
	}
	err := n.recover(ctx, p, cid)
	if ctx.Err() == nil && !fault.NoSpace.Is(err) && n.healer.note(cid, err == nil) == attemptsBeforeReport {
		n.log.Warn("a share cannot be recovered yet; the node keeps trying", "cid", cid, "error", err)
	}
	return err
}

// recover runs one avid.Recovery, and stores whatever it yields.
func (n *Node) recover(ctx context.Context, p *place, cid kzgfree.CID) error {
	holding, err := n.store.Holding(p.Group, cid)
	if err != nil || holding.Header == nil || holding.Whole() || holding.Invalid {
		return err
	}
	header := holding.Header
	moved, memory := header.ShareSize(), 2*header.ShareSize()
	if !header.HasColumns() { // at worst, the whole stripe
		moved, memory = header.Length(), 3*header.Length()
	}
	if err := n.store.CheckRoom(int64(header.ShareSize())); err != nil {
		return err
	}
	weight := int64(min(memory, healBytes))
	if err := n.healer.admit(ctx, moved, weight); err != nil {
		return err
	}
	defer n.healer.memory.Release(weight)

	seats := p.group.Seats
	f := &fetch{node: n, method: recoverMethod, seats: seats, cid: cid, header: header, grace: max(recoveryGrace, n.peers.fetchGrace(header.LineSize()))}
	defer f.release()
	recovery := avid.NewRecovery(holding, p.Seat, !p.holder, n.order(seats, int(cid[31])))
	f.gained = func() bool { lines, _ := recovery.Result(); return len(lines) > 0 }
	f.run(ctx, recovery)
	lines, fraud := recovery.Result()
	if fraud != nil {
		return n.invalidate(p.Group, cid, fraud)
	}
	if err := n.store.Restore(p.Place, cid, lines).Wait(); err != nil {
		return err
	}
	n.stripeChanged(cid)
	if holding, err = n.store.Holding(p.Group, cid); err != nil || holding.Header == nil {
		return err
	}
	if !holding.Whole() {
		return errNotRecovered
	}
	n.healer.rebuilt.Add(1)
	return nil
}
