package catalog

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/tidwall/btree"
	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// start tries until the catalog is loaded or never will be, and reports which.
func (c *Catalog) start() bool {
	tried := sync.OnceFunc(func() { close(c.tried) })
	defer tried()
	for pause := c.tuning.retryAfter; c.ctx.Err() == nil; pause = min(2*pause, maxRetryPause) {
		err := c.load()
		if fault.Invalid.Is(err) || fault.Malformed.Is(err) {
			c.stop(fault.Invalid.Errorf("%w", err))
		}
		if c.report(err) {
			return true
		}
		tried()
		wake.Sleep(c.ctx, pause)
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
	if err != nil {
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
	if c.code, err = encoding.Choose(c.opts.Class, c.opts.Store.Seats(), c.opts.Gamma); err != nil {
		return err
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
	l := &loader{Catalog: c, known: map[avid.PinID]*blob{}, records: map[uint64]*fetched{}}
	s, err := l.read(c.inherited)
	if err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.state = s
	c.ref(runBlobs(s.runs)...)
	for _, record := range s.log {
		c.ref(record.pack)
	}
	for entry := range (View{s.tree}).From("") {
		c.account(entry, 1)
	}
	for pin, b := range l.known {
		if b.refs > 0 {
			c.blobs[pin] = b
		}
	}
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
	b := newBatch(state{tree: new(btree.Map[string, *Entry]), first: 1})
	err = c.writeRecord(b, startPin)
	return b.pack.Root, err
}

// loader builds a state from the swarm.
type loader struct {
	*Catalog
	known map[avid.PinID]*blob

	recordsMu sync.Mutex
	records   map[uint64]*fetched
}

type fetched struct {
	record
	stripe place
}

func (l *loader) intern(p place) *blob {
	if l.known[p.Pin] == nil {
		l.known[p.Pin] = &blob{place: p}
	}
	return l.known[p.Pin]
}

func (l *loader) read(head kzgfree.CID) (state, error) {
	last, err := l.fetch(l.ctx, head)
	if err == nil {
		err = l.fetchLog(last)
	}
	if err != nil {
		return state{}, err
	}
	s := state{tree: new(btree.Map[string, *Entry]), first: last.First}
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
		for i, p := range latest.Runs {
			r, err := l.readRun(l.intern(p), s.tree, i > 0)
			if err != nil {
				return state{}, err
			}
			s.runs = append(s.runs, r)
		}
	}
	for seq := last.First; seq <= last.Seq; seq++ {
		r := l.records[seq]
		pack := l.intern(r.stripe)
		changes, err := r.decode(pack, l.intern)
		if err != nil {
			return state{}, unreadable(pack.Root, err)
		}
		for _, ch := range changes {
			ch.apply(s.tree)
		}
		s.log = append(s.log, logged{pack, keysOf(changes)})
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

func (l *loader) readRun(b *blob, tree *btree.Map[string, *Entry], keepKeys bool) (*run, error) {
	reader, err := l.Read(l.ctx, Data{{b, 0, b.Size}})
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	r := &run{blob: b}
	for left := b.Size; left > 0; {
		var length [4]byte
		if _, err := io.ReadFull(reader, length[:]); err != nil {
			return nil, err
		}
		size := int64(binary.BigEndian.Uint32(length[:]))
		if left -= 4 + size; size > maxEncodedBytes || left < 0 {
			return nil, unreadable(b.Root, fmt.Errorf("a frame claims %d bytes", size))
		}
		encoded := make([]byte, size)
		if _, err := io.ReadFull(reader, encoded); err != nil {
			return nil, err
		}
		changes, err := parseFrame(encoded, l.intern)
		if err != nil {
			return nil, unreadable(b.Root, err)
		}
		for _, ch := range changes {
			ch.apply(tree)
		}
		if r.count += len(changes); keepKeys {
			r.keys = append(r.keys, keysOf(changes)...)
		}
	}
	return r, nil
}
