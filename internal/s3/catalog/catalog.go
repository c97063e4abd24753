// Package catalog is an ordered map from keys to metadata and data, kept in the
// swarm as an encrypted log with checkpoints under a head. Memory holds the log,
// and the local disk a copy of the checkpoint that may be lost at any time.
//
// An update that returns nil is durable. Reads are never stale: once another
// catalog has claimed the head, every call fails with ErrReplaced. Data that
// nothing refers to is unpinned. docs/formats-catalog.md has the format and the
// reasons why this is safe.
package catalog

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3/table"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Space names both the head and the space of pins that the catalog owns.
const Space = "s3"

// The names of pins. Seats can read them, so they tell only a pin's role.
const (
	startPin   = "start"
	logPin     = "log"
	runPin     = "checkpoint"
	dataPin    = "data"
	packPin    = "pack"
	reservePin = "reserve"
)

var (
	// ErrReplaced is the answer to everything once the head has a new holder.
	ErrReplaced = fault.Conflict.Errorf("another gateway with the same keys has taken over these buckets: use that one, or restart this one to take them back")

	errClosed  = fault.Unavailable.Errorf("the gateway is shutting down")
	errLoading = fault.Unavailable.Errorf("the catalog is still being loaded from the swarm; try again shortly")
)

// Options configures a catalog.
type Options struct {
	Store   stripe.Store
	Objects *object.Service
	// Secret is what every encryption key derives from.
	Secret []byte
	Class  encoding.Class
	Gamma  float64
	// Encrypt applies to data over MaxInline. All else is always encrypted.
	Encrypt bool
	// CacheDir is the folder for the local copy. Without one, that stays in memory.
	CacheDir string
	Log      *slog.Logger
	// The simulator sets these, to reach every path with little data and time. Zero is
	// the default.
	InlineBytes int64
	LogRecords  int
	TidyEvery   time.Duration
}

// Catalog is safe for concurrent use.
type Catalog struct {
	opts   Options
	tuning tuning
	keys   keys
	local  *localCopy

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	saving  sync.Once
	// tried is closed when the first attempt to load has ended.
	tried chan struct{}
	// loaded is closed when service starts. Until then the loader takes requests to start over.
	loaded      chan struct{}
	startOver   chan startOver
	startedOver bool

	// These are set before err first becomes nil.
	head *head
	// inherited is the value of the head that this term starts from.
	inherited    kzgfree.CID
	hasInherited bool
	// begun holds the first record of a new catalog, until the log does.
	begun []*blob

	// Each wakes one goroutine.
	queued, logFull, garbage wake.Signal
	// Each admits one pass at a time.
	checkpointing, repacking, unpinning, reserving turn
	// fullAt is when there was last no room. The reserving turn guards it.
	fullAt time.Time
	// tended is set, under that turn too, once this term has pinned or dropped pieces of its own accord.
	tended bool
	// swept is when all pins were last looked at. Once the catalog is loaded, only tidyLoop changes it.
	swept time.Time
	// scanAfter is when repacking may look at every key again. Its turn guards it.
	scanAfter time.Time

	mu    sync.Mutex
	err   error // why nothing can be served
	state state
	queue []*request
	// held counts what needs a pin besides entries: its place in the log, the checkpoint
	// or the reserve, and the holds of readers, writers and commits whose fate is unknown.
	held map[avid.PinID]int
	// suspects have lost a hold or a use, and have yet to be examined. That finds the
	// dead ones, to be unpinned, and the sparse ones, to be repacked.
	suspects, dead, sparse pinSet
	// unsettled holds what failed commits need, until one succeeds. Only the
	// goroutine that commits changes it.
	unsettled []*blob
	// reserve changes only under the reserving turn as well.
	reserve []*blob
}

// state is what a committed head stands for. It is replaced, never changed.
type state struct {
	index
	// log holds the records from number first on, and is never empty once loaded.
	log   []logged
	first uint64
	// live and census sum up all uses.
	live   int64
	census census
}

// logged is a record that no checkpoint covers yet.
type logged struct {
	pack    *blob
	changes []change
	uses    tally
	record  record
}

