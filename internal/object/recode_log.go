package object

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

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
	s  *Service
	id stripe.DraftID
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

func (s *Service) openRecodeLog(id stripe.DraftID, stored func(bytes int64)) (*recodeLog, error) {
	notes, err := s.store.DraftNotes(id)
	if err != nil {
		return nil, err
	}
	l := &recodeLog{s: s, id: id, earlier: map[place]map[int64]ref{}, stored: stored}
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
		_ = l.s.store.NoteDraft(l.id, codec.Marshal(recodeNote{at, stored}))
		l.stored(stored.Length)
		return stored, nil
	})
}
