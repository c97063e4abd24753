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

// treeWriter sorts a tar stream into the three parts of a directory.
type treeWriter struct {
	t             *transfer
	pack, listing *sink
	table         *stream
	dirs          *dirBuilder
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
	w := &treeWriter{t: t, table: t.stream(0, tableStripeBytes, 0)}
	pack := t.stream(t.flag, packSize(t.code), 0)
	pack.use = parked
	if w.pack, err = pack.sink(); err != nil {
		return label, err
	}
	if w.listing, err = t.stream(t.flag, listingStripeBytes, 0).sink(); err != nil {
		return label, err
	}
	w.dirs = newDirBuilder(w.listing, s.dirMemory)
	defer w.dirs.discard()

	for in := tree.NewReader(&source{r: r, size: max(o.Size, 0)}); ; {
		e, err := in.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			return w.finish()
		}
		if err == nil {
			err = w.add(e, in)
		}
		if err != nil {
			return label, err
		}
	}
}

func (w *treeWriter) add(from tree.Entry, contents io.Reader) (err error) {
	e := entry{Pack: w.pack.size, Size: from.Size}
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
		e.Type, err = packedFile, w.pack.copy(contents, from.Size)
	default:
		e.Type, e.Record, w.lastLarge = largeFile, w.records, from.Path
		err = w.addLarge(contents, from.Size)
	}
	if err != nil {
		return err
	}
	if err := w.dirs.add(from, e); err != nil {
		return err
	}
	return w.t.err()
}

func (w *treeWriter) addLarge(contents io.Reader, size int64) error {
	if size > maxStripes*int64(w.t.code.StripeSize()) {
		return errTooManyStripes
	}
	root, _, err := w.t.object(contents, size)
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
	if w.pack.size > 0 {
		if pack, _, err = w.pack.finish(); err != nil {
			return label, err
		}
	}
	top, err := w.dirs.finish()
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
