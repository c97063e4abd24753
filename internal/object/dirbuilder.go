package object

import (
	"cmp"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// dirBuilder holds the entries of an upload until their folders are written to the
// listing. It holds on to them for as long as they are few, so that a small
// archive may come in any order, and a large one needs bounded memory.
type dirBuilder struct {
	listing *sink
	top     *dirNode
	// held is what the entries take of memory, which all uploads share.
	memory        *semaphore.Weighted
	held, flushAt int64
}

// dirNode is an entry. For a folder that is not written yet it also has what is in it.
type dirNode struct {
	entry
	children map[string]*dirNode
	// open lists the folders in it that are not written yet.
	open []*dirNode
}

func newDirBuilder(listing *sink, memory *semaphore.Weighted) *dirBuilder {
	return &dirBuilder{listing: listing, top: impliedFolder(0), memory: memory, flushAt: dirFlushBytes}
}

// impliedFolder is a folder of which only contents have been seen.
func impliedFolder(pack int64) *dirNode {
	return &dirNode{entry: entry{Type: folder, Mode: 0o755, Pack: pack}, children: map[string]*dirNode{}}
}

func (n *dirNode) weight() int64 {
	weight := entryBytes + len(n.Name) + len(n.Target)
	if n.Type == folder {
		weight += entryBytes
	}
	return int64(weight)
}

// enter returns the folders from the top down to path, and makes those that are
// missing. pack is the length of the pack.
func (b *dirBuilder) enter(path string, pack int64) ([]*dirNode, error) {
	trail := []*dirNode{b.top}
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		in := trail[len(trail)-1]
		next := in.children[name]
		switch {
		case next == nil:
			next = impliedFolder(pack)
			if err := b.insert(in, name, next); err != nil {
				return nil, err
			}
			in.open = append(in.open, next)
		case next.Type != folder:
			return nil, errTwoTypes(path)
		case next.children == nil:
			return nil, fault.TooLarge.Errorf("the tar stream comes back to %.200q after very many other entries; keep each folder's contents together", path)
		}
		trail = append(trail, next)
	}
	return trail, nil
}

func errTwoTypes(path string) error {
	return fault.Malformed.Errorf("the tar stream has both a folder and something else at or above %.200q", path)
}

// add notes an entry of the stream. As in tar, the last one of a name counts.
func (b *dirBuilder) add(from tree.Entry, e entry) error {
	path, name := tree.Split(from.Path)
	if e.Type == folder {
		path = from.Path
	}
	trail, err := b.enter(path, e.Pack)
	if err != nil {
		return err
	}
	in := trail[len(trail)-1]
	if e.Type == folder {
		in.stamp(from)
	} else {
		if old := in.children[name]; old != nil && old.Type == folder {
			return errTwoTypes(from.Path)
		} else if old != nil {
			b.forget(old)
		}
		e.stamp(from)
		if err := b.insert(in, name, &dirNode{entry: e}); err != nil {
			return err
		}
	}
	if b.held < b.flushAt {
		return nil
	}
	return b.flush(trail)
}

// remove forgets the file at path, if there is one.
func (b *dirBuilder) remove(path string, pack int64) error {
	path, name := tree.Split(path)
	trail, err := b.enter(path, pack)
	if err != nil {
		return err
	}
	in := trail[len(trail)-1]
	if old := in.children[name]; old != nil && old.Type != folder {
		b.forget(old)
		delete(in.children, name)
	}
	return nil
}

// original returns the entry that a hard link stands for.
func (b *dirBuilder) original(link tree.Entry) (entry, error) {
	at := b.top
	for name := range strings.SplitSeq(link.SameAs, "/") {
		if at = at.children[name]; at == nil {
			break
		}
	}
	if at == nil || at.Type == folder {
		return entry{}, fault.Malformed.Errorf("the hard link %.200q refers to %.200q, which is not a file shortly before it; make the archive with tar --hard-dereference", link.Path, link.SameAs)
	}
	return at.entry, nil
}

func (b *dirBuilder) insert(in *dirNode, name string, n *dirNode) error {
	name = strings.Clone(name) // or it would keep its whole path in memory
	n.Name = cbor.ByteString(name)
	if b.held+n.weight() > dirBuilderBytes {
		return fault.TooLarge.Errorf("a folder holds too many entries to sort (%d so far); spread them over several folders", len(in.children))
	}
	if !b.memory.TryAcquire(n.weight()) {
		return fault.Unavailable.Errorf("this node is busy with other large directories; try again shortly, or use another gateway")
	}
	b.held += n.weight()
	in.children[name] = n
	return nil
}

func (b *dirBuilder) forget(n *dirNode) {
	b.held -= n.weight()
	b.memory.Release(n.weight())
}

// flush writes every folder that is not on the trail.
func (b *dirBuilder) flush(trail []*dirNode) error {
	for i, in := range trail {
		stay := trail[i+1 : min(i+2, len(trail))]
		for _, n := range in.open {
			if slices.Contains(stay, n) {
				continue
			}
			if err := b.write(n); err != nil {
				return err
			}
		}
		in.open = slices.Clone(stay)
	}
	b.flushAt = b.held + dirFlushBytes
	return nil
}

// write puts a folder in the listing, after the folders in it.
func (b *dirBuilder) write(n *dirNode) (err error) {
	for _, inner := range n.open {
		if err := b.write(inner); err != nil {
			return err
		}
	}
	entries := make([]*entry, 0, len(n.children))
	for _, child := range n.children {
		if n.Size += child.Size; n.Size > maxSize {
			return fault.TooLarge.Errorf("a directory holds at most %d bytes", int64(maxSize))
		}
		entries = append(entries, &child.entry)
		b.forget(child)
	}
	slices.SortFunc(entries, func(x, y *entry) int { return cmp.Compare(x.Name, y.Name) })
	n.children, n.open = nil, nil
	n.Page, err = writePages(b.listing, entries)
	return err
}

// finish writes all that is left, then the trailer, and last a page with the top folder's entry.
func (b *dirBuilder) finish(trailer []byte) (pageRef, error) {
	if err := b.write(b.top); err != nil {
		return pageRef{}, err
	}
	if err := b.listing.write(trailer); err != nil {
		return pageRef{}, err
	}
	return writePages(b.listing, []*entry{&b.top.entry})
}

func (b *dirBuilder) discard() { b.memory.Release(b.held) }
