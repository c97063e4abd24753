package object

import (
	"context"
	"errors"
	"sort"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// blockBytes is the unit in which a transfer of a whole tree reads and caches listings and
// tables. Small folders lie side by side, so one read serves many. A lookup reads only its pages.
const blockBytes = ageChunkBytes

// blockKey names a cached part of a directory. It holds the root, because what is
// decrypted for one directory must not be served for another that refers to it.
type blockKey struct {
	root    kzgfree.CID
	inTable bool
	pageRef
}

// bytesAt returns a range of the listing's or the table's plaintext.
func (o *Object) bytesAt(ctx context.Context, at blockKey) ([]byte, error) {
	b := o.part(o.dir.Listing)
	if at.inTable {
		b = o.table()
	}
	size, err := b.top.size()
	if err != nil {
		return nil, err
	}
	if at.Offset < 0 || at.Length < 1 || at.Length > maxPageBytes || at.Offset > size-int64(at.Length) {
		return nil, invalid(o.CID, errors.New("its listing points beyond what is stored"))
	}
	if o.sparse && size > shortListBytes {
		return o.block(ctx, b, at)
	}
	data := make([]byte, 0, at.Length)
	for len(data) < at.Length {
		offset := at.Offset + int64(len(data))
		start := offset - offset%blockBytes
		block, err := o.block(ctx, b, blockKey{o.CID, at.inTable, pageRef{Offset: start, Length: int(min(blockBytes, size-start))}})
		if err != nil {
			return nil, err
		}
		block = block[offset-start:]
		data = append(data, block[:min(len(block), at.Length-len(data))]...)
	}
	return data, nil
}

func (o *Object) sparsely() *Object {
	sparse := *o
	sparse.sparse = true
	return &sparse
}

func (o *Object) block(ctx context.Context, b *blob, at blockKey) (block []byte, err error) {
	block, ok := o.s.blocks.get(at)
	if !ok {
		if block, err = b.readAt(ctx, at.Offset, at.Length, o.begun); err != nil {
			return nil, err
		}
		o.s.blocks.add(at, block, len(block))
	}
	return block, nil
}

func (o *Object) page(ctx context.Context, at pageRef) (*page, error) {
	key := blockKey{root: o.CID, pageRef: at}
	if p, ok := o.s.pages.get(key); ok {
		return p, nil
	}
	data, err := o.bytesAt(ctx, key)
	if err != nil {
		return nil, err
	}
	p, err := parsePage(data)
	if err != nil {
		return nil, invalid(o.CID, err)
	}
	o.s.pages.add(key, p, len(data)+p.len()*entryBytes/2)
	return p, nil
}

// self returns the object's own entry. That of the top folder ends the listing.
func (o *Object) self(ctx context.Context) (entry, error) {
	if o.Path != "" {
		return o.entry, nil
	}
	size, err := o.part(o.dir.Listing).top.size()
	if err != nil {
		return entry{}, err
	}
	p, err := o.page(ctx, pageRef{Offset: size - int64(o.dir.Top), Length: o.dir.Top})
	if err != nil {
		return entry{}, err
	}
	if len(p.Entries) != 1 || p.Entries[0].Type != folder || p.Entries[0].Size != o.dir.Size {
		return entry{}, invalid(o.CID, errors.New("its listing does not end with its top folder"))
	}
	return p.Entries[0], nil
}

// from returns some of a folder's entries, starting with the first whose name is
// not before name. It returns none only if there is none. If only one branch of
// the folder cannot be read, the error is a branchError.
func (o *Object) from(ctx context.Context, top pageRef, name string) ([]entry, error) {
	return o.descend(ctx, top, name, func(ctx context.Context, at pageRef, _ string) (*page, error) { return o.page(ctx, at) })
}

// descend is from with another way to read pages.
func (o *Object) descend(ctx context.Context, top pageRef, name string, read func(context.Context, pageRef, string) (*page, error)) ([]entry, error) {
	if top == (pageRef{}) {
		return nil, nil
	}
	p, err := read(ctx, top, name)
	if err != nil {
		return nil, err
	}
	for {
		i := sort.Search(p.len(), func(i int) bool { return p.name(i) >= name })
		if p.Height == 0 {
			return p.Entries[i:], nil
		}
		if i == p.len() {
			return nil, nil
		}
		above := p
		if p, err = read(ctx, above.Branches[i].Page, name); err == nil && (p.Height != above.Height-1 || !p.partial && p.name(p.len()-1) != above.name(i)) {
			err = invalid(o.CID, errors.New("a page of its listing is not the one that belongs there"))
		}
		if err != nil {
			return nil, branchError{err, above.name(i)}
		}
	}
}

// branchError is the failure to read a folder's entries up to the name last.
type branchError struct {
	error
	last string
}

func (e branchError) Unwrap() error { return e.error }

// after returns the first name that sorts after this one.
func after[S ~string](name S) string { return string(name) + "\x00" }

// locate returns the blob that holds a file's bytes, and where they start.
func (o *Object) locate(ctx context.Context, e entry) (*blob, int64, error) {
	var part *ref
	var offset int64
	switch {
	case e.Size == 0:
		return nil, 0, nil
	case e.Type == packedFile:
		part, offset = o.dir.Pack, e.Pack
	case o.dir.Table != nil:
		record, err := o.bytesAt(ctx, blockKey{o.CID, true, pageRef{Offset: e.Record * recordBytes, Length: recordBytes}})
		if err != nil {
			return nil, 0, err
		}
		if refs, err := parseRecords(record); err == nil {
			part = &refs[0]
		}
	}
	if part != nil {
		b := o.part(*part)
		if size, err := b.top.size(); err != nil || offset+e.Size <= size {
			return b, offset, err
		}
	}
	return nil, 0, invalid(o.CID, errors.New("its listing has a file whose bytes it does not hold"))
}
