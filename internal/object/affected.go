package object

import (
	"context"
	"errors"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/tree"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// PinByID returns one of the writer's pins, with its name decrypted.
func (s *Service) PinByID(ctx context.Context, id avid.PinID) (stripe.Pin, error) {
	pin, err := s.store.Pin(ctx, id)
	if err == nil {
		pin.Name = s.nameOf(pin)
	}
	return pin, err
}

// AffectedFiles returns up to limit paths of a directory's files that have bytes in the lost
// stripes, or in others that turn out to be unreadable. A path that ends in a slash is a folder
// of which some entries cannot be listed. It reads no file.
func (s *Service) AffectedFiles(ctx context.Context, root kzgfree.CID, lost map[kzgfree.CID]bool, limit int) ([]string, error) {
	if lost[root] {
		return []string{"/"}, nil
	}
	ctx = stripe.WithoutRetry(ctx)
	o, err := s.Open(ctx, root)
	if err != nil || !o.IsDir {
		return nil, err
	}
	a := &assessment{Object: o, lost: lost, limit: limit, entries: o.dir.Listing.Length}
	if o.dir.Pack != nil {
		if a.packGaps, err = a.gaps(ctx, o.part(*o.dir.Pack).top, 0); err != nil {
			return nil, err
		}
	}
	top, err := o.self(ctx)
	if isUnreadable(err) {
		return []string{"/"}, nil
	} else if err == nil {
		err = a.folder(ctx, "", top.Page)
	}
	return a.paths, err
}

// assessment is one search of a directory for affected files.
type assessment struct {
	*Object
	lost     map[kzgfree.CID]bool
	packGaps []storedRange
	paths    []string
	limit    int
	// entries bounds those still to be met, since a hostile listing's folders can contain each other.
	entries int64
}

// storedRange is some of a blob's stored bytes.
type storedRange struct{ start, end int64 }

func (a *assessment) folder(ctx context.Context, path string, top pageRef) error {
	for next := ""; ; {
		entries, err := a.from(ctx, top, next)
		if isUnreadable(err) {
			a.paths = append(a.paths, path+"/")
			branch, ok := errors.AsType[branchError](err)
			if next = after(branch.last); ok && len(a.paths) < a.limit {
				continue
			}
			return nil
		}
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, e := range entries {
			if len(a.paths) >= a.limit {
				return nil
			}
			if err := a.visit(ctx, tree.Join(path, string(e.Name)), e); err != nil {
				return err
			}
			next = after(e.Name)
		}
	}
}

func (a *assessment) visit(ctx context.Context, path string, e entry) error {
	if a.entries--; a.entries < 0 || len(path) > tree.MaxPath {
		return invalid(a.CID, errors.New("its folders contain each other"))
	}
	var affected bool
	switch {
	case e.Type == folder:
		return a.folder(ctx, path, e.Page)
	case e.Size == 0:
	case e.Type == packedFile:
		affected = a.packLacks(e.Pack, e.Pack+e.Size)
	case e.Type == largeFile:
		b, _, err := a.locate(ctx, e)
		var gaps []storedRange
		if err == nil {
			gaps, err = a.gaps(ctx, b.top, 0)
		}
		if affected = len(gaps) > 0 || isUnreadable(err); !affected {
			return err
		}
	}
	if affected {
		a.paths = append(a.paths, path)
	}
	return nil
}

// packLacks takes a range of the plaintext. An encrypted one needs its whole chunks, and the header.
func (a *assessment) packLacks(start, end int64) bool {
	var header int64
	if a.Encrypted {
		header = ageHeaderBytes
		start, end = header+start/ageChunkBytes*ageSealedBytes, header+((end-1)/ageChunkBytes+1)*ageSealedBytes
	}
	return slices.ContainsFunc(a.packGaps, func(g storedRange) bool { return g.start < header || g.start < end && start < g.end })
}

// gaps returns the lost ranges of what a claim stands for, which starts at an offset.
func (a *assessment) gaps(ctx context.Context, c claim, start int64) (gaps []storedRange, _ error) {
	whole := []storedRange{{start, start + c.Length}}
	if a.lost[c.CID] {
		return whole, nil
	} else if c.height == 0 {
		return nil, nil
	}
	h, err := a.part(c.ref).headerOf(ctx, c.CID)
	var x *index
	if err == nil {
		x, err = a.s.indexOf(ctx, h)
	}
	if err == nil {
		err = c.check(shapeOf(h, x))
	}
	if isUnreadable(err) {
		return whole, nil
	} else if err != nil || x == nil {
		return nil, err
	}
	for _, child := range x.Children {
		below, err := a.gaps(ctx, c.child(child, x), start)
		if err != nil {
			return nil, err
		}
		gaps, start = append(gaps, below...), start+child.Length
	}
	return gaps, nil
}
