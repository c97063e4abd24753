package node

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// upload implements stripe.Upload.
type upload struct {
	node  *Node
	grant record.Signed[record.Grant]
	// noted puts the grant on this node's disk, before anything leaves under it, so
	// that a crash cannot leave stripes that nobody will unpin.
	noted func() *datastore.Write
	used  atomic.Bool
	ended atomic.Bool
}

// Begin implements stripe.Store.
func (n *Node) Begin(_ context.Context, retainUntil time.Time) (stripe.Upload, error) {
	v, err := n.formed()
	if err != nil {
		return nil, err
	}
	if _, ok := v.Writer(n.writer()); !ok {
		return nil, errMayNotWrite(n.writer())
	}
	body := record.Grant{Node: n.self}
	rand.Read(body.Nonce[:])
	if !retainUntil.IsZero() {
		body.RetainUntil = retainUntil.Add(time.Second - 1).Unix()
	}
	grant, err := record.Sign(n.keys.Writer, n.swarm, body)
	if err != nil {
		return nil, err
	}
	u := &upload{node: n, grant: grant}
	u.noted = sync.OnceValue(func() *datastore.Write {
		u.used.Store(true)
		return n.store.OpenUpload(grant)
	})
	return u, nil
}

func (u *upload) ID() avid.PinID { return record.PinOf(u.grant) }

func (u *upload) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	noted := u.noted()
	encoded, err := kzgfree.Commit(code, kind, payload)
	if err != nil {
		return kzgfree.CID{}, err
	}
	defer encoded.Release()
	header := encoded.Header()
	if err := noted.Wait(); err != nil {
		return kzgfree.CID{}, err
	}
	if err := u.node.disperse(ctx, u.grant, header, encoded); err != nil {
		return kzgfree.CID{}, err
	}
	u.node.checked.Add(header.CID(), struct{}{})
	return header.CID(), nil
}

func (u *upload) Add(ctx context.Context, header *kzgfree.Header) error {
	if err := u.noted().Wait(); err != nil {
		return err
	}
	if err := u.node.disperse(ctx, u.grant, header, nil); !errors.Is(err, errNeedsPayload) {
		return err
	}
	payload, err := u.node.Read(ctx, header, 0, header.Length())
	if err != nil {
		return err
	}
	defer payload.Release()
	_, err = u.Put(ctx, header.Code, header.Kind(), payload.B)
	return err
}

func (u *upload) Seal(ctx context.Context, label stripe.Label) (stripe.Pin, error) {
	n := u.node
	seal, err := record.Sign(n.keys.Writer, n.swarm, record.Seal{
		Grant: u.grant.Body(), Space: []byte(label.Space), Root: label.Root, Name: []byte(label.Name),
		Size: label.Size, Class: label.Class, Kind: label.Kind, Created: time.Now().UnixNano(),
	})
	if err != nil {
		return stripe.Pin{}, err
	}
	if err := u.noted().Wait(); err != nil {
		return stripe.Pin{}, err
	}
	twins, err := n.keepSeal(ctx, seal)
	if err != nil {
		return stripe.Pin{}, err
	}
	u.ended.Store(true)
	n.store.CloseUpload(u.ID())
	return pinOf(n.dropTwins(ctx, seal, twins)), nil
}

func (u *upload) Abort() {
	if !u.ended.Swap(true) && u.used.Load() {
		u.node.abandoned.add(orphan{grant: u.grant.Body(), pin: u.ID()})
	}
}

// abandoned holds the uploads that were never sealed, until they are unpinned.
type abandoned struct {
	mu      sync.Mutex
	orphans []orphan
	wake    wake.Signal
	// working is held for a pass, so that gc can wait for one.
	working sync.Mutex
}

type orphan struct {
	grant record.Grant
	pin   avid.PinID
	// maybeSealed is set after a crash, which may have come between a seal and the
	// note of it.
	maybeSealed bool
}

func (a *abandoned) add(orphans ...orphan) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.orphans = append(a.orphans, orphans...)
	a.wake.Send()
}

func (n *Node) findAbandoned() {
	grants, err := n.store.Uploads()
	n.warn("could not list unfinished uploads", err)
	for _, grant := range grants {
		if grant.Writer() == n.writer() {
			n.abandoned.add(orphan{grant: grant.Body(), pin: record.PinOf(grant), maybeSealed: true})
		}
	}
}

func (n *Node) abandonLoop() {
	for wait := wake.Forever; n.abandoned.wake.Wait(n.ctx, wait); {
		if n.unpinAbandoned(n.ctx) {
			wait = wake.Forever
		} else {
			wait = maxPoll
		}
	}
}

// unpinAbandoned makes one pass, and reports whether nothing is left.
func (n *Node) unpinAbandoned(ctx context.Context) bool {
	a := &n.abandoned
	a.working.Lock()
	defer a.working.Unlock()
	a.mu.Lock()
	orphans := a.orphans
	a.orphans = nil
	a.mu.Unlock()

	var left []orphan
	var err error
	for _, o := range orphans {
		if fault.Unavailable.Is(err) || time.Now().Before(o.grant.Retention()) {
			left = append(left, o)
		} else if err = n.unpinOrphan(ctx, o); err != nil {
			left = append(left, o)
			n.log.Debug("an unfinished upload is not unpinned yet", "error", err)
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.orphans = append(a.orphans, left...)
	return len(a.orphans) == 0
}

func (n *Node) unpinOrphan(ctx context.Context, o orphan) error {
	err := fault.NotFound.Errorf("not sealed")
	if o.maybeSealed {
		// An acknowledged seal is at k seats, so it is found. One that is found may be
		// at fewer, so it is sent again.
		var seal record.Signed[record.Seal]
		if seal, err = n.findSeal(ctx, o.pin); err == nil {
			_, err = n.keepSeal(ctx, seal)
		}
	}
	if fault.NotFound.Is(err) {
		err = n.unpin(ctx, o.grant)
	}
	if err != nil {
		return err
	}
	n.store.CloseUpload(o.pin)
	return nil
}
