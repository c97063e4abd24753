package object

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// Find returns up to limit entries at any depth below a folder whose names hold
// text, whatever its case. Each is named by its path from the folder. A call looks
// at no more than maxSearched entries, so a page may be empty and not the last.
// next is "" or the Next of the page before.
func (o *Object) Find(ctx context.Context, text, next string, limit int) (api.Listing, error) {
	if !o.IsDir {
		return api.Listing{}, o.noFolder(fault.Malformed)
	}
	last, err := base64.RawURLEncoding.DecodeString(next)
	if err != nil {
		return api.Listing{}, fault.Malformed.Errorf("%.80q does not come from a search; pass on the value of next unchanged", next)
	}
	self, err := o.self(ctx)
	if err != nil {
		return api.Listing{}, err
	}
	s := &search{folder: o, fold: cases.Fold(), limit: min(cmp.Or(max(limit, 0), maxListing), maxListing)}
	s.text, s.found.Entries = s.folded(text), []api.Entry{}
	if err := s.scan(ctx, "", self.Page, string(last)); errors.Is(err, errPageFull) {
		s.found.Next = base64.RawURLEncoding.EncodeToString([]byte(s.last))
	} else if err != nil {
		return api.Listing{}, err
	}
	return s.found, nil
}

var errPageFull = errors.New("the page is full")

type search struct {
	folder *Object
	fold   cases.Caser
	text   string
	limit  int

	found api.Listing
	// last is the path of the last entry that was looked at.
	last            string
	searched, bytes int
}

func (s *search) folded(name string) string { return norm.NFC.String(s.fold.String(name)) }

// scan goes through a folder depth first. done is the path from there to the last
// entry that an earlier page looked at, if any.
func (s *search) scan(ctx context.Context, path string, top pageRef, done string) error {
	seen, below, _ := strings.Cut(done, "/")
	for name := seen; ; {
		entries, err := s.folder.from(ctx, top, name)
		if err := cmp.Or(err, context.Cause(ctx)); err != nil || len(entries) == 0 {
			return err
		}
		// Let go of the page before going down, or a deep tree would hold many.
		var last entry
		for _, last = range entries {
			if string(last.Name) != seen {
				below = ""
				if err := s.look(tree.Join(path, string(last.Name)), last); err != nil {
					return err
				}
			}
			if last.Type == folder {
				break
			}
		}
		if name = after(last.Name); last.Type == folder {
			if err := s.scan(ctx, tree.Join(path, string(last.Name)), last.Page, below); err != nil {
				return err
			}
		}
	}
}

func (s *search) look(path string, e entry) error {
	switch {
	case len(path) > tree.MaxPath:
		return invalid(s.folder.CID, errors.New("its listing unfolds to more than it can hold"))
	case len(s.found.Entries) == s.limit || s.bytes > maxListingBytes || s.searched == maxSearched:
		return errPageFull
	}
	s.last = path
	s.searched++
	if strings.Contains(s.folded(string(e.Name)), s.text) {
		child := s.folder.child(e)
		match := DescribeEntry(&child)
		match.Name, match.NameBytes = forJSON(path)
		s.found.Entries, s.bytes = append(s.found.Entries, match), s.bytes+len(path)+len(e.Target)
	}
	return nil
}
