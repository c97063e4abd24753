package object

import (
	"context"
	"encoding/hex"
	"strings"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/task"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const draftVersion = 1

// draft is an upload that arrives in pieces, with what it has stored so far. All tries to
// put one source in one way share a draft. Each try is a run.
type draft struct {
	s  *Service
	id stripe.DraftID
	// ctx ends when the draft does, and gone is closed once nothing is left of it.
	ctx    context.Context
	cancel context.CancelFunc
	gone   chan struct{}
	// loading is held to read the notes, staging to begin a pin, and sealing to complete one.
	loading, staging, sealing task.Lock

	// These are set under loading, and then stay. code is zero if the draft is not started.
	loaded    bool
	code      encoding.Code
	flag      kzgfree.Kind
	directory bool

	mu sync.Mutex
	// busy counts the requests in progress, and the pieces that outlive theirs.
	busy        int
	used, noted time.Time
	idle        *time.Timer
	// requests counts them all. It orders the runs.
	requests int64
	runs     map[string]*run
	// flights has a channel for each piece that is on its way to the swarm.
	flights map[chan struct{}]bool
	// stage takes new pieces. stages holds every pin that this process has begun for the draft.
	stage  *stage
	stages []*stage

	stripes map[kzgfree.CID]bool
	blobs   map[string]*draftBlob
	pieces  int // in all blobs
	// lost holds what could not be pinned or read again, and so is not offered any more.
	lost map[string]bool
}

// run has the numbers of a client's first and latest requests.
type run struct{ first, last int64 }

// draftNote is what a draft keeps on disk: its Start, that a piece is about to be encrypted,
// or that one is Stored. An empty note only shows that the draft is in use.
type draftNote struct {
	Start  *draftStart `cbor:"start,omitempty"`
	Blob   string      `cbor:"blob,omitempty"`
	Index  int64       `cbor:"index,omitempty"`
	Intent *intent     `cbor:"intent,omitempty"`
	Stored *ref        `cbor:"stored,omitempty"`
}

type draftStart struct {
	Version   uint           `cbor:"v"`
	Class     encoding.Class `cbor:"class"`
	Seats     int            `cbor:"seats"`
	Needed    int            `cbor:"needed"`
	Encrypted bool           `cbor:"encrypted"`
	Directory bool           `cbor:"directory"`
}

// drafts holds those that have been used since the start. Its lock comes before a draft's.
type drafts struct {
	mu   sync.Mutex
	byID map[stripe.DraftID]*draft
}

// errResend is a Conflict, which tells a client to start another run. That sends what is missing.
func errResend(why string) error {
	return fault.Conflict.Errorf("%s, so nothing was pinned; put it again, which sends only what is missing", why)
}

func parseUploadID(text string) (id stripe.DraftID, run string, _ error) {
	name, run, _ := strings.Cut(text, "-")
	raw, err := hex.DecodeString(name)
	if err != nil || len(raw) != len(id) || run == "" || len(run) > maxLabelBytes {
		return id, "", fault.Malformed.Errorf("%.80q is not the id of an upload; POST /v1/uploads gives one", text)
	}
	return stripe.DraftID(raw), run, nil
}

// resume returns the draft of an upload that was opened before. The caller must leave it.
func (s *Service) resume(ctx context.Context, upload string) (_ *draft, run string, _ error) {
	id, run, err := parseUploadID(upload)
	if err != nil {
		return nil, "", err
	}
	d, err := s.enterDraft(ctx, id, run, nil)
	return d, run, err
}

// enterDraft starts the draft if there is none, unless start is nil.
func (s *Service) enterDraft(ctx context.Context, id stripe.DraftID, run string, start *draftStart) (*draft, error) {
	for {
		d, entered, err := s.findDraft(id, run)
		if err != nil {
			return nil, err
		}
		if entered {
			if err := d.load(start); err != nil {
				d.leave()
				return nil, err
			}
			return d, nil
		}
		// Two copies of a draft could each encrypt other bytes under its keys.
		select {
		case <-d.gone:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (s *Service) findDraft(id stripe.DraftID, name string) (_ *draft, entered bool, _ error) {
	s.drafts.mu.Lock()
	defer s.drafts.mu.Unlock()
	d := s.drafts.byID[id]
	if d == nil {
		if len(s.drafts.byID) >= maxDrafts {
			return s.evictDraft()
		}
		d = &draft{
			s: s, id: id, gone: make(chan struct{}), loading: task.NewLock(), staging: task.NewLock(), sealing: task.NewLock(),
			runs: map[string]*run{}, flights: map[chan struct{}]bool{},
			stripes: map[kzgfree.CID]bool{}, blobs: map[string]*draftBlob{}, lost: map[string]bool{},
		}
		d.ctx, d.cancel = context.WithCancel(context.Background())
		d.idle = time.AfterFunc(stripe.DraftLife, func() { d.endIf(d.isIdle) })
		s.drafts.byID[id] = d
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return d, false, nil
	}
	d.busy, d.requests = d.busy+1, d.requests+1
	if name != "" {
		d.countRequest(name)
	}
	return d, true, nil
}

// evictDraft ends the idle draft that was used least lately.
func (s *Service) evictDraft() (oldest *draft, _ bool, _ error) {
	var since time.Time
	for _, d := range s.drafts.byID {
		d.mu.Lock()
		if d.busy == 0 && (oldest == nil || d.used.Before(since)) {
			oldest, since = d, d.used
		}
		d.mu.Unlock()
	}
	if oldest == nil {
		return nil, false, fault.Unavailable.Errorf("this node is busy with %d other uploads; try again shortly, or use another gateway", maxDrafts)
	}
	if !oldest.endIf(oldest.isIdle) {
		return nil, false, fault.Unavailable.Errorf("this node is busy with %d other uploads; try again shortly", maxDrafts)
	}
	return oldest, false, nil
}

func (d *draft) countRequest(name string) {
	if d.runs[name] == nil {
		for other, r := range d.runs {
			if len(d.runs) >= maxRuns && r.last <= d.requests-maxRuns {
				delete(d.runs, other)
			}
		}
		d.runs[name] = &run{first: d.requests}
	}
	d.runs[name].last = d.requests
}

// leave ends a request.
func (d *draft) leave() {
	d.mu.Lock()
	d.busy, d.used = d.busy-1, time.Now()
	if d.busy == 0 && d.loaded && d.code == (encoding.Code{}) {
		d.cancel()
	}
	over := d.busy == 0 && d.ctx.Err() != nil
	d.idle.Reset(stripe.DraftLife)
	d.mu.Unlock()
	if over {
		d.remove()
	}
}

func (d *draft) isIdle() bool { return d.busy == 0 }

// finishRun ends the draft, unless another client has used it since this one began. One that
// has not is most likely dead. If it is only waiting, it is told to send its pieces again.
func (d *draft) finishRun(name string) {
	d.endIf(func() bool {
		own := d.runs[name]
		delete(d.runs, name)
		for _, other := range d.runs {
			if own == nil || other.last > own.first {
				return false
			}
		}
		return true
	})
}

// endIf asks under the draft's lock, and reports whether the draft has ended.
func (d *draft) endIf(due func() bool) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() == nil && due() {
		if d.cancel(); d.busy == 0 {
			go d.remove()
		}
	}
	return d.ctx.Err() != nil
}

// remove runs once, when the draft has ended and nothing uses it.
func (d *draft) remove() {
	d.idle.Stop()
	for _, st := range d.stages {
		st.Abort()
	}
	_ = d.s.store.DiscardDraft(d.id) // the store tries again by itself
	d.s.drafts.mu.Lock()
	defer d.s.drafts.mu.Unlock()
	delete(d.s.drafts.byID, d.id)
	close(d.gone)
}

// load reads the notes if need be, and keeps a draft that is in use from expiring.
func (d *draft) load(start *draftStart) error {
	d.loading.Lock()
	defer d.loading.Unlock()
	if !d.loaded {
		notes, err := d.s.store.DraftNotes(d.id)
		if err == nil && !d.replay(notes) {
			err = d.s.store.DiscardDraft(d.id)
		}
		if err != nil {
			return err
		}
		d.loaded = true
	}
	switch started := d.code != (encoding.Code{}); {
	case started && d.notedLately():
		return nil
	case started:
		return d.note(draftNote{})
	case start == nil:
		return errResend("the gateway has given this upload up")
	}
	if err := d.note(draftNote{Start: start}); err != nil {
		return err
	}
	return d.begin(*start)
}

func (d *draft) begin(start draftStart) (err error) {
	if d.directory = start.Directory; start.Encrypted {
		d.flag = kzgfree.Encrypted
	}
	d.code, err = encoding.NewCode(start.Class, start.Seats, start.Needed)
	return err
}

// replay takes the notes over, unless they are not all there or not understood.
func (d *draft) replay(raw [][]byte) bool {
	notes := make([]draftNote, len(raw))
	for i := range raw {
		var err error
		if notes[i], err = codec.UnmarshalCanonical[draftNote](raw[i], maxNoteBytes); err != nil {
			return false
		}
	}
	if len(notes) == 0 || notes[0].Start == nil || notes[0].Start.Version != draftVersion || d.begin(*notes[0].Start) != nil {
		return false
	}
	for _, n := range notes {
		if n.Intent != nil {
			d.recall(n.Blob, n.Index, *n.Intent)
		} else if n.Stored != nil {
			d.markStored(n.Blob, n.Index, *n.Stored)
		}
	}
	return true
}

func (d *draft) notedLately() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.s.now().Round(0).Sub(d.noted).Abs() < draftTouchGap // by the wall clock, as the store counts
}

func (d *draft) note(n draftNote) error {
	if err := d.s.store.NoteDraft(d.id, codec.Marshal(n)); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.noted = d.s.now()
	return nil
}

// AbortUpload ends a run, and frees what the upload has stored unless another run needs it.
func (s *Service) AbortUpload(ctx context.Context, upload string) error {
	d, run, err := s.resume(ctx, upload)
	if fault.Conflict.Is(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer d.leave()
	d.finishRun(run)
	return nil
}

// DiscardUploads gives up the interrupted uploads now, and counts them. It spares those that
// have a request in progress.
func (s *Service) DiscardUploads(ctx context.Context) (count int, _ error) {
	for _, id := range s.store.ListDrafts() {
		d, err := s.enterDraft(ctx, id, "", nil)
		if fault.Conflict.Is(err) {
			continue
		} else if err != nil {
			return count, err
		}
		if d.endIf(func() bool { return d.busy == 1 }) {
			count++
		}
		d.leave()
	}
	return count, nil
}
