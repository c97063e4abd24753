package object

import (
	"bytes"
	"cmp"
	"context"
	"crypto/cipher"
	"encoding/hex"
	"io"

	"filippo.io/age"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const hashBytes = 32

// draftBlob is an age file that is written piece by piece, in any order.
//
// A piece's nonces follow from its place, so one place must never see two plaintexts. The hash
// of the first is therefore on disk before any of its ciphertext exists, and others are refused.
//
// That is enough while the process lives. After a restart the disk may be an old copy, which
// lacks the latest hashes. A blob is then continued only for the same stamp, by which the
// client says that its source has not been touched since the blob was begun.
type draftBlob struct {
	header   []byte
	stamp    string
	recalled bool
	pieces   map[int64]*draftPiece
}

type draftPiece struct {
	hash   [hashBytes]byte
	last   bool
	stored *ref
}

// intent is the note that a piece is about to be encrypted.
type intent struct {
	Header []byte          `cbor:"header"`
	Stamp  string          `cbor:"stamp"`
	Hash   [hashBytes]byte `cbor:"hash"`
	Last   bool            `cbor:"last"`
}

// PieceOptions describes a piece. A plain one has only a Length.
type PieceOptions struct {
	Length int64
	// Blob is 32 hexadecimal digits of the client's choice.
	Blob  string
	Index int64
	Last  bool
	Stamp string
	// From, if set, names another blob, whose piece at Index is taken in the place of a body.
	From string
}

// PutPiece stores one piece of an upload. Once it has read all of r, it goes on though ctx ends.
func (s *Service) PutPiece(ctx context.Context, upload string, o PieceOptions, r io.Reader) (api.Piece, error) {
	d, _, err := s.resume(ctx, upload)
	if err != nil {
		return api.Piece{}, err
	}
	defer d.leave()
	if err := d.checkPiece(o); err != nil {
		return api.Piece{}, err
	}
	st, err := d.currentStage(ctx)
	if err != nil {
		return api.Piece{}, err
	}
	var buf *pool.Buffer
	var l *lease
	if o.From == "" {
		buf, l, err = d.receive(ctx, st, r, o.Length)
	} else {
		buf, l, err = d.copyPiece(ctx, st, o)
	}
	if err != nil {
		return api.Piece{}, err
	}
	landed := make(chan struct{})
	d.mu.Lock()
	d.busy++
	d.flights[landed] = true
	d.mu.Unlock()
	var piece api.Piece
	go func() {
		defer close(landed)
		defer d.leave()
		piece, err = d.store(st, o, buf)
		l.release()
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.flights, landed)
	}()
	select {
	case <-landed:
	case <-ctx.Done():
		return api.Piece{}, context.Cause(ctx)
	}
	if err != nil && d.ctx.Err() != nil {
		return api.Piece{}, errResend("the gateway has given this upload up")
	}
	return piece, d.endIfRetired(err)
}

func isBlobID(id string) bool {
	raw, err := hex.DecodeString(id)
	return err == nil && len(raw) == 16
}

func (d *draft) checkPiece(o PieceOptions) error {
	full := int64(pieceSize(d.code, d.flag != 0, false))
	switch {
	case o.Length < 1 || o.Length > full:
		return fault.Malformed.Errorf("a piece of this upload has a stated length of 1 to %d bytes", full)
	case d.flag == 0 && o != PieceOptions{Length: o.Length}:
		return fault.Malformed.Errorf("a piece of a plain upload takes no parameters")
	case d.flag == 0:
	case !isBlobID(o.Blob) || o.Index < 0 || o.Index >= maxStripes || len(o.Stamp) > maxLabelBytes:
		return fault.Malformed.Errorf("an encrypted piece needs a blob of 32 hexadecimal digits, an index below %d, and a stamp of at most %d bytes", maxStripes, maxLabelBytes)
	case !o.Last && o.Length != full:
		return fault.Malformed.Errorf("every piece but the last has %d bytes, not %d", full, o.Length)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.stripes)+d.pieces >= maxStripes {
		return errTooManyStripes
	}
	return nil
}

