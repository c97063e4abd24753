package object

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/tree"
)

const pageVersion = 1

// entryType says what an entry is and where its bytes are. The numbers are stored.
type entryType uint8

const (
	packedFile entryType = 1
	largeFile  entryType = 2
	folder     entryType = 3
	symlink    entryType = 4
)

// pageRef is where a page lies in a listing's plaintext. The zero value is no page.
type pageRef struct {
	_      struct{} `cbor:",toarray"`
	Offset int64
	Length int
}

// entry is one name in a folder.
type entry struct {
	_       struct{} `cbor:",toarray"`
	Name    cbor.ByteString
	Type    entryType
	Mode    uint32
	Seconds int64
	Nanos   uint32
	// Size counts a file's bytes, or those of all files below a folder.
	Size int64
	// Pack is how long the pack was when the entry arrived. A packed file's bytes
	// start there, and reading entries in this order reads the pack in order.
	Pack int64
	// Record numbers a large file's record in the table.
	Record int64
	// Page is the top page of a folder that is not empty.
	Page   pageRef
	Target cbor.ByteString
}

// branch refers to a page one level down, by the last name below it.
type branch struct {
	_    struct{} `cbor:",toarray"`
	Last cbor.ByteString
	Page pageRef
}

// page is a node in the search tree of one folder. It is immutable once parsed.
type page struct {
	Version uint `cbor:"v"`
	// Height is 0 for a page of entries. All others hold branches.
	Height   int      `cbor:"height"`
	Entries  []entry  `cbor:"entries,omitempty"`
	Branches []branch `cbor:"branches,omitempty"`

	// partial marks a page of which only one entry has been read.
	partial bool
}

func parsePage(data []byte) (*page, error) {
	p, err := codec.UnmarshalVersioned[page](data, maxPageBytes, pageVersion)
	if err != nil {
		return nil, err
	}
	if p.Height < 0 || p.Height > maxPageHeight || (p.Height == 0) != (len(p.Entries) > 0) || (p.Height > 0) != (len(p.Branches) > 0) {
		return nil, errors.New("a page does not hold what belongs at its height")
	}
	for i := range p.len() {
		if i > 0 && p.name(i-1) >= p.name(i) {
			return nil, errors.New("its names are not in order")
		}
		// Only the top folder has no name, and a search never comes to that.
		if name := p.name(i); !tree.ValidName(name) && (name != "" || p.len() > 1) {
			return nil, fmt.Errorf("nothing can have the name %.80q", name)
		}
	}
	for _, e := range p.Entries {
		if !e.valid() {
			return nil, fmt.Errorf("its entry for %.80q is impossible", e.Name)
		}
	}
	return &p, nil
}

func (p *page) len() int { return len(p.Entries) + len(p.Branches) }

func (p *page) name(i int) string {
	if p.Height == 0 {
		return string(p.Entries[i].Name)
	}
	return string(p.Branches[i].Last)
}

func (e entry) valid() bool {
	return e.Type >= packedFile && e.Type <= symlink && e.Mode <= 0o7777 && e.Nanos < 1e9 &&
		e.Seconds >= minSeconds && e.Seconds <= maxSeconds &&
		min(e.Size, e.Pack, e.Record) >= 0 && max(e.Size, e.Pack) <= maxSize && e.Record < maxStripes &&
		(e.Type == symlink) == (e.Target != "") && (e.Type != symlink || e.Size == 0 && tree.ValidTarget(string(e.Target)))
}

// stamp takes over the mode and time of what arrived.
func (e *entry) stamp(from tree.Entry) {
	e.Mode, e.Nanos = tree.UnixMode(from.Mode), uint32(from.ModTime.Nanosecond())
	e.Seconds = min(max(from.ModTime.Unix(), minSeconds), maxSeconds)
}

func (e entry) describe(path string) tree.Entry {
	mode := tree.FileMode(e.Mode)
	switch e.Type {
	case folder:
		mode |= fs.ModeDir
	case symlink:
		mode |= fs.ModeSymlink
	}
	return tree.Entry{Path: path, Mode: mode, ModTime: time.Unix(e.Seconds, int64(e.Nanos)).UTC(), Size: e.Size, Target: string(e.Target)}
}

// writePages adds a folder's entries, which are in order, to a listing and
// returns its top page.
func writePages(listing *sink, entries []*entry) (pageRef, error) {
	if len(entries) == 0 {
		return pageRef{}, nil
	}
	level, err := writeLevel(listing, 0, len(entries), func(p *page, i int) int {
		p.Entries = append(p.Entries, *entries[i])
		return len(codec.Marshal(entries[i]))
	})
	for height := 1; err == nil && len(level) > 1; height++ {
		lower := level
		level, err = writeLevel(listing, height, len(lower), func(p *page, i int) int {
			p.Branches = append(p.Branches, lower[i])
			return len(codec.Marshal(lower[i]))
		})
	}
	if err != nil {
		return pageRef{}, err
	}
	return level[0].Page, nil
}

// writeLevel cuts count items into pages. add puts one in a page, and returns its length.
func writeLevel(listing *sink, height, count int, add func(p *page, i int) int) (above []branch, _ error) {
	for i := 0; i < count; {
		p := page{Version: pageVersion, Height: height}
		for length := 0; i < count && length <= pageBytes; i++ {
			length += add(&p, i)
		}
		data := codec.Marshal(p)
		above = append(above, branch{Last: cbor.ByteString(p.name(p.len() - 1)), Page: pageRef{Offset: listing.size, Length: len(data)}})
		if err := listing.write(data); err != nil {
			return nil, err
		}
	}
	return above, nil
}
