package object

import (
	"context"
	"io/fs"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Object is a stored file or directory, or something inside a directory. It is
// immutable, holds no memory of the budget, and is safe for concurrent use.
type Object struct {
	// CID names the root. Path leads from there to the object, and is "" for the
	// root itself. Together they always stand for the same bytes.
	CID  kzgfree.CID
	Path string
	// Size counts a file's bytes, or those of all files below a folder.
	Size  int64
	IsDir bool
	// Encrypted means that reading, Lookup and List will use the node's key.
	Encrypted bool
	// Class and Seats are those of the root.
	Class encoding.Class
	Seats int

	// These are set only on what Lookup returns. Mode has fs.ModeDir or
	// fs.ModeSymlink where it applies, and Target is where a link points.
	Mode    fs.FileMode
	ModTime time.Time
	Target  string

	s    *Service
	kind kzgfree.Kind // of the root
	root *kzgfree.Header
	// A file's bytes start at offset in this blob.
	blob   *blob
	offset int64
	// dir is the root, if that is a directory. entry is set below it.
	dir   *directory
	entry entry
	// begun says that the object is read for a transfer that is under way.
	begun bool
	// sparse says that few pages of the listing are wanted.
	sparse bool
	// ahead, if set, bounds the stripes that a reader has on their way.
	ahead int
}

// Open finds an object. It decrypts nothing, and needs no key.
func (s *Service) Open(ctx context.Context, cid kzgfree.CID) (*Object, error) {
	h, err := s.store.Header(ctx, cid)
	if err != nil {
		return nil, err
	}
	o := &Object{CID: cid, Encrypted: h.Kind().IsEncrypted(), Class: h.Class(), Seats: h.Seats(), s: s, kind: h.Kind(), root: h}
	switch h.Kind().Base() {
	case kzgfree.Data, kzgfree.Index:
		x, err := s.indexAt(ctx, h, 0)
		if err != nil {
			return nil, err
		}
		o.blob = o.part(ref{CID: cid, Length: shapeOf(h, x).length})
		o.blob.header = h
		if o.Size, err = o.blob.top.size(); err != nil {
			return nil, err
		}
	case kzgfree.Directory:
		if o.dir, err = readList(ctx, metered{s}, h, parseDirectory); err != nil {
			return nil, err
		}
		o.IsDir, o.Size = true, o.dir.Size
	default:
		return nil, unknownKind(h)
	}
	return o, nil
}

// part returns a blob that must be encrypted if and only if the root is. Else a
// plain directory could make a gateway decrypt for readers without the token.
func (o *Object) part(r ref) *blob {
	return &blob{s: o.s, root: o.CID, parent: o.root, top: claim{r, o.kind & kzgfree.Encrypted, anyHeight}}
}

// table returns the table of a directory that has one.
func (o *Object) table() *blob {
	return &blob{s: o.s, root: o.CID, parent: o.root, top: claim{ref: *o.dir.Table, height: anyHeight}}
}

// Range returns a reader of length bytes of a file, once the first of them is at
// hand. The range must lie within the file. Bytes after it are fetched only if it
// continues an earlier one. ctx covers the reader's life.
func (o *Object) Range(ctx context.Context, offset, length int64) (*Reader, error) {
	switch {
	case o.IsDir:
		return nil, fault.Malformed.Errorf("%s is a folder; list it, or fetch it as a whole", o)
	case o.Mode&fs.ModeSymlink != 0:
		return nil, fault.Malformed.Errorf("%s is a symbolic link to %s; ask for that instead", o, fault.Printable(o.Target))
	case offset < 0 || length < 0 || offset > o.Size || length > o.Size-offset:
		return nil, fault.Malformed.Errorf("%s has %d bytes, so not %d from offset %d", o, o.Size, length, offset)
	}
	return o.blob.reader(ctx, o.offset+offset, length, pace{depth: o.ahead, requested: true})
}

// String returns the object's CID and path, safe to print.
func (o *Object) String() string {
	if o.Path == "" {
		return o.CID.String()
	}
	return o.CID.String() + "/" + fault.Printable(o.Path)
}
