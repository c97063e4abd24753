package writer

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Limits holds the intervals that the simulator shrinks. None affects safety.
type Limits struct {
	// MergeDelay is how long tombstones wait for neighbors, unless there are MergeAfter new ones.
	MergeDelay time.Duration
	MergeAfter int64
	// SearchInterval is how often the seats are searched for lost uploads with no cause to.
	SearchInterval time.Duration
}

// DefaultLimits are those of a daemon.
var DefaultLimits = Limits{MergeDelay: 10 * time.Second, MergeAfter: 256, SearchInterval: 7 * 24 * time.Hour}

// A pass reads all of the writer's tombstones, so the next waits this many times as long as it took.
const restAfterMerge = 4

var errNoRuns = fault.Conflict.Errorf("lost uploads are found, and the records of removed pins merged, from format level %d on: run `avidp2p swarm upgrade` on the admin's node", rules.RunLevel)

// tidier keeps what the writer has left at the seats in proportion to its pins. It merges
// tombstones into runs, and finds the uploads that a lost disk has left unsealed.
type tidier struct {
	pins      *pins
	abandoned *abandoned
	disk      Disk
	limits    Limits
	log       *slog.Logger
	// unpins counts those since the last merge began. unpinned is sent at the first of them, and
	// crowded once there are many.
	unpins            atomic.Int64
	unpinned, crowded wake.Signal
	// suspect is sent when the disk may have lost notes of uploads.
	suspect            wake.Signal
	merging, searching task.Lock
}

func newTidier(o Options, p *pins) *tidier {
	t := &tidier{
		pins: p, disk: o.Disk, limits: o.Limits, log: o.Log,
		unpinned: wake.New(), crowded: wake.New(), suspect: wake.New(), merging: task.NewLock(), searching: task.NewLock(),
	}
	if t.limits == (Limits{}) {
		t.limits = DefaultLimits
	}
	return t
}

func (t *tidier) start(abandoned *abandoned) {
	t.abandoned = abandoned
	if notes, _ := t.disk.History().Notes(t.pins.writer); notes.Number > 0 { // the last run may have ended before its merge
		t.unpinned.Send()
	}
	abandoned.tasks.Go(t.mergeLoop)
	abandoned.tasks.Go(t.searchLoop)
}

func (t *tidier) uponUnpin(unpin rules.Tombstone) {
	if body := unpin.Body(); body.Grant.Number != 0 && !body.IsRun() {
		if t.unpinned.Send(); t.unpins.Add(1) >= t.limits.MergeAfter {
			t.crowded.Send()
		}
	}
}

func (t *tidier) tidy(ctx context.Context) (Strays, error) {
	if err := t.checkSeats(ctx); err != nil {
		return Strays{}, err
	}
	found, err := t.search(ctx)
	_, mergeErr := t.merge(ctx)
	return found, errors.Join(err, mergeErr)
}

// checkSeats spares the wait for a request that cannot succeed.
func (t *tidier) checkSeats(ctx context.Context) error {
	d, err := t.pins.client.Formed()
	if err != nil {
		return err
	} else if d.Level() < rules.RunLevel {
		return errNoRuns
	}
	up := t.pins.client.Survey(ctx)
	answering := slices.DeleteFunc(slices.Clone(d.Group(d.Home(t.pins.writer)).Seats), func(node sign.PublicKey) bool { _, ok := up[node]; return !ok })
	if len(answering) < d.Active().Thresholds().Quorum {
		return fault.Unavailable.Errorf("too few of the seats that keep this writer's records answer (see avidp2p status)")
	}
	return nil
}

func (t *tidier) merge(ctx context.Context) (complete bool, _ error) {
	if err := t.merging.LockWithin(ctx); err != nil {
		return false, err
	}
	defer t.merging.Unlock()
	t.unpins.Store(0)
	return t.pins.merge(ctx)
}

