package object

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/tree"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// need is a stripe that the finished object has.
type need struct {
	// part and index are what the client knows it by. part is "" for a stripe that lists others.
	part  string
	index int64
	// length, if set, is that of a plain piece, which only the client has vouched for so far.
	length int64
}

// manifest builds an object out of stored pieces. It writes only the stripes that list them.
type manifest struct {
	*stage
	d *draft
	t *transfer
	// pieces holds those that have come since the last file.
	pieces  []api.Item
	packed  int64
	digests []digests
	// reused holds the blobs of the last version, whose stripes are yet to be found.
	reused map[kzgfree.CID]int64

	mu    sync.Mutex
	needs map[kzgfree.CID]need
}

func (m *manifest) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	cid, err := m.stage.Put(ctx, code, kind, payload)
	if err != nil {
		return cid, err
	}
	return cid, m.need(cid, need{})
}

func (m *manifest) need(cid kzgfree.CID, n need) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if known := m.needs[cid]; known.length != 0 && n.length != 0 && known.length != n.length {
		return errManifest("it gives one piece two lengths")
	} else if known.length == 0 {
		m.needs[cid] = n
	}
	if len(m.needs) > maxStripes {
		return errTooManyStripes
	}
	return nil
}

func errManifest(why string) error {
	return fault.Malformed.Errorf("the manifest is wrong: %s; /openapi.yaml describes it", why)
}

// build reads all of r, and returns the object's label once its lists are stored.
func (m *manifest) build(ctx context.Context, r io.Reader) (label stripe.Label, err error) {
	m.t = m.d.s.transferIn(ctx, m, m.d.code, m.d.flag)
	defer m.t.end()
	m.t.stripes.Store(1) // it is under way
	var w *treeWriter
	if m.d.directory {
		if w, err = newTreeWriter(m.t, m); err != nil {
			return label, err
		}
		defer w.dirs.discard()
	}
	lines := bufio.NewScanner(&source{r: r})
	lines.Buffer(nil, maxItemBytes)
	for lines.Scan() {
		var item api.Item
		if err := json.Unmarshal(lines.Bytes(), &item); err != nil {
			if lines.Err() != nil {
				break
			}
			return label, errManifest("a line is not an item in JSON")
		}
		if item.Type != api.ItemEnd {
			if err := m.add(w, item); err != nil {
				return label, err
			}
			continue
		}
		if lines.Scan() || lines.Err() != nil {
			return label, errManifest("it goes on after its end")
		}
		if w == nil {
			return m.finishFile(item.Size)
		} else if item.Size != m.packed {
			return label, errManifest("the pack is not as long as its files")
		}
		return w.finish()
	}
	if err := lines.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return label, err
	}
	return label, errManifest("it has no end, or a line is too long")
}

func (m *manifest) add(w *treeWriter, item api.Item) error {
	if item.Type == api.ItemPiece {
		if m.pieces = append(m.pieces, api.Item{CID: item.CID, Blob: item.Blob, Hash: item.Hash}); len(m.pieces) > maxStripes {
			return errTooManyStripes
		}
		if len(item.CID)+len(item.Blob)+len(item.Hash) > 2*maxLabelBytes {
			return errManifest("a piece has an impossible name")
		}
		return nil
	}
	if w == nil {
		return errManifest("only a directory has entries")
	}
	e, err := entryOfItem(item)
	if err == nil {
		err = w.add(e)
	}
	if err == nil && len(m.pieces) > 0 {
		err = errManifest("it has pieces for something that is no large file")
	}
	return err
}

func entryOfItem(item api.Item) (tree.Entry, error) {
	path, err := tree.Clean(string(item.Path))
	if err != nil {
		return tree.Entry{}, err
	}
	e := tree.Entry{Path: path, Mode: tree.FileMode(item.Mode), ModTime: time.Unix(item.Seconds, int64(item.Nanos))}
	ok := path != ""
	switch item.Type {
	case api.TypeDirectory:
		e.Mode, ok = e.Mode|fs.ModeDir, true
	case api.TypeFile:
		e.Size, ok = item.Size, ok && item.Size >= 0 && item.Size <= maxSize
	case api.TypeSymlink:
		e.Mode, e.Target, ok = e.Mode|fs.ModeSymlink, string(item.Target), ok && tree.ValidTarget(string(item.Target))
	case api.ItemHardLink:
		e.SameAs, _ = tree.Clean(string(item.Target))
		ok = ok && e.SameAs != ""
	case api.ItemMissing:
		e.Missing, ok = fs.ErrNotExist, true
	default:
		ok = false
	}
	if !ok {
		return e, fault.Malformed.Errorf("the manifest's entry %.200q has an impossible type, name, size or target", item.Path)
	}
	return e, nil
}

