package catalog

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// start tries until the catalog is loaded or never will be, and reports which.
func (c *Catalog) start() bool {
	tried := sync.OnceFunc(func() { close(c.tried) })
	defer tried()
	for pause := c.tuning.retryAfter; c.ctx.Err() == nil; pause = min(2*pause, maxRetryPause) {
		err := c.load()
		if c.report(err) {
			return true
		}
		tried()
		c.awaitRetry(err, pause)
	}
	return false
}

// report makes the outcome of a load known, and returns whether service starts.
func (c *Catalog) report(err error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return false
	}
	if isUnreadable(err) {
		err = fault.Invalid.Errorf("%w; `avidp2p s3 recover` brings back the versions that are locked", err)
		c.opts.Log.Error("the S3 endpoint cannot serve", "error", err)
	} else if err != nil {
		// A swarm that is still forming is no news; anything else is, once.
		reason := fault.Unavailable.Errorf("the catalog is not loaded yet: %w", err)
		if !fault.Unavailable.Is(err) && reason.Error() != c.err.Error() {
			c.opts.Log.Warn("cannot load the S3 catalog; still trying", "error", err)
		}
		err = reason
	}
	c.err = err
	return err == nil
}

// load claims the head only once, however often it fails, so that two gateways
// never fight over it.
func (c *Catalog) load() (err error) {
	if c.head == nil {
		term, err := c.opts.Store.Claim(c.ctx, Space)
		if err != nil {
			return err
		}
		c.head = &head{ctx: c.ctx, term: term, turn: make(turn, 1), replaced: func() { c.stop(ErrReplaced) }}
		c.inherited, c.hasInherited = term.Head()
	}
	if !c.hasInherited {
		if c.inherited, err = c.create(); err != nil {
			return errors.Join(c.head.confirm(), err)
		}
		c.hasInherited = true
	}
	// The value may be one whose commit was cut short. Nothing may be served from
	// it, or unpinned for it, while a later term could go back behind it.
	if err := c.head.commit(c.inherited); err != nil {
		return err
	}
	l := &loader{Catalog: c, saved: c.local.openSavedLog(), records: map[uint64]*fetched{}}
	defer l.saved.close()
	s, err := l.read(c.inherited)
	if err != nil {
		return err
	}
	c.local.noteServing()
	c.local.pruneTables(s.runs)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.state = s
	c.ref(runBlobs(s.runs)...)
	for _, record := range s.log {
		c.ref(record.pack)
	}
	c.unref(c.begun...)
	c.resumeUpkeep(l.saved.note)
	c.logFull.Send()
	return nil
}

// create stores the first record of an empty catalog. It refuses if there has
// been one before, whose every pin the first sweep would otherwise remove.
func (c *Catalog) create() (kzgfree.CID, error) {
	var earlier bool
	err := c.eachPin(c.ctx, func(pin stripe.Pin) { earlier = earlier || pin.Name != startPin })
	if err != nil {
		return kzgfree.CID{}, err
	}
	if earlier {
		return kzgfree.CID{}, fault.Invalid.Errorf("the swarm has S3 data of this writer but no head for it: bring back the nodes that are down (see avidp2p status), then restart this gateway")
	}
	if c.local.hasServedBefore() {
		return kzgfree.CID{}, fault.Invalid.Errorf("the swarm has forgotten the buckets that this gateway has served: if disks were lost, "+
			"run `avidp2p salvage` on them and restart this gateway; to start without buckets, delete %s", c.local.servedFile())
	}
	return c.writeFirst(nil)
}

func (c *Catalog) writeFirst(requests []*request) (kzgfree.CID, error) {
	b := newBatch(state{index: newIndex(nil), first: 1})
	b.fill(requests, c.tuning.batchBytes)
	err := c.writeRecord(b, startPin)
	if err == nil {
		c.begun = append(c.begun, b.pack)
	}
	return b.pack.Root, err
}

