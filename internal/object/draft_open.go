package object

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"sync"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// UploadOptions describes an upload in pieces.
type UploadOptions struct {
	PutOptions
	Directory bool
	// Source tells the client's uploads apart. One with the same source, name and options goes on
	// from what an earlier one has stored. Without it, OpenUpload only checks that one could start.
	Source string
}

// OpenUpload starts a run of an upload, and says which pieces it need not send. It fails if
// the swarm does not answer.
func (s *Service) OpenUpload(ctx context.Context, o UploadOptions) (api.Upload, error) {
	code, err := s.checkWrite(WriteOptions{Class: o.Class, Gamma: o.Gamma, Encrypt: o.Encrypt})
	if err != nil {
		return api.Upload{}, err
	}
	if _, err := (PinOptions{Name: o.Name, RetainUntil: o.RetainUntil}).check(o.Encrypt, s.now()); err != nil {
		return api.Upload{}, err
	}
	if err := s.probe(ctx); err != nil || o.Source == "" {
		return describeUpload(code, o.Encrypt), err
	}
	code, _ = s.grownCode(code, WriteOptions{Class: o.Class, Gamma: o.Gamma}) // of which the probe may have brought news
	id, run := s.draftID(o, code.Class()), rand.Text()
	d, err := s.openDraft(ctx, id, run, draftStart{draftVersion, code.Class(), code.Seats(), code.Needed(), o.Encrypt, o.Directory})
	if err != nil {
		return api.Upload{}, err
	}
	defer d.leave()
	reply := describeUpload(d.code, o.Encrypt)
	reply.ID = hex.EncodeToString(id[:]) + "-" + run
	// A writer without rights is refused here, before it has sent anything.
	if _, err = d.currentStage(ctx); err == nil && o.Directory {
		err = d.offerLastVersion(ctx, o.Name, &reply)
	}
	if err == nil {
		err = d.awaitFlights(ctx)
	}
	if err != nil {
		d.endIf(func() bool { return d.busy == 1 && d.requests == 1 && len(d.stripes)+len(d.blobs) == 0 })
		return api.Upload{}, err
	}
	d.offerOwn(&reply)
	return reply, nil
}

func describeUpload(code encoding.Code, encrypted bool) api.Upload {
	return api.Upload{
		Class: code.Class().String(), Seats: code.Seats(), Needed: code.Needed(), LargeBytes: ownObjectBytes,
		PieceBytes: pieceSize(code, encrypted, false), PackPieceBytes: pieceSize(code, encrypted, true), Stripes: []string{}, Blobs: []api.Blob{},
	}
}

// draftID leaves the seats out, so that an upload is found again after the swarm has grown. It has
// the key, so that a draft is never continued for another recipient.
func (s *Service) draftID(o UploadOptions, class encoding.Class) stripe.DraftID {
	var gamma float64
	if class == encoding.Regenerating {
		gamma = cmp.Or(o.Gamma, s.gamma)
	}
	return blake3.Sum256(fmt.Appendf(nil, "%q %q %v %g %t %t %v", o.Source, o.Name, class, gamma, o.Encrypt, o.Directory, s.keys.recipient))
}

// openDraft goes on in an older generation only if something is stored there, which need not be sent again.
func (s *Service) openDraft(ctx context.Context, id stripe.DraftID, run string, start draftStart) (*draft, error) {
	d, err := s.enterDraft(ctx, id, run, &start)
	if err != nil || d.code.Seats() >= start.Seats || !d.endIf(func() bool { return d.busy == 1 && len(d.stripes)+len(d.blobs) == 0 }) {
		return d, err
	}
	d.leave()
	return s.enterDraft(ctx, id, run, &start)
}

// pieceSize returns the plaintext in each piece but the last. A plain piece is a stripe as Put
// cuts it. An encrypted one is whole chunks, so that it can be encrypted by itself.
func pieceSize(code encoding.Code, encrypted, pack bool) int {
	switch {
	case encrypted:
		return (code.StripeSize() - ageHeaderBytes) / ageSealedBytes * ageChunkBytes
	case pack:
		return packSize(code)
	}
	return code.StripeSize()
}