type pinSet = map[avid.PinID]struct{}

func (s state) last() uint64 { return s.first + uint64(len(s.log)) - 1 }

// Open returns at once. It claims the head and loads the catalog in the
// background, and until then every call is Unavailable.
func Open(opts Options) *Catalog {
	t := defaults
	t.inlineBytes, t.logRecords, t.tidyEvery = cmp.Or(opts.InlineBytes, t.inlineBytes), cmp.Or(opts.LogRecords, t.logRecords), cmp.Or(opts.TidyEvery, t.tidyEvery)
	return open(opts, t)
}

func open(opts Options, tuning tuning) *Catalog {
	c := &Catalog{
		opts: opts, tuning: tuning, keys: newKeys(opts.Secret),
		tried: make(chan struct{}), loaded: make(chan struct{}), startOver: make(chan startOver),
		queued: wake.New(), logFull: wake.New(), garbage: wake.New(),
		checkpointing: make(turn, 1), repacking: make(turn, 1), unpinning: make(turn, 1), reserving: make(turn, 1),
		err:  errLoading,
		held: map[avid.PinID]int{}, suspects: pinSet{}, dead: pinSet{}, sparse: pinSet{},
	}
	c.local = &localCopy{
		tables: &table.Folder{Dir: opts.CacheDir, Cipher: c.keys.table, BlockBytes: tuning.blockBytes, OnDamage: c.logFull.Send, Log: opts.Log},
		read:   c.Read, maxUses: tuning.logChanges, log: opts.Log,
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.workers.Go(func() {
		if c.start() {
			close(c.loaded)
			c.workers.Go(c.checkpointLoop)
			c.workers.Go(c.tidyLoop)
			c.commitLoop()
		}
	})
	return c
}

// Close stops all work. Updates in flight fail, and may or may not take effect.
func (c *Catalog) Close() {
	c.stop(errClosed)
	c.workers.Wait()
	c.saving.Do(func() { c.local.saveLog(c.leftOver()) })
	s, _ := c.current()
	for _, t := range s.tables() {
		t.Close()
	}
}

// stop ends service for good, and keeps the first reason.
func (c *Catalog) stop(reason error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return
	}
	if !errors.Is(reason, errClosed) {
		c.opts.Log.Error("the S3 endpoint has stopped serving", "error", reason)
	}
	c.err = reason
	c.cancel()
}

// Err returns nil while the catalog serves, and else the reason.
func (c *Catalog) Err() error {
	_, err := c.current()
	return err
}

func (c *Catalog) current() (state, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state, c.err
}

// explain replaces a failure with its cause, if that is the end of service.
func (c *Catalog) explain(err error) error {
	if err != nil && c.ctx.Err() != nil {
		return c.Err()
	}
	return err
}

// Peek returns the entries at no cost, but does not notice a takeover. Use it
// only for a guess that an Update or a View then checks.
func (c *Catalog) Peek() (View, error) {
	s, err := c.current()
	return View{index: s.index}, err
}

// View returns the entries, with every update that has been acknowledged.
func (c *Catalog) View() (View, error) {
	if err := c.confirm(); err != nil {
		return View{}, err
	}
	return c.Peek()
}

// Hold is View, and also keeps the data under key until release is called.
func (c *Catalog) Hold(key string) (view View, release func(), err error) {
	if err := c.confirm(); err != nil {
		return View{}, nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	view = View{index: c.state.index}
	entry, err := view.Get(key)
	if err != nil {
		return View{}, nil, err
	}
	var held []*blob
	if entry != nil {
		held = entry.Data.blobs()
	}
	return view, c.hold(held...), nil
}

func (c *Catalog) confirm() error {
	if err := c.Err(); err != nil {
		return err
	}
	return c.explain(c.head.confirm())
}

// turn is a lock that can be waited for with a context.
type turn chan struct{}

func (t turn) run(ctx context.Context, work func(context.Context) error) error {
	select {
	case t <- struct{}{}:
		defer func() { <-t }()
		return work(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}
