package seat

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Withheld keeps a peer waiting for a stripe while this node audits it on that stripe, so that the
// peer cannot build its answer from this node's share. One that has its own answers in a moment.
type Withheld struct {
	self sign.PublicKey
	now  func() time.Time
	open sync.Map // of withholding, to a channel that is closed at its end
}

type withholding struct {
	peer sign.PublicKey
	cid  kzgfree.CID
}

// During withholds a stripe from a peer while audit runs. Two seats that audit each other on one
// stripe must not wait for each other, so for each stripe they take turns, by the hour.
func (w *Withheld) During(peer sign.PublicKey, cid kzgfree.CID, audit func()) {
	if first := slices.Compare(w.self[:], peer[:]) < 0; first == ((int64(cid[30])+w.now().Unix()/3600)%2 == 0) {
		ended := make(chan struct{})
		w.open.Store(withholding{peer, cid}, ended)
		defer close(ended)
		defer w.open.Delete(withholding{peer, cid})
	}
	audit()
}

func (w *Withheld) await(ctx context.Context, peer sign.PublicKey, cid kzgfree.CID) {
	if ended, withheld := w.open.Load(withholding{peer, cid}); withheld {
		select {
		case <-ended.(chan struct{}):
		case <-ctx.Done():
		}
	}
}