// probe returns nil if a quorum answers.
func (s *Service) probe(ctx context.Context) error {
	_, err := s.store.Pins(ctx, stripe.Query{Root: new(kzgfree.CID), Limit: 1})
	return err
}

// unlessLost runs something that needs stored stripes, and tells their loss from an outage.
// Stripes that are wrongly taken for lost are only sent again.
func (s *Service) unlessLost(ctx context.Context, try func(context.Context) error) (lost bool, _ error) {
	err := try(ctx)
	if fault.Unavailable.Is(err) {
		if s.probe(ctx) != nil {
			return false, err
		}
		err = try(stripe.WithoutRetry(ctx)) // the outage may have ended just now
	}
	if isUnreadable(err) && ctx.Err() == nil {
		return true, nil
	}
	return false, err
}

// awaitFlights lets the pieces arrive that an earlier run has left on their way.
func (d *draft) awaitFlights(ctx context.Context) error {
	d.mu.Lock()
	flights := slices.Collect(maps.Keys(d.flights))
	d.mu.Unlock()
	for _, landed := range flights {
		select {
		case <-landed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// offerOwn adds what the draft has stored, and takes out what it has found to be lost.
func (d *draft) offerOwn(reply *api.Upload) {
	d.mu.Lock()
	defer d.mu.Unlock()
	reply.Stripes = slices.DeleteFunc(reply.Stripes, func(cid string) bool { return d.lost[cid] })
	reply.Blobs = slices.DeleteFunc(reply.Blobs, func(b api.Blob) bool { return d.lost[b.ID] })
	for cid := range d.stripes {
		reply.Stripes = append(reply.Stripes, cid.String())
	}
	for id, b := range d.blobs {
		offer := api.Blob{ID: id}
		if b.recalled {
			offer.Stamp = cmp.Or(b.stamp, "none")
		}
		for _, i := range slices.Sorted(maps.Keys(b.pieces)) {
			p := b.pieces[i]
			offer.Pieces = append(offer.Pieces, api.Piece{Index: i, Hash: p.hash[:], Last: p.last, Stored: p.stored != nil})
		}
		reply.Blobs = append(reply.Blobs, offer)
	}
}

// offerLastVersion adds the latest directory of that name that is stored in the draft's way.
// Nothing holds it meanwhile. If it is unpinned, the seal finds that out.
func (d *draft) offerLastVersion(ctx context.Context, name string, reply *api.Upload) error {
	versions, err := d.s.Versions(ctx, name)
	if err != nil {
		return err
	}
	for _, pin := range slices.Backward(versions) {
		if pin.Kind != kzgfree.Directory|d.flag || pin.Class != d.code.Class() {
			continue
		}
		fits := false
		_, err := d.s.unlessLost(ctx, func(ctx context.Context) error {
			h, err := d.s.store.Header(ctx, pin.Root)
			if fits = err == nil && h.Code == d.code && h.Kind() == pin.Kind; !fits {
				return err
			}
			if d.flag == 0 {
				reply.Stripes, err = d.s.dataStripes(ctx, pin.Root)
			} else {
				reply.Blobs, err = d.s.blobsOf(ctx, pin.Root, reply.PieceBytes)
			}
			return err
		})
		if err != nil || fits {
			return err
		}
	}
	return nil
}

// dataStripes returns those of a plain object that can be found.
func (s *Service) dataStripes(ctx context.Context, root kzgfree.CID) ([]string, error) {
	var mu sync.Mutex
	cids := []string{}
	w := &walker{src: newLossTracker(s.store, root), root: root, skip: func(g gap) bool { return isUnreadable(g.err) }}
	w.visit = func(_ context.Context, h *kzgfree.Header) error {
		mu.Lock()
		defer mu.Unlock()
		if h.Kind() == kzgfree.Data {
			cids = append(cids, h.CID().String())
		}
		return nil
	}
	err := w.run(ctx)
	return cids, err
}
