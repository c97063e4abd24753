package object

import (
	"context"
	"io"

	"golang.org/x/crypto/chacha20"
)

// cipherRange returns the stored bytes that a range of the plaintext needs. Those are the whole
// chunks around it, unless the blob is this writer's own. Whole chunks from the first on take the
// header along.
func (b *blob) cipherRange(ctx context.Context, offset, end int64) (from, to int64) {
	stored := func(plain int64) int64 { return ageHeaderBytes + plain + plain/ageChunkBytes*ageTagBytes }
	if offset >= ageChunkBytes {
		from = stored(offset - offset%ageChunkBytes)
	}
	to = min(stored(max(1, (end+ageChunkBytes-1)/ageChunkBytes)*ageChunkBytes), b.top.Length)
	exactFrom, exactTo := stored(offset), stored(end)
	if cipherLength(end) == b.top.Length {
		exactTo = b.top.Length
	}
	if end-offset <= maxExactBytes && exactFrom-from+to-exactTo > minSpareBytes && b.isOwn(ctx) {
		return exactFrom, exactTo
	}
	return from, to
}

// isOwn reports whether this writer encrypted the blob.
//
// A chunk's tag guards against whoever stored the ciphertext: anyone can copy an encrypted
// object, flip some bits, and hand its owner the new CID. Seats cannot, since every byte is
// checked against the CID. If the top stripe is this writer's own, then so is all that it
// lists, and the tags have nothing left to show.
func (b *blob) isOwn(ctx context.Context) bool {
	own, known := b.s.owned.get(b.top.CID)
	if known {
		return own
	}
	h := b.header
	if h == nil {
		var err error
		if h, err = b.headerOf(ctx, b.top.CID); err != nil {
			return false // the read meets that error again
		}
	}
	if own = b.s.store.Wrote(ctx, h); own {
		b.s.remember(h)
	}
	if ctx.Err() == nil {
		b.s.owned.add(b.top.CID, own, 0)
	}
	return own
}

// chunkReader decrypts a cipherRange that leaves the header out. Package age can do
// that only after it has read the last chunk, to authenticate the file's length.
// Here the CID vouches for that, and a lost last stripe must not cost the others.
type chunkReader struct {
	from *cursor
	*payloadKey
	buf    []byte
	unread []byte
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		if err := r.next(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// next decrypts what the range has of one chunk, and checks its tag if that is all of it.
func (r *chunkReader) next() (err error) {
	start, length := r.from.pos, r.from.blob.top.Length
	if start == r.from.end {
		return io.EOF
	}
	number, within := (start-ageHeaderBytes)/ageSealedBytes, (start-ageHeaderBytes)%ageSealedBytes
	end := min(start-within+ageSealedBytes, length)
	sealed := r.buf[:min(end, r.from.end)-start]
	if _, err := io.ReadFull(r.from, sealed); err != nil {
		return err
	}
	nonce := chunkNonce(uint64(number), end == length)
	if within == 0 && r.from.pos == end {
		r.unread, err = r.aead.Open(sealed[:0], nonce, sealed, nil)
		return err
	}
	keystream, err := chacha20.NewUnauthenticatedCipher(r.key, nonce)
	if err != nil {
		return err
	}
	// The first block of the keystream is the tag's key.
	var block [64]byte
	keystream.SetCounter(1 + uint32(within)/uint32(len(block)))
	skipped := block[:int(within)%len(block)]
	keystream.XORKeyStream(skipped, skipped)
	r.unread = sealed[:min(int64(len(sealed)), end-ageTagBytes-start)]
	keystream.XORKeyStream(r.unread, r.unread)
	return nil
}