func (m *manifest) finishFile(size int64) (stripe.Label, error) {
	future, err := m.large(size)
	if err != nil {
		return stripe.Label{}, err
	}
	root, err := future.await()
	label := stripe.Label{Root: root.CID, Size: size, Class: m.d.code.Class(), Kind: kzgfree.Data | m.d.flag}
	if size > int64(pieceSize(m.d.code, m.d.flag != 0, false)) {
		label.Kind = kzgfree.Index | m.d.flag
	}
	return label, err
}

func (m *manifest) packSize() int64 { return m.packed }

func (m *manifest) small(size int64) error {
	m.packed += size
	return nil
}

func (m *manifest) large(size int64) (*future, error) { return m.content(size, false) }

func (m *manifest) finishPack() (*future, error) {
	if m.packed == 0 && len(m.pieces) == 0 {
		return nil, nil
	}
	return m.content(m.packed, true)
}

func (m *manifest) trailer() ([]byte, error) {
	if m.d.flag == 0 {
		return nil, nil
	}
	return m.d.s.keys.marshalDigests(m.digests)
}

// content joins the pieces that have come, and returns the root to come.
func (m *manifest) content(size int64, pack bool) (root *future, err error) {
	pieces, pieceBytes := m.pieces, pieceSize(m.d.code, m.d.flag != 0, pack)
	if m.pieces = nil; size < 1 || size > maxSize || pieceCount(size, pieceBytes) != int64(len(pieces)) {
		return nil, errManifest("the pieces of a file do not add up to its size")
	}
	if m.d.flag == 0 {
		return m.join(pieces, size, pieceBytes, m.plainPiece)
	}
	record := digests{size: size}
	for _, p := range pieces {
		if p.Blob != pieces[0].Blob || len(p.Hash) != hashBytes || !m.d.directory && !isBlobID(p.Blob) {
			return nil, errManifest("the pieces of an encrypted file need a hash each, and one blob")
		}
		record.hashes = append(record.hashes, p.Hash...)
	}
	if isBlobID(pieces[0].Blob) {
		record.root, err = m.join(pieces, size, pieceBytes, m.encryptedPiece)
	} else {
		record.root, err = m.reuse(pieces[0].Blob, size)
	}
	m.digests = append(m.digests, record)
	return record.root, err
}

func (m *manifest) reuse(blob string, size int64) (*future, error) {
	cid, err := kzgfree.ParseCID(blob)
	if known := m.reused[cid]; err != nil || known != 0 && known != size {
		return nil, errManifest("it names a blob that cannot be")
	}
	m.reused[cid] = size
	return arrived(ref{CID: cid, Length: cipherLength(size)}), nil
}

type pieceFinder func(item api.Item, index, length int64, last bool) (ref, error)

func (m *manifest) join(pieces []api.Item, size int64, pieceBytes int, find pieceFinder) (*future, error) {
	s := m.t.stream(m.d.flag, 0, 0)
	for i, item := range pieces {
		stored, err := find(item, int64(i), min(int64(pieceBytes), size-int64(i)*int64(pieceBytes)), i == len(pieces)-1)
		if err != nil {
			return nil, err
		}
		s.pushStored(stored)
	}
	root, _, err := s.finish()
	return root, err
}

func (m *manifest) plainPiece(item api.Item, _, length int64, _ bool) (ref, error) {
	cid, err := kzgfree.ParseCID(item.CID)
	if err != nil {
		return ref{}, err
	}
	return ref{CID: cid, Length: length}, m.need(cid, need{part: item.CID, length: length})
}

func (m *manifest) encryptedPiece(item api.Item, index, length int64, last bool) (ref, error) {
	_, p := m.d.storedPiece(item.Blob, index)
	want := cipherLength(length)
	if index > 0 {
		want -= ageHeaderBytes
	}
	switch {
	case p.stored == nil:
		return ref{}, errResend("the gateway lacks a piece")
	case p.hash != [hashBytes]byte(item.Hash) || p.last != last || p.stored.Length != want:
		return ref{}, errManifest("it describes a piece otherwise than it was sent")
	}
	return *p.stored, m.need(p.stored.CID, need{part: item.Blob, index: index})
}

func arrived(r ref) *future {
	f := &future{done: make(chan struct{}), ref: r}
	close(f.done)
	return f
}
