package object

import (
	"bytes"
	"context"
	"errors"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// RecodeOptions says how to store an object again.
type RecodeOptions struct {
	Code encoding.Code
	// Pace, if set, is called before so many bytes of the object are read, from several
	// goroutines at a time. It may wait, and its error ends the copy.
	Pace func(ctx context.Context, bytes int) error
}

// Recode stores an object again in another code, under the caller's pin, and returns a label as
// Write does. The caller seals or aborts the pin.
//
// It decrypts nothing. It cuts the bytes as a put does, so a plain object gets the CID that a put
// would give it. It reads the object once, and reads each new stripe back. It holds up to
// recodeBytes, or one stripe, beside the budget, so a caller should run few at a time.
func (s *Service) Recode(ctx context.Context, up stripe.Upload, root kzgfree.CID, o RecodeOptions) (stripe.Label, error) {
	return s.recode(ctx, up, root, o, nil)
}

// recoder is one call of Recode.
type recoder struct {
	RecodeOptions
	s    *Service
	up   stripe.Upload
	from *Object
	// log is nil if the copy is not to be resumed.
	log *recodeLog
}

func (s *Service) recode(ctx context.Context, up stripe.Upload, root kzgfree.CID, o RecodeOptions, log *recodeLog) (stripe.Label, error) {
	from, err := s.Open(ctx, root)
	if err != nil {
		return stripe.Label{}, err
	}
	r := &recoder{RecodeOptions: o, s: s, up: readingBack{up, s.store}, from: from, log: log}
	label := stripe.Label{Size: from.Size, Class: o.Code.Class(), Kind: from.kind}
	if from.IsDir {
		label.Root, err = r.directory(ctx)
	} else {
		var top ref
		top, label.Kind, err = r.blob(ctx, from.blob, o.Code.StripeSize())
		label.Root = top.CID
	}
	if err == nil && label.Kind.Base() != kzgfree.Data {
		err = r.checkLists(ctx, label)
	}
	if err != nil {
		return stripe.Label{}, err
	}
	return label, nil
}

// checkLists goes from the new root to every stripe, as a reader will.
func (r *recoder) checkLists(ctx context.Context, label stripe.Label) error {
	size, err := Walk(ctx, metered{r.s}, label.Root, func(_ context.Context, h *kzgfree.Header) error {
		if h.Code != r.Code {
			return errBadCopy(h.CID())
		}
		return nil
	})
	if err == nil && size != label.Size {
		return errBadCopy(label.Root)
	}
	return err
}

func errBadCopy(cid kzgfree.CID) error {
	return fault.Invalid.Errorf("the new stripe %s does not read back as it was written, so the object stays as it is; test this machine's memory, and try again", cid)
}

func (r *recoder) directory(ctx context.Context) (_ kzgfree.CID, err error) {
	old := r.from.dir
	d := directory{Version: directoryVersion, Size: old.Size, Top: old.Top}
	if d.Listing, _, err = r.blob(ctx, r.from.part(old.Listing), listingStripeBytes); err != nil {
		return kzgfree.CID{}, err
	}
	if old.Pack != nil {
		d.Pack = new(ref)
		if *d.Pack, _, err = r.blob(ctx, r.from.part(*old.Pack), packSize(r.Code)); err != nil {
			return kzgfree.CID{}, err
		}
	}
	t := r.s.transferIn(ctx, r.up, r.Code, 0)
	defer t.end()
	t.stripes.Store(1) // it is under way
	if old.Table != nil {
		d.Table = new(ref)
		if *d.Table, err = r.table(t, *old.Table); err != nil {
			return kzgfree.CID{}, err
		}
	}
	return t.putList(r.from.kind, codec.Marshal(d))
}

// table copies the large files, and returns a table that has their new roots in the old order.
// The listing knows them only by that order, and so stays as it is.
func (r *recoder) table(t *transfer, old ref) (ref, error) {
	if old.Length > maxStripes*recordBytes {
		return ref{}, errTooManyStripes
	}
	from, to := r.from.table(), t.stream(0, tableStripeBytes, 0)
	copies := map[ref]*ref{}
	for offset := int64(0); offset < old.Length; offset += tableStripeBytes {
		records, err := from.readAt(t.ctx, offset, int(min(tableStripeBytes, old.Length-offset)), true)
		if err != nil {
			return ref{}, err
		}
		files, err := parseRecords(records)
		if err != nil {
			return ref{}, invalid(old.CID, err)
		}
		if err := r.files(t.ctx, files, copies); err != nil {
			return ref{}, err
		}
		for _, file := range files {
			if _, err := to.Write(appendRecord(nil, *copies[file])); err != nil {
				return ref{}, err
			}
		}
	}
	root, _, err := to.finish()
	if err != nil {
		return ref{}, err
	}
	return root.await()
}

// files adds those to copies that it lacks. It works on one long file, or on several short ones.
func (r *recoder) files(ctx context.Context, files []ref, copies map[ref]*ref) error {
	group, copying := errgroup.WithContext(ctx)
	room := semaphore.NewWeighted(recodeBytes)
	for _, file := range files {
		if copies[file] != nil {
			continue
		}
		weight := min(max(file.Length, recodeBytes/maxInFlight), recodeBytes)
		if room.Acquire(copying, weight) != nil {
			break
		}
		to := new(ref)
		copies[file] = to
		group.Go(func() (err error) {
			defer room.Release(weight)
			*to, _, err = r.blob(copying, r.from.part(file), r.Code.StripeSize())
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// blob copies a run of stored bytes into stripes of chunk bytes.
func (r *recoder) blob(ctx context.Context, from *blob, chunk int) (ref, kzgfree.Kind, error) {
	length := from.top.Length
	if length > maxStripes*int64(chunk) {
		return ref{}, 0, errTooManyStripes
	}
	key := blobInCode{from.top, r.Code, chunk}
	if copied, ok, err := r.log.regainBlob(ctx, r.up, key); ok || err != nil {
		return copied.top, copied.kind, err
	}
	// Readers skip the tags of a ciphertext that this writer has stored, and count on the form of its
	// listings. A copy of someone else's, which nobody has checked for that, must not pass for one.
	isListing := r.from.IsDir && from.top.ref == r.from.dir.Listing
	if (from.top.flag != 0 || isListing) && !from.isOwn(ctx) {
		ctx = stripe.WithForeignData(ctx)
	}
	stored, err := r.log.regain(ctx, r.up, from.top.CID, chunk)
	if err != nil {
		return ref{}, 0, err
	}
	t := r.s.transferIn(ctx, r.up, r.Code, from.top.flag)
	defer t.end()
	t.stripes.Store(1) // it is under way
	to := t.stream(from.top.flag, chunk, length)
	to.uponSend = func(offset int64, f *future) {
		r.log.noteWhenStored(t, place{Blob: from.top.CID, Chunk: chunk, Offset: offset}, f)
	}
	for offset := int64(0); offset < length; {
		if known, ok := stored[offset]; ok {
			to.pushStored(known)
			offset += known.Length
			continue
		}
		end := offset
		for end < length && stored[end] == (ref{}) {
			end = min(end+int64(chunk), length)
		}
		if err := r.read(t.ctx, from, offset, end, to); err != nil {
			return ref{}, 0, err
		}
		offset = end
	}
	root, kind, err := to.finish()
	if err != nil {
		return ref{}, 0, err
	}
	top, err := root.await()
	if err != nil {
		return ref{}, 0, err
	}
	if top.Length != length {
		return ref{}, 0, errBadCopy(top.CID)
	}
	r.log.noteBlob(key, copiedBlob{top, kind})
	return top, kind, nil
}

// readingBack is an upload whose Put succeeds only once the seats have given the same bytes back.
// That read takes the place of the memory that the Put needed.
type readingBack struct {
	stripe.Upload
	store Source
}

func (u readingBack) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	cid, err := u.Upload.Put(ctx, code, kind, payload)
	if err != nil {
		return cid, err
	}
	h, err := u.store.Header(ctx, cid)
	if err != nil {
		return cid, errNotReadBack(err)
	}
	if h.Code != code || h.Kind() != kind || h.Length() != len(payload) {
		return cid, errBadCopy(cid)
	}
	buf, err := u.store.Read(ctx, h, 0, len(payload))
	if err != nil {
		return cid, errNotReadBack(err)
	}
	defer buf.Release()
	if !bytes.Equal(buf.B, payload) {
		return cid, errBadCopy(cid)
	}
	return cid, nil
}

// errNotReadBack is never NotFound, which a caller would take to be about the original.
func errNotReadBack(err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	return fault.Unavailable.Errorf("the copy could not be read back, so the object stays as it is: %w", err)
}