// receive reads a piece as any upload fills a stripe, so that a slow client holds nobody up.
func (d *draft) receive(ctx context.Context, st *stage, r io.Reader, length int64) (*pool.Buffer, *lease, error) {
	t := d.s.transferIn(ctx, st, d.code, d.flag)
	defer t.end()
	t.stripes.Store(1) // it is under way
	filling := t.stream(0, int(length)+1, length)
	if err := (&sink{stream: filling, plain: filling}).copy(&source{r: r, size: length}, length); err != nil {
		return nil, nil, err
	}
	buf, l, err := filling.buffer.take(t)
	if err == nil && l == nil {
		l, err = t.borrow(int(length), moving)
	}
	if err != nil {
		buf.Release()
		return nil, nil, err
	}
	l.move()
	return buf, l, nil
}

// copyPiece reads a piece back from the swarm. A file that starts as an earlier one did needs a key
// of its own, and its client, which has passed over that start, need not go back.
func (d *draft) copyPiece(ctx context.Context, st *stage, o PieceOptions) (buf *pool.Buffer, l *lease, _ error) {
	lost, err := d.s.unlessLost(ctx, func(ctx context.Context) error {
		r, err := d.openPiece(ctx, o)
		if err != nil {
			return err
		}
		defer r.Close()
		buf, l, err = d.receive(ctx, st, r, o.Length)
		return err
	})
	if lost {
		d.forget(need{part: o.From, index: o.Index})
		return nil, nil, errResend("a part that was stored before is gone")
	}
	return buf, l, err
}

func (d *draft) openPiece(ctx context.Context, o PieceOptions) (io.ReadCloser, error) {
	pieceBytes := int64(pieceSize(d.code, true, false))
	if !isBlobID(o.From) {
		cid, err := kzgfree.ParseCID(o.From)
		if err != nil {
			return nil, err
		}
		from, err := d.s.Open(ctx, cid)
		if err != nil {
			return nil, err
		}
		return from.Range(ctx, o.Index*pieceBytes, o.Length)
	}
	header, p := d.storedPiece(o.From, o.Index)
	if p.stored == nil {
		return nil, fault.NotFound.Errorf("blob %s has no piece %d", o.From, o.Index)
	}
	key, err := openHeader(header, d.s.keys.identities...)
	if err != nil {
		return nil, err
	}
	var skip int64
	if o.Index == 0 {
		skip = ageHeaderBytes
	}
	b := &blob{s: d.s, root: p.stored.CID, top: claim{*p.stored, d.flag, 0}}
	return &pieceReader{
		from: b.cursor(ctx, skip, p.stored.Length, pace{depth: 1, begun: true}), aead: key.aead,
		chunk: uint64(o.Index * pieceBytes / ageChunkBytes), last: p.last, buf: make([]byte, ageSealedBytes),
	}, nil
}

// storedPiece returns a blob's header and one of its pieces, which is zero if there is none.
func (d *draft) storedPiece(blob string, index int64) ([]byte, draftPiece) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b := d.blobs[blob]; b != nil && b.pieces[index] != nil {
		return b.header, *b.pieces[index]
	}
	return nil, draftPiece{}
}

// store takes over buf.
func (d *draft) store(st *stage, o PieceOptions, buf *pool.Buffer) (piece api.Piece, err error) {
	defer func() { buf.Release() }()
	if d.flag != 0 {
		hash := blake3.Sum256(buf.B)
		if buf, err = d.encrypt(o, hash, buf); err != nil {
			return piece, err
		}
		piece = api.Piece{Index: o.Index, Hash: hash[:], Last: o.Last}
	}
	cid, err := st.Put(d.ctx, d.code, kzgfree.Data|d.flag, buf.B)
	if err != nil {
		return piece, err
	}
	if piece.Stored = true; d.flag == 0 {
		piece.CID = cid.String()
	}
	stored := ref{CID: cid, Length: int64(len(buf.B))}
	d.markStored(o.Blob, o.Index, stored)
	return piece, d.note(draftNote{Blob: o.Blob, Index: o.Index, Stored: &stored})
}