// loader builds a state from the swarm.
type loader struct {
	*Catalog
	saved savedLog

	recordsMu sync.Mutex
	records   map[uint64]*fetched
}

type fetched struct {
	record
	stripe place
}

func (l *loader) read(head kzgfree.CID) (state, error) {
	last, err := l.fetch(l.ctx, head)
	if err == nil {
		err = l.fetchLog(last)
	}
	if err != nil {
		return state{}, err
	}
	s := state{index: newIndex(nil), first: last.First, census: census{}}
	var latest *checkpoint
	for seq := last.First; seq <= last.Seq; seq++ {
		if l.records[seq] == nil {
			return state{}, unreadable(head, fmt.Errorf("nothing links to record %d", seq))
		}
		if r := l.records[seq]; r.Checkpoint != nil && r.First == last.First {
			latest = r.Checkpoint
		}
	}
	if last.First > 1 {
		if latest == nil {
			return state{}, unreadable(head, errors.New("the log names no checkpoint"))
		}
		// What has been fetched stays for the next attempt.
		var wanted []*run
		for _, p := range latest.Runs {
			wanted = append(wanted, &run{blob: &blob{place: p}})
		}
		defer l.local.pruneTables(wanted)
		for _, p := range latest.Runs {
			r, err := l.local.openRun(l.ctx, p, s.runs)
			if err != nil {
				return state{}, err
			}
			s.runs, s.live = append(s.runs, r), s.live+r.Live
			for generation, bytes := range r.Census {
				s.census[generation] += bytes
			}
		}
	}
	for seq := last.First; seq <= last.Seq; seq++ {
		r := l.records[seq]
		pack := &blob{place: r.stripe}
		pack.Generation = int(r.Generation)
		changes, err := r.decode(pack)
		if err != nil {
			return state{}, unreadable(pack.Root, err)
		}
		uses := tally{}
		for _, ch := range changes {
			old, err := s.apply(ch)
			if err != nil {
				return state{}, err
			}
			uses.count(ch.entry, 1)
			uses.count(old, -1)
		}
		s.log, s.live = append(s.log, logged{pack, changes, uses, r.record}), s.live+s.add(uses)
		s.census = s.census.with(uses)
	}
	return s, nil
}

// fetchLog follows every link as soon as it is known.
func (l *loader) fetchLog(last *fetched) error {
	group, ctx := errgroup.WithContext(l.ctx)
	slots := make(turn, parallelCalls)
	var follow func(r *fetched)
	follow = func(r *fetched) {
		l.recordsMu.Lock()
		defer l.recordsMu.Unlock()
		l.records[r.Seq] = r
		for i, seq := range linked(r.Seq, r.First) {
			if _, asked := l.records[seq]; asked || seq < last.First {
				continue
			}
			l.records[seq] = nil
			group.Go(func() error {
				return slots.run(ctx, func(ctx context.Context) error {
					earlier, err := l.fetch(ctx, r.Links[i])
					if err != nil {
						return err
					}
					if earlier.Seq != seq {
						return unreadable(r.Links[i], fmt.Errorf("it is record %d, not %d", earlier.Seq, seq))
					}
					follow(earlier)
					return nil
				})
			})
		}
	}
	follow(last)
	return group.Wait()
}

func (l *loader) fetch(ctx context.Context, cid kzgfree.CID) (*fetched, error) {
	if found := l.saved.find(cid); found != nil {
		return found, nil
	}
	header, err := l.opts.Store.Header(ctx, cid)
	if err != nil {
		return nil, err
	}
	payload, err := l.opts.Store.Read(ctx, header, 0, header.Length())
	if err != nil {
		return nil, err
	}
	defer payload.Release()
	r, salt, err := l.keys.openRecord(payload.B)
	if err != nil {
		return nil, unreadable(cid, err)
	}
	return &fetched{r, place{Pin: r.Pin, Root: cid, Size: int64(header.Length()), Salt: salt, Pack: true}}, nil
}
