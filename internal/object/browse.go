package object

import (
	"cmp"
	"context"
	"encoding/base64"
	"io/fs"
	"strings"
	"unicode/utf8"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// Lookup finds something below a folder. It follows no link, and fetches only
// the parts of the listing that are on its way.
func (o *Object) Lookup(ctx context.Context, path string) (*Object, error) {
	path, err := tree.Clean(path)
	if err != nil || path == "" {
		return o, err
	}
	if !o.IsDir {
		return nil, o.noFolder(fault.NotFound)
	}
	at := *o
	o = o.sparsely()
	if at.entry, err = o.self(ctx); err != nil {
		return nil, err
	}
	for name := range strings.SplitSeq(path, "/") {
		if !at.IsDir {
			return nil, at.noFolder(fault.NotFound)
		}
		entries, err := o.descend(ctx, at.entry.Page, name, o.pageWith)
		if err != nil {
			return nil, err
		}
		if len(entries) == 0 || string(entries[0].Name) != name {
			return nil, fault.NotFound.Errorf("%s has no %.200q; `avidp2p ls` lists what it has", &at, name)
		}
		at = at.child(entries[0])
	}
	if at.Mode.IsRegular() {
		if at.blob, at.offset, err = o.locate(ctx, at.entry); err != nil {
			return nil, err
		}
	}
	return &at, nil
}

func (o *Object) child(e entry) Object {
	c, d := *o, e.describe(tree.Join(o.Path, string(e.Name)))
	c.entry, c.Path, c.Size, c.IsDir, c.Mode, c.ModTime, c.Target = e, d.Path, d.Size, d.Mode.IsDir(), d.Mode, d.ModTime, d.Target
	return c
}

func (o *Object) noFolder(kind fault.Kind) error {
	if o.Target != "" {
		return kind.Errorf("%s is not a folder but a symbolic link to %s; ask for that instead", o, fault.Printable(o.Target))
	}
	return kind.Errorf("%s is a file, not a folder", o)
}

// List returns up to limit entries of a folder, which 0 or too many turn into
// maxListing. next is "" or the Next of the page before. Only the last page is empty.
func (o *Object) List(ctx context.Context, next string, limit int) (api.Listing, error) {
	if !o.IsDir {
		return api.Listing{}, o.noFolder(fault.Malformed)
	}
	last, err := base64.RawURLEncoding.DecodeString(next)
	if err != nil {
		return api.Listing{}, fault.Malformed.Errorf("%.80q does not come from a listing; pass on the value of next unchanged", next)
	}
	o = o.sparsely()
	self, err := o.self(ctx)
	if err != nil {
		return api.Listing{}, err
	}
	limit = min(cmp.Or(max(limit, 0), maxListing), maxListing)
	listing := api.Listing{Entries: []api.Entry{}}
	for length := 0; ; {
		entries, err := o.from(ctx, self.Page, after(string(last)))
		if err != nil || len(entries) == 0 {
			return listing, err
		}
		for _, e := range entries {
			if len(listing.Entries) == limit || length > maxListingBytes {
				listing.Next = base64.RawURLEncoding.EncodeToString(last)
				return listing, nil
			}
			child := o.child(e)
			listing.Entries = append(listing.Entries, DescribeEntry(&child))
			last, length = []byte(e.Name), length+len(e.Name)+len(e.Target)
		}
	}
}

// DescribeEntry returns an object as the HTTP API shows it. A root has no name,
// mode or time.
func DescribeEntry(o *Object) api.Entry {
	e := api.Entry{Type: api.TypeFile, Size: o.Size, Mode: tree.UnixMode(o.Mode), Modified: o.ModTime}
	switch {
	case o.IsDir:
		e.Type = api.TypeDirectory
	case o.Mode&fs.ModeSymlink != 0:
		e.Type = api.TypeSymlink
	}
	e.Name, e.NameBytes = forJSON(string(o.entry.Name))
	e.Target, e.TargetBytes = forJSON(o.Target)
	return e
}

// forJSON returns a name as text, and also as bytes if the text is not the same.
func forJSON(name string) (string, []byte) {
	if utf8.ValidString(name) {
		return name, nil
	}
	return strings.ToValidUTF8(name, "\uFFFD"), []byte(name)
}
