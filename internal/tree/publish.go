package tree

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// move is one rename that takes something out of the hidden folder.
type move struct {
	from, to string
	// clear means that a file or a link is in a folder's way.
	clear bool
}

// publish gives what was staged its own names. It looks for obstacles first, so
// that a refusal changes nothing.
func (x *extractor) publish(root *os.Root, staged, target string) error {
	var moves []move
	// Folders that exist and are read-only must be opened for the moves.
	closed := map[string]fs.FileMode{}
	var plan func(from, to string) error
	plan = func(from, to string) error {
		local := filepath.Join(root.Name(), to)
		old, err := root.Lstat(to)
		if errors.Is(err, fs.ErrNotExist) {
			moves = append(moves, move{from: from, to: to})
			return nil
		}
		fresh, stagedErr := root.Lstat(from)
		switch {
		case err != nil || stagedErr != nil:
			return failed("write", local, cmp.Or(err, stagedErr))
		case !x.overwrite && to != ".":
			return errTaken(local)
		case !old.IsDir():
			moves = append(moves, move{from, to, fresh.IsDir()})
			return nil
		case !fresh.IsDir():
			return fault.Conflict.Errorf("%s is a folder, but not in the directory that was fetched: move it away first", fault.Printable(local))
		case old.Mode()&0o200 == 0:
			closed[to] = old.Mode()
		}
		names, err := namesIn(root, from)
		if err != nil {
			return failed("write", local, err)
		}
		for _, name := range names {
			if err := plan(filepath.Join(from, name), filepath.Join(to, name)); err != nil {
				return err
			}
		}
		return nil
	}
	if err := cmp.Or(x.restrictFolders(root, staged), plan(staged, target)); err != nil {
		return err
	}
	for path, mode := range closed {
		if root.Chmod(path, mode|0o200) == nil {
			defer root.Chmod(path, mode) //nolint:errcheck // it has just worked the other way
		}
	}
	for _, m := range moves {
		var err error
		if m.clear {
			err = root.Remove(m.to)
		}
		if err := cmp.Or(err, root.Rename(m.from, m.to)); err != nil {
			return failed("write", filepath.Join(root.Name(), m.to), err)
		}
	}
	return nil
}

// restrictFolders makes private folders private before anyone can see them. The
// owner keeps all rights for now: moving a folder takes them.
func (x *extractor) restrictFolders(root *os.Root, staged string) error {
	for _, e := range x.folders {
		if err := supported(root.Chmod(filepath.Join(staged, e.Path), e.Mode|0o700)); err != nil {
			return x.failed(e.Path, err)
		}
	}
	return nil
}