// encrypt takes over plain.
func (d *draft) encrypt(o PieceOptions, hash [hashBytes]byte, plain *pool.Buffer) (*pool.Buffer, error) {
	defer plain.Release()
	claimed, err := d.claim(o, hash)
	if err != nil {
		return nil, err
	}
	if err := d.note(draftNote{Blob: o.Blob, Index: o.Index, Intent: &claimed}); err != nil {
		return nil, err
	}
	key, err := openHeader(claimed.Header, d.s.keys.identities...)
	if err != nil {
		return nil, err
	}
	sealed := pool.Get(int(cipherLength(o.Length)))
	if sealed.B = sealed.B[:0]; o.Index == 0 {
		sealed.B = append(sealed.B, claimed.Header...)
	}
	chunk := uint64(o.Index) * uint64(pieceSize(d.code, true, false)/ageChunkBytes)
	for rest := plain.B; len(rest) > 0; chunk++ {
		n := min(len(rest), ageChunkBytes)
		sealed.B, rest = key.aead.Seal(sealed.B, chunkNonce(chunk, o.Last && n == len(rest)), rest[:n], nil), rest[n:]
	}
	return sealed, nil
}

// claim gives a place in a blob to one plaintext, for good.
func (d *draft) claim(o PieceOptions, hash [hashBytes]byte) (intent, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	b := d.blobs[o.Blob]
	if b == nil {
		var header bytes.Buffer // which is all that age writes before the first chunk is full
		if _, err := age.Encrypt(&header, d.s.keys.recipient); err != nil {
			return intent{}, err
		}
		b = &draftBlob{header: header.Bytes(), stamp: o.Stamp, pieces: map[int64]*draftPiece{}}
		d.blobs[o.Blob] = b
	}
	switch p := b.pieces[o.Index]; {
	case p != nil && (p.hash != hash || p.last != o.Last):
		return intent{}, errResend("other bytes have been encrypted in this piece's place")
	case p == nil && b.recalled && (b.stamp == "" || b.stamp != o.Stamp):
		return intent{}, errResend("the source has changed since the gateway was restarted")
	case p == nil:
		b.pieces[o.Index], d.pieces = &draftPiece{hash: hash, last: o.Last}, d.pieces+1
	}
	return intent{Header: b.header, Stamp: b.stamp, Hash: hash, Last: o.Last}, nil
}

// recall takes over an intent that an earlier process has noted.
func (d *draft) recall(blob string, index int64, i intent) {
	d.mu.Lock()
	defer d.mu.Unlock()
	b := cmp.Or(d.blobs[blob], &draftBlob{header: i.Header, stamp: i.Stamp, recalled: true, pieces: map[int64]*draftPiece{}})
	if d.blobs[blob] = b; b.pieces[index] == nil {
		b.pieces[index], d.pieces = &draftPiece{hash: i.Hash, last: i.Last}, d.pieces+1
	}
}

func (d *draft) markStored(blob string, index int64, stored ref) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b := d.blobs[blob]; d.flag == 0 {
		d.stripes[stored.CID] = true
	} else if b != nil && b.pieces[index] != nil {
		b.pieces[index].stored = &stored
	}
}

// forget stops offering something that is lost. A piece keeps its hash, and so its place.
func (d *draft) forget(n need) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b := d.blobs[n.part]; b != nil && b.pieces[n.index] != nil {
		b.pieces[n.index].stored = nil
	} else if cid, err := kzgfree.ParseCID(n.part); err == nil {
		d.lost[cid.String()] = true
		delete(d.stripes, cid)
	}
}

// pieceReader decrypts one piece of a blob whose other pieces may not exist yet.
type pieceReader struct {
	from        *cursor
	aead        cipher.AEAD
	chunk       uint64
	last        bool
	buf, unread []byte
}

func (r *pieceReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		sealed := r.buf[:min(ageSealedBytes, r.from.end-r.from.pos)]
		if len(sealed) == 0 {
			return 0, io.EOF
		}
		_, err := io.ReadFull(r.from, sealed)
		if err != nil {
			return 0, err
		}
		if r.unread, err = r.aead.Open(sealed[:0], chunkNonce(r.chunk, r.last && r.from.pos == r.from.end), sealed, nil); err != nil {
			return 0, r.from.blob.undecrypted(err)
		}
		r.chunk++
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (r *pieceReader) Close() error {
	r.from.close()
	return nil
}