func (t *tidier) mergeLoop(ctx context.Context) {
	for retry := wake.Forever; t.unpinned.Wait(ctx, retry) && t.crowded.Wait(ctx, t.limits.MergeDelay); {
		start := time.Now()
		complete, err := t.merge(ctx)
		if err != nil {
			t.log.Debug("the tombstones are not merged yet", "error", err)
		}
		if complete {
			retry = wake.Forever
		} else {
			retry = t.backoff(retry)
		}
		wake.Sleep(ctx, min(restAfterMerge*time.Since(start), t.limits.SearchInterval))
	}
}

func (t *tidier) backoff(wait time.Duration) time.Duration {
	if wait == wake.Forever {
		wait = 0
	}
	return wake.Doubled(wait, t.limits.MergeDelay/4, t.limits.SearchInterval)
}

// otherMachines returns the members that have the writer's key.
func (t *tidier) otherMachines() (nodes []sign.PublicKey) {
	for _, m := range t.pins.client.Members.Current().Members() {
		if m.Writer == t.pins.writer && m.Node != t.pins.client.Self() {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// search notes on the disk when the next is due, so that a restart does not bring one on, and
// the loss of the disk does.
func (t *tidier) search(ctx context.Context) (Strays, error) {
	if err := t.searching.LockWithin(ctx); err != nil {
		return Strays{}, err
	}
	defer t.searching.Unlock()
	machines := t.otherMachines()
	found, err := findStrays(ctx, t.pins, t.abandoned)
	if found.Unpinned > 0 {
		t.log.Info("unpinned unfinished uploads that no disk had a note of", "uploads", found.Unpinned)
	}
	if err != nil {
		return found, err
	}
	due := t.pins.now().Add(t.limits.SearchInterval)
	if !found.due.IsZero() && found.due.Before(due) {
		due = found.due
	}
	_ = t.disk.History().NoteSearch(t.pins.writer, due.Unix()+1, machines).Wait() // or the next comes early
	return found, nil
}

// untilSearch returns how long the next search can wait. It cannot once one of the writer's other
// machines has left the swarm.
func (t *tidier) untilSearch() time.Duration {
	d := t.pins.client.Members.Current()
	notes, err := t.disk.History().Notes(t.pins.writer)
	if _, member := d.Member(t.pins.client.Self()); err != nil || d.Forming() || d.Level() < rules.RunLevel || !member && !d.Public() {
		return t.limits.SearchInterval
	}
	machines := t.otherMachines()
	wait := time.Unix(notes.SearchDue, 0).Sub(t.pins.now())
	if wait > 2*t.limits.SearchInterval || slices.ContainsFunc(notes.Elsewhere, func(node sign.PublicKey) bool { return !slices.Contains(machines, node) }) {
		return 0
	}
	if wait > 0 && len(machines) > len(notes.Elsewhere) {
		t.disk.History().NoteSearch(t.pins.writer, notes.SearchDue, machines)
	}
	return wait
}

func (t *tidier) searchLoop(ctx context.Context) {
	// pause comes before each attempt, and grows while they fail. During the first, what was on
	// its way to the seats when the disk was lost arrives.
	for pause, suspect := t.backoff(0), false; ctx.Err() == nil; {
		changed, wait := t.pins.client.Members.Changed(), t.untilSearch()
		due := suspect || wait <= 0
		if due {
			wait = pause
		}
		timer := time.NewTimer(wait)
		select {
		case <-t.suspect:
			pause, suspect, due = t.backoff(0), true, false
		case <-changed:
			pause, due = t.backoff(0), false
		case <-ctx.Done():
			due = false
		case <-timer.C:
		}
		if timer.Stop(); !due {
			continue
		}
		_, err := t.tidy(ctx)
		if suspect = suspect && err != nil && !errors.Is(err, errNoRuns); suspect || t.untilSearch() <= 0 {
			t.log.Debug("the search for lost uploads is not complete", "error", err)
			pause = t.backoff(pause)
		} else {
			pause = t.backoff(0)
		}
	}
}
