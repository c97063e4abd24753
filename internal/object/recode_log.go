package object

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// recodeLog is the draft of a conversion: the data stripes of the copy that are stored and have
// been read back. A later try adds those to its own pin, and neither reads nor sends them again.
//
// A note only says which CID some bytes have in the new code, and that stays true. If the stripe
// has gone meanwhile, adding it fails and it is copied again. A nil log keeps nothing.
type recodeLog struct {
	s      *Service
	drafts stripe.Drafts
	id     stripe.DraftID
	copies *copiedBlobs
	// earlier holds the notes of earlier tries, by blob and chunk, and then by offset.
	earlier map[place]map[int64]ref
	// stored is told the length of each stripe that the copy gains.
	stored func(bytes int64)
}

// place is where a new stripe starts in an old blob, which is cut into stripes of Chunk bytes.
type place struct {
	_      struct{} `cbor:",toarray"`
	Blob   kzgfree.CID
	Chunk  int
	Offset int64
}

type recodeNote struct {
	At     place `cbor:"at"`
	Stored ref   `cbor:"copy"`
}

// openRecodeLog has the draft keep an upload, under which nothing has been put yet.
func (s *Service) openRecodeLog(drafts stripe.Drafts, id stripe.DraftID, up stripe.Upload, copies *copiedBlobs, stored func(bytes int64)) (*recodeLog, error) {
	notes, err := drafts.DraftNotes(id)
	if err == nil {
		err = drafts.KeepInDraft(id, up.ID())
	}
	if err != nil {
		return nil, err
	}
	l := &recodeLog{s: s, drafts: drafts, id: id, copies: copies, earlier: map[place]map[int64]ref{}, stored: stored}
	for _, raw := range notes {
		n, err := codec.UnmarshalCanonical[recodeNote](raw, maxNoteBytes)
		if err != nil {
			continue
		}
		blob := place{Blob: n.At.Blob, Chunk: n.At.Chunk}
		if l.earlier[blob] == nil {
			l.earlier[blob] = map[int64]ref{}
		}
		l.earlier[blob][n.At.Offset] = n.Stored
	}
	return l, nil
}

// regain adds to a pin what earlier tries have stored of a blob, and returns that by offset.
func (l *recodeLog) regain(ctx context.Context, up stripe.Upload, blob kzgfree.CID, chunk int) (map[int64]ref, error) {
	if l == nil {
		return nil, nil
	}
	var mu sync.Mutex
	regained := map[int64]ref{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(walkWidth)
	for offset, stored := range l.earlier[place{Blob: blob, Chunk: chunk}] {
		group.Go(func() error {
			lost, err := l.s.unlessLost(ctx, func(ctx context.Context) error {
				h, err := l.s.store.Header(ctx, stored.CID)
				if err != nil {
					return err
				}
				return l.s.addStripe(ctx, up, h)
			})
			if err != nil || lost {
				return err
			}
			l.stored(stored.Length)
			mu.Lock()
			defer mu.Unlock()
			regained[offset] = stored
			return nil
		})
	}
	return regained, group.Wait()
}

func (l *recodeLog) noteWhenStored(t *transfer, at place, f *future) {
	if l == nil {
		return
	}
	t.start(func() (ref, error) {
		stored, err := f.await()
		if err != nil {
			return ref{}, err
		}
		// A note that fails costs only bytes, and only if this try is interrupted.
		_ = l.drafts.NoteDraft(l.id, codec.Marshal(recodeNote{at, stored}))
		l.stored(stored.Length)
		return stored, nil
	})
}

// copiedBlobs remembers the copies of blobs from one pin to the next. The versions of a folder share
// most of their files, and each of those should be read once.
type copiedBlobs struct {
	mu    sync.Mutex
	known map[blobInCode]copiedBlob
}

type blobInCode struct {
	top   claim
	code  encoding.Code
	chunk int
}

type copiedBlob struct {
	top  ref
	kind kzgfree.Kind
}

func newCopiedBlobs() *copiedBlobs { return &copiedBlobs{known: map[blobInCode]copiedBlob{}} }

// regainBlob adds an earlier pin's copy of a blob to this pin, if there is one.
func (l *recodeLog) regainBlob(ctx context.Context, up stripe.Upload, key blobInCode) (_ copiedBlob, ok bool, _ error) {
	if l == nil {
		return copiedBlob{}, false, nil
	}
	l.copies.mu.Lock()
	copied, ok := l.copies.known[key]
	l.copies.mu.Unlock()
	if !ok {
		return copied, false, nil
	}
	lost, err := l.s.unlessLost(ctx, func(ctx context.Context) error { return l.s.add(ctx, up, copied.top.CID) })
	if err != nil || lost {
		return copied, false, err
	}
	l.stored(copied.top.Length)
	return copied, true, nil
}

func (l *recodeLog) noteBlob(key blobInCode, copied copiedBlob) {
	if l == nil {
		return
	}
	l.copies.mu.Lock()
	defer l.copies.mu.Unlock()
	if len(l.copies.known) >= maxCopiedBlobs {
		for forgotten := range l.copies.known { // which is one at random
			delete(l.copies.known, forgotten)
			break
		}
	}
	l.copies.known[key] = copied
}
