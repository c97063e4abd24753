package object

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"io"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The CID of a ciphertext says nothing about its plaintext. So an encrypted directory has the
// digests of its pieces in its listing, just before the last page, where no reader looks.
//
// Anyone who knows the public key can make a directory that this node decrypts, and the user
// may pin it. Its digests could put foreign bytes in the place of the user's own. Hence a MAC.
const (
	digestsMagic        = "digests1"
	digestsTrailerBytes = sha256.Size + 8 + len(digestsMagic)
)

// digests describes one blob.
type digests struct {
	root   *future
	size   int64
	hashes []byte
}

func (k keyring) digestsMAC(body []byte) []byte {
	mac := hmac.New(sha256.New, []byte(k.secret))
	mac.Write([]byte("avidp2p/digests/1\x00"))
	mac.Write(body)
	return mac.Sum(nil)
}

func (k keyring) marshalDigests(all []digests) (section []byte, _ error) {
	for _, d := range all {
		root, err := d.root.await()
		if err != nil {
			return nil, err
		}
		section = append(appendRecord(section, ref{CID: root.CID, Length: d.size}), d.hashes...)
	}
	length := len(section)
	section = append(section, k.digestsMAC(section)...)
	return append(binary.BigEndian.AppendUint64(section, uint64(length)), digestsMagic...), nil
}

// blobsOf returns the large files and the pack of an encrypted directory.
func (s *Service) blobsOf(ctx context.Context, root kzgfree.CID, pieceBytes int) ([]api.Blob, error) {
	o, err := s.Open(ctx, root)
	if err != nil {
		return []api.Blob{}, err
	}
	body, err := o.readDigests(ctx)
	switch {
	case fault.Forbidden.Is(err): // it is under a key that this node lacks
		return []api.Blob{}, nil
	case err != nil:
		return []api.Blob{}, err
	}
	digested := parseDigests(body, pieceBytes)
	blobs, err := o.blobsWithoutDigests(ctx)
	if isUnreadable(err) && body != nil { // the digests name the files that a lost table did
		return digested, nil
	}
	// A conversion leaves the listing as it was, so its digests may be of roots that have been replaced.
	byID := map[string]api.Blob{}
	for _, b := range digested {
		byID[b.ID] = b
	}
	for i, b := range blobs {
		if known, ok := byID[b.ID]; ok {
			blobs[i] = known
		}
	}
	return blobs, err
}

// readDigests returns nil unless the directory has digests that this node's first key vouches for.
func (o *Object) readDigests(ctx context.Context) ([]byte, error) {
	listing := o.part(o.dir.Listing)
	size, err := listing.top.size()
	end := size - int64(o.dir.Top+digestsTrailerBytes)
	if err != nil || end < 0 {
		return nil, err
	}
	trailer, err := listing.readAt(ctx, end, digestsTrailerBytes, false)
	if err != nil {
		return nil, err
	}
	mac, length, magic := trailer[:sha256.Size], binary.BigEndian.Uint64(trailer[sha256.Size:]), trailer[sha256.Size+8:]
	if string(magic) != digestsMagic || length > uint64(min(end, maxDigestsBytes)) {
		return nil, nil
	}
	body, err := listing.readAt(ctx, end-int64(length), int(length), false)
	if err != nil || !hmac.Equal(mac, o.s.keys.digestsMAC(body)) {
		return nil, err
	}
	return body, nil
}

func parseDigests(body []byte, pieceBytes int) []api.Blob {
	blobs := []api.Blob{}
	for len(body) >= recordBytes {
		refs, err := parseRecords(body[:recordBytes])
		if body = body[recordBytes:]; err != nil {
			break
		}
		b, count := api.Blob{ID: refs[0].CID.String()}, pieceCount(refs[0].Length, pieceBytes)
		if count*hashBytes > int64(len(body)) {
			break
		}
		for i := range count {
			b.Pieces, body = append(b.Pieces, api.Piece{Index: i, Hash: body[:hashBytes], Last: i == count-1, Stored: true}), body[hashBytes:]
		}
		blobs = append(blobs, b)
	}
	return blobs
}

func pieceCount(size int64, pieceBytes int) int64 {
	return (size + int64(pieceBytes) - 1) / int64(pieceBytes)
}

// blobsWithoutDigests tells only sizes, as for a directory that came as a tar stream. A client asks
// for the digests of those blobs that have the size of one of its files.
func (o *Object) blobsWithoutDigests(ctx context.Context) ([]api.Blob, error) {
	blobs := []api.Blob{}
	offer := func(r ref, pack bool) {
		if size, err := o.part(r).top.size(); err == nil && size > 0 {
			blobs = append(blobs, api.Blob{ID: r.CID.String(), Size: size, Pack: pack, Pieces: []api.Piece{}})
		}
	}
	if o.dir.Pack != nil {
		offer(*o.dir.Pack, true)
	}
	if o.dir.Table == nil || o.dir.Table.Length > maxStripes*recordBytes {
		return blobs, nil
	}
	records, err := o.table().readAt(ctx, 0, int(o.dir.Table.Length), false)
	if err != nil {
		return blobs, err
	}
	refs, _ := parseRecords(records) // a table that is wrong offers nothing
	for _, r := range refs {
		offer(r, false)
	}
	return blobs, nil
}

// DigestBlob reads a blob of the last version, to tell its pieces. It tells none if the blob
// cannot be read, or is under another key than new blobs are.
func (s *Service) DigestBlob(ctx context.Context, upload string, cid kzgfree.CID) (api.Blob, error) {
	d, _, err := s.resume(ctx, upload)
	if err != nil {
		return api.Blob{}, err
	}
	defer d.leave()
	reply := api.Blob{ID: cid.String(), Pieces: []api.Piece{}}
	_, err = s.unlessLost(ctx, func(ctx context.Context) error {
		pieces, err := d.digest(ctx, cid)
		if err == nil {
			reply.Pieces = append(reply.Pieces, pieces...)
		}
		return err
	})
	return reply, err
}

func (d *draft) digest(ctx context.Context, cid kzgfree.CID) (pieces []api.Piece, _ error) {
	o, err := d.s.Open(ctx, cid)
	if err != nil || o.IsDir || !o.Encrypted || d.flag == 0 {
		return nil, err
	}
	head := make([]byte, ageHeaderBytes)
	start := o.blob.cursor(ctx, 0, ageHeaderBytes, pace{depth: 1})
	defer start.close()
	if _, err := io.ReadFull(start, head); err != nil {
		return nil, err
	}
	if _, err := openHeader(head, d.s.keys.identities[0]); err != nil {
		return nil, nil //nolint:nilerr // the user's other machines may lack that key
	}
	r, err := o.Range(ctx, 0, o.Size)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	pieceBytes := pieceSize(d.code, true, false)
	for i, count := int64(0), pieceCount(o.Size, pieceBytes); i < count; i++ {
		hash := blake3.New(hashBytes, nil)
		if _, err := copyN(hash, r, int64(pieceBytes)); err != nil {
			return nil, err
		}
		pieces = append(pieces, api.Piece{Index: i, Hash: hash.Sum(nil), Last: i == count-1, Stored: true})
	}
	return pieces, nil
}
