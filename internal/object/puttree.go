package object

import (
	"context"
	"io"

	"github.com/fxamacker/cbor/v2"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/tree"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// PutTree is Put for a tar stream, which it stores as a directory. It keeps
// files, folders and links with their modes and times, and refuses anything else.
// A file that the stream takes back with a notice is left out.
func (s *Service) PutTree(ctx context.Context, r io.Reader, o PutOptions) (stripe.Pin, error) {
	return s.put(ctx, r, o, s.writeTree)
}

// treeContents is where the bytes of a directory's files come from, in the order of its entries.
type treeContents interface {
	packSize() int64
	// small adds the current file to the pack, and large makes an object of it.
	small(size int64) error
	large(size int64) (*future, error)
	// finishPack returns nil if the pack is empty.
	finishPack() (*future, error)
	// trailer returns what goes in the listing before its last page.
	trailer() ([]byte, error)
}

// treeWriter sorts entries into the three parts of a directory.
type treeWriter struct {
	t        *transfer
	contents treeContents
	listing  *sink
	table    *stream
	dirs     *dirBuilder
	// unrecorded holds the roots of the latest large files, which the table lacks.
	unrecorded []*future
	records    int64
	// lastLarge is the path of the entry before, if that was a large file.
	lastLarge string
}

func (s *Service) writeTree(ctx context.Context, up stripe.Upload, r io.Reader, o WriteOptions) (label stripe.Label, err error) {
	t, err := s.transfer(ctx, up, o)
	if err != nil {
		return label, err
	}
	defer t.end()
	pack := t.streamCutBy(packSize, 0)
	pack.use = parked
	contents := &tarContents{t: t, in: tree.NewReader(&source{r: r, size: max(o.Size, 0)})}
	if contents.pack, err = pack.sink(); err != nil {
		return label, err
	}
	w, err := newTreeWriter(t, contents)
	if err != nil {
		return label, err
	}
	defer w.dirs.discard()

	for {
		e, err := contents.in.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			return w.finish()
		}
		if err == nil {
			err = w.add(e)
		}
		if err != nil {
			return label, err
		}
	}
}

// tarContents stores the files of a tar stream as they come.
type tarContents struct {
	t    *transfer
	in   *tree.Reader
	pack *sink
}

func (c *tarContents) packSize() int64          { return c.pack.size }
func (c *tarContents) small(size int64) error   { return c.pack.copy(c.in, size) }
func (c *tarContents) trailer() ([]byte, error) { return nil, nil }

func (c *tarContents) large(size int64) (*future, error) {
	root, _, err := c.t.object(c.in, size)
	return root, err
}

func (c *tarContents) finishPack() (root *future, err error) {
	if c.pack.size > 0 {
		root, _, err = c.pack.finish()
	}
	return root, err
}

// newTreeWriter returns a writer whose dirs the caller must discard.
func newTreeWriter(t *transfer, contents treeContents) (*treeWriter, error) {
	listing, err := t.stream(t.flag, listingStripeBytes, 0).sink()
	if err != nil {
		return nil, err
	}
	return &treeWriter{t: t, contents: contents, listing: listing, table: t.stream(0, tableStripeBytes, 0), dirs: newDirBuilder(listing, t.s.dirMemory)}, nil
}

func (w *treeWriter) add(from tree.Entry) (err error) {
	e := entry{Pack: w.contents.packSize(), Size: from.Size}
	lastLarge := w.lastLarge
	w.lastLarge = ""
	switch {
	case from.Missing != nil:
		if from.Path != "" && from.Path == lastLarge {
			w.unrecorded, w.records = w.unrecorded[:len(w.unrecorded)-1], w.records-1
		}
		return w.dirs.remove(from.Path, e.Pack)
	case from.SameAs != "":
		e, err = w.dirs.original(from)
	case from.Mode.IsDir():
		e.Type = folder
	case from.Target != "":
		e.Type, e.Target = symlink, cbor.ByteString(from.Target)
	case from.Size < ownObjectBytes:
		e.Type, err = packedFile, w.contents.small(from.Size)
	default:
		e.Type, e.Record, w.lastLarge = largeFile, w.records, from.Path
		err = w.addLarge(from.Size)
	}
	if err != nil {
		return err
	}
	if err := w.dirs.add(from, e); err != nil {
		return err
	}
	return w.t.err()
}

func (w *treeWriter) addLarge(size int64) error {
	if size > maxStripes*int64(w.t.code.StripeSize()) {
		return errTooManyStripes
	}
	root, err := w.contents.large(size)
	if err != nil {
		return err
	}
	w.unrecorded, w.records = append(w.unrecorded, root), w.records+1
	// Files that far back are stored already, so this does not stall the upload.
	return w.record(maxInFlight * shortStripeShare)
}

// record adds all but the latest large files to the table.
func (w *treeWriter) record(latest int) error {
	for ; len(w.unrecorded) > latest; w.unrecorded = w.unrecorded[1:] {
		root, err := w.unrecorded[0].await()
		if err != nil {
			return err
		}
		if _, err := w.table.Write(appendRecord(nil, root)); err != nil {
			return err
		}
	}
	return nil
}

func (w *treeWriter) finish() (label stripe.Label, err error) {
	var pack, listing, table *future
	if pack, err = w.contents.finishPack(); err != nil {
		return label, err
	}
	trailer, err := w.contents.trailer()
	if err != nil {
		return label, err
	}
	top, err := w.dirs.finish(trailer)
	if err != nil {
		return label, err
	}
	if listing, _, err = w.listing.finish(); err != nil {
		return label, err
	}
	if w.records > 0 {
		if err := w.record(0); err != nil {
			return label, err
		}
		if table, _, err = w.table.finish(); err != nil {
			return label, err
		}
	}
	w.t.running.Wait()
	if err := w.t.err(); err != nil {
		return label, err
	}
	d := directory{Version: directoryVersion, Size: w.dirs.top.Size, Listing: listing.ref, Top: top.Length}
	if pack != nil {
		d.Pack = &pack.ref
	}
	if table != nil {
		d.Table = &table.ref
	}
	label = stripe.Label{Size: d.Size, Class: w.t.code.Class(), Kind: kzgfree.Directory | w.t.flag}
	label.Root, err = w.t.putList(label.Kind, codec.Marshal(d))
	return label, err
}
