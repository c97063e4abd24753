package tree

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// publisher moves all that is in one folder into another, and merges the folders
// that both have.
type publisher struct {
	from, to  *folderStack
	base      string // the path of to, for messages
	overwrite bool

	moves []move
	// readOnly lists the folders of to that must be made writable for the moves.
	readOnly []Entry
}

// move is one rename that takes something out of the hidden folder.
type move struct {
	path string
	// clear means that a file or a link is in a folder's way.
	clear bool
}

// publish looks for obstacles first, so that a refusal changes nothing.
func (p *publisher) publish() error {
	if err := p.planFolder(""); err != nil {
		return err
	}
	for _, e := range p.readOnly {
		p.chmod(e.Path, e.Mode|0o200)
	}
	defer func() {
		for _, e := range slices.Backward(p.readOnly) {
			p.chmod(e.Path, e.Mode)
		}
	}()
	for _, m := range p.moves {
		from, to, name, err := p.parents(m.path)
		if err == nil && m.clear {
			err = to.Remove(name)
		}
		if err == nil {
			err = from.move(name, to)
		}
		if err != nil {
			return failed("write", p.local(m.path), err)
		}
	}
	return nil
}

func (p *publisher) planFolder(path string) error {
	staged, err := p.from.at(path)
	var names []string
	if err == nil {
		names, err = namesIn(staged.Root)
	}
	if err != nil {
		return failed("write", p.local(path), err)
	}
	for _, name := range names {
		if err := p.plan(Join(path, name)); err != nil {
			return err
		}
	}
	return nil
}

func (p *publisher) plan(path string) error {
	from, to, name, err := p.parents(path)
	if err != nil {
		return failed("write", p.local(path), err)
	}
	old, err := to.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		p.moves = append(p.moves, move{path: path})
		return nil
	}
	fresh, stagedErr := from.Lstat(name)
	switch {
	case err != nil || stagedErr != nil:
		return failed("write", p.local(path), cmp.Or(err, stagedErr))
	case !p.overwrite:
		return errTaken(p.local(path))
	case !old.IsDir():
		p.moves = append(p.moves, move{path, fresh.IsDir()})
		return nil
	case !fresh.IsDir():
		return fault.Conflict.Errorf("%s is a folder, but not in the directory that was fetched: move it away first", fault.Printable(p.local(path)))
	case old.Mode()&0o200 == 0:
		p.readOnly = append(p.readOnly, Entry{Path: path, Mode: old.Mode()})
	}
	return p.planFolder(path)
}

func (p *publisher) parents(path string) (from, to *folder, name string, _ error) {
	from, name, fromErr := p.from.parent(path)
	to, _, toErr := p.to.parent(path)
	return from, to, name, cmp.Or(fromErr, toErr)
}

// chmod ignores a failure, which the move that needed it will report.
func (p *publisher) chmod(path string, mode fs.FileMode) {
	if in, name, err := p.to.parent(path); err == nil {
		_ = in.Chmod(name, mode)
	}
}

func (p *publisher) local(path string) string { return filepath.Join(p.base, path) }
