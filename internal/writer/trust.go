package writer

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// trust knows which stripes are valid encodings, and so can be read by slices.
//
// A proof shows only that the writer committed to a slice. If the writer cheated, a slice from
// one seat and the same slice decoded from others could differ, and neither would show it. So a
// stripe is trusted only if this node has encoded it or checked it in full, or if its own writer
// key encoded it elsewhere. A pin alone shows none of that: anyone can pin anything.
type trust struct {
	client *quorum.Client
	disk   Disk
	// writers holds the keys that count as this gateway's own.
	writers []sign.PublicKey
	recent  *lru.Cache[kzgfree.CID, datastore.Trust]
}

func newTrust(client *quorum.Client, disk Disk, writers []sign.PublicKey) *trust {
	recent, _ := lru.New[kzgfree.CID, datastore.Trust](recentStripes) // fails only for a size below 1
	return &trust{client, disk, writers, recent}
}

// remembered asks nobody. A disk that fails or hangs holds up no read: it only knows nothing.
func (t *trust) remembered(header *kzgfree.Header) datastore.Trust {
	if known, ok := t.recent.Get(header.CID()); ok || header.Length() <= smallStripeBytes {
		return known
	}
	found := make(chan datastore.Trust, 1)
	go func() {
		known, _ := t.disk.Trust(header.CID())
		found <- known
	}()
	select {
	case known := <-found:
		if known != datastore.Unchecked {
			t.recent.Add(header.CID(), known)
		}
		return known
	case <-time.After(quorum.MinGrace):
		return datastore.Unchecked
	}
}

// note waits for no disk. What a crash loses is learned again.
func (t *trust) note(header *kzgfree.Header, known datastore.Trust) {
	if old, _ := t.recent.Get(header.CID()); known > old {
		t.recent.Add(header.CID(), known)
		if header.Length() > smallStripeBytes {
			t.disk.Remember(header.CID(), known)
		}
	}
}

// covers reports whether a read of so many bytes may go without the full check.
func (t *trust) covers(ctx context.Context, header *kzgfree.Header, length int) bool {
	return stripe.IsOwnData(ctx) || t.remembered(header) != datastore.Unchecked ||
		header.Length()-length > smallStripeBytes && t.vouched(ctx, header)
}

func (t *trust) own(ctx context.Context, header *kzgfree.Header) bool {
	return stripe.IsOwnData(ctx) || t.remembered(header) == datastore.Own || t.vouched(ctx, header)
}

// vouched asks the seats. One of any t+1 is honest, and vouches only for what a node told or
// showed it under a grant that the writer had signed for that node.
func (t *trust) vouched(ctx context.Context, header *kzgfree.Header) bool {
	d, err := t.client.Formed()
	if err != nil {
		return false
	}
	g, ok := d.GroupOf(header)
	if seats := d.Group(g).Seats; !ok || !t.client.Vouched(ctx, seats, header.CID(), t.writers, avid.ThresholdsOf(len(seats)).OneHonest) {
		return false
	}
	t.note(header, datastore.Own)
	return true
}
