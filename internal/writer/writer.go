// Package writer is a gateway's side of the swarm: it uploads, reads, lists and unpins for
// one writer key, and so implements stripe.Store. It needs no seat.
//
// The turn of a root, and the locks on a pass over abandoned uploads, on a search for lost ones
// and on a merge, are held across calls. None is taken under another, and every other lock is a leaf.
package writer

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// The trust in so many stripes is in memory too.
	recentStripes = 32768
	// To fetch and check so much costs no more than to remember it, or to ask the seats.
	smallStripeBytes = 8 << 10
	// Forgetting one of these can leave a twin of a pin.
	sealedRoots = 1024
	// Uploads that could not be unpinned are tried again after this long.
	abandonRetry = 5 * time.Second
	// On a full line, an upload goes to the back of the queue after so many stripes. The
	// parts that backup programs send are shorter, and so end one after another.
	stripesInARow = 4
)

// Disk is what a gateway keeps on its own disk. A datastore.Store is one.
type Disk interface {
	OpenUpload(record.Signed[record.Grant]) *datastore.Write
	CloseUpload(avid.PinID) *datastore.Write
	Uploads() ([]record.Signed[record.Grant], error)
	History() datastore.History
	NoteDraft(datastore.DraftNote) *datastore.Write
	DraftNotes(draft *[32]byte, visit func(datastore.DraftNote)) error
	DropDraft(draft [32]byte) error
	// Holding tells whether a small stripe is likely to be stored already.
	Holding(swarm.GroupID, kzgfree.CID) (avid.Holding, error)
	Trust(kzgfree.CID) (datastore.Trust, error)
	Remember(kzgfree.CID, datastore.Trust) *datastore.Write
}

// Options is what a Writer works with.
type Options struct {
	Client *quorum.Client
	Disk   Disk
	Key    ed25519.PrivateKey
	// Own holds all of the node's writer keys, the current one first. It trusts what they encoded.
	Own []sign.PublicKey
	// Limits is DefaultLimits if it is zero.
	Limits Limits
	// Now reads the wall clock.
	Now func() time.Time
	Log *slog.Logger
}

// Writer implements stripe.Store, with a part for each kind of request.
type Writer struct {
	*reader
	*pins
	*heads
	*uploads
	*drafts
	tidier *tidier
}

var _ stripe.Store = (*Writer)(nil)

// signer is the writer's key, with the means to reach the seats that keep its records.
type signer struct {
	client *quorum.Client
	key    ed25519.PrivateKey
	writer sign.PublicKey
	swarm  sign.SwarmID
}

// home returns the group that keeps the writer's seals and heads.
func (s signer) home() quorum.Where { return quorum.Home(s.writer) }

// Start returns a writer, which unpins in the background what earlier runs left unsealed.
func Start(o Options) *Writer {
	s := signer{client: o.Client, key: o.Key, writer: sign.Public(o.Key), swarm: o.Client.Members.Current().ID()}
	w := &Writer{reader: &reader{client: o.Client, trust: newTrust(o.Client, o.Disk, o.Own[:min(len(o.Own), wire.MaxWriters)])}, heads: &heads{s, o.Now}}
	w.pins = &pins{signer: s, now: o.Now}
	w.tidier = newTidier(o, w.pins)
	w.unpinned = w.tidier.uponUnpin
	abandoned := startAbandoned(w.pins, o.Disk, task.NewGroup(o.Log), o.Log)
	w.unfinished = abandoned.finishUnpin
	w.drafts = abandoned.drafts
	w.uploads = &uploads{dating: &stripe.Clock{Own: w.pins.now, Seats: w.Time}, reading: w.reader, sealing: newSealer(w.pins, o.Log), abandoned: abandoned, disk: o.Disk}
	w.series = &series{pins: w.pins, disk: o.Disk, restored: w.tidier.suspect}
	w.tidier.start(abandoned)
	return w
}

// Tidy does now what the writer does in the background at the seats: it unpins the uploads that
// nobody can finish, and merges tombstones. An error means that it may have left some.
func (w *Writer) Tidy(ctx context.Context) (Strays, error) { return w.tidier.tidy(ctx) }

// FindAbandoned looks for the uploads that the disk knows and this run does not, and for those
// that only the seats know. Call it when the disk has been opened again, since it may be another.
func (w *Writer) FindAbandoned() {
	w.abandoned.find()
	w.tidier.suspect.Send()
}

// Seats implements stripe.Store.
func (w *Writer) Seats() int { return w.reader.client.Members.Current().Seats() }

// Growing implements stripe.Store.
func (w *Writer) Growing() int {
	if gen := w.reader.client.Members.Current().Newest(); gen.Stage == swarm.Preparing {
		return gen.Seats
	}
	return 0
}

// Writing returns the generations that were active when the uploads under way began.
func (w *Writer) Writing() []swarm.GenerationID { return w.abandoned.writing() }

// Generation implements stripe.Store.
func (w *Writer) Generation() int { return int(w.reader.client.Members.Current().Active().ID) }

// Key returns the public half of the writer's key.
func (w *Writer) Key() sign.PublicKey { return w.pins.writer }

// Close stops the background work. Close the quorum.Client first.
func (w *Writer) Close() { w.abandoned.tasks.Close() }
