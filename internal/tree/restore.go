package tree

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Restore makes a folder out of one tar stream, or out of several that each go on where those
// before have stopped. It works in a hidden folder, and nothing gets its own name before all is
// on disk.
//
// Files lose their setuid and setgid bits, which would lend the rights of whoever restores them.
type Restore struct {
	t     *target
	stash *stash
	x     *extractor
	// useful is what Close goes by, once Finish has decided it.
	useful *bool
	closed bool
}

// divertedFile holds the name of the .incomplete folder that a stash's files have gone to.
const divertedFile = "diverted"

// OpenRestore begins to restore to the folder dir.
//
// Unless overwrite is set, a dir that exists must be empty. With overwrite, Finish replaces files
// and links of the same names and leaves all else. It never replaces a folder.
//
// key says what is restored. What an earlier Restore with the same dir
// and key has left is checked and used. A nil key leaves nothing for a later one.
func OpenRestore(ctx context.Context, dir string, overwrite bool, key []byte) (_ *Restore, err error) {
	r := &Restore{}
	if r.t, err = openTarget(filepath.Clean(dir), overwrite); err != nil {
		return nil, err
	}
	if r.stash, err = openStash(r.t.base, r.t.name, key); err != nil {
		r.t.root.Close()
		return nil, failed("write in", r.t.base, err)
	}
	r.x = &extractor{dir: dir, buf: make([]byte, SegmentBytes), made: pathSet{}, stash: r.stash, resumable: key != nil}
	if err := r.prepare(ctx); err != nil {
		r.useful = new(len(r.stash.found) > 0)
		r.Close()
		return nil, err
	}
	return r, nil
}

// outer is the folder in the stash whose contents are published, and staged is the tree in it.
func (r *Restore) outer() string {
	if !r.x.resumable { // the stash then holds nothing else
		return r.stash.name
	}
	return r.stash.name + "/out"
}

func (r *Restore) staged() string { return r.outer() + "/" + cmp.Or(r.t.name, "tree") }

func (r *Restore) prepare(ctx context.Context) (err error) {
	root := r.t.root
	for _, dir := range []string{r.outer(), r.staged()} {
		if info, statErr := root.Lstat(dir); err == nil && (statErr != nil || !info.IsDir()) {
			err = cmp.Or(root.RemoveAll(dir), root.Mkdir(dir, 0o777))
		}
	}
	if err == nil {
		err = r.removeStrays()
	}
	if err == nil {
		r.x.stack, err = openStack(root, r.staged(), true)
	}
	if err != nil {
		return r.x.failed("", err)
	}
	r.copyDiverted(ctx)
	_, err = r.x.sift(ctx, "")
	r.stash.found = nil
	return err
}

// removeStrays leaves only the tree in the outer folder, since all in there gets published.
func (r *Restore) removeStrays() error {
	entries, err := fs.ReadDir(r.t.root.FS(), r.outer())
	for _, e := range entries {
		if path := r.outer() + "/" + e.Name(); path != r.staged() {
			err = cmp.Or(err, r.t.root.RemoveAll(path))
		}
	}
	return err
}

// copyDiverted takes the files of an incomplete restore, which is the user's now and stays as it
// is. What cannot be copied is fetched.
func (r *Restore) copyDiverted(ctx context.Context) {
	name, err := os.ReadFile(r.stash.path(divertedFile))
	if err != nil {
		return
	}
	from, err := openStack(r.t.root, string(name), false)
	if err == nil {
		defer from.close()
		r.x.copyVerified(ctx, from, "")
	}
}

// Have lists what a further stream may leave out.
func (r *Restore) Have() Have { return r.x.held.List() }

// Bytes counts those of the files that are there.
func (r *Restore) Bytes() int64 { return r.x.bytes }

// Unpack takes one stream. It calls arrived after each entry or segment that it has kept. If
// notice is set, it is told what the stream says to be missing, and its error ends the stream.
func (r *Restore) Unpack(ctx context.Context, stream io.Reader, arrived func(), notice func(error) error) error {
	x := r.x
	x.links, x.folders, x.missing, x.unfit, x.unconfirmed = nil, nil, nil, map[string]bool{}, nil
	if x.writing != "" && !x.held.Has(x.writing) {
		if err := x.remove(x.writing); err != nil {
			return err
		}
	}
	for in := NewReader(stream); ; {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		e, err := in.Next()
		if err != nil && err != io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			return err
		}
		if confirmed, confirmErr := x.confirm(e); confirmErr != nil {
			return confirmErr
		} else if confirmed && arrived != nil {
			arrived()
		}
		if err != nil {
			return nil
		}
		if e.Missing != nil && notice != nil {
			err = notice(e.Missing)
		}
		if err == nil {
			err = x.add(ctx, e, in)
		}
		if err != nil {
			return err
		}
	}
}

// MayGetMore reports whether the last stream has left something out for want of seats.
func (r *Restore) MayGetMore() bool {
	return slices.ContainsFunc(r.x.missing, func(e Entry) bool { return fault.Unavailable.Is(e.Missing) })
}

// Finish publishes the tree, after a stream has come to its end.
//
// If parts are missing or do not fit the file system, the rest goes to a new folder whose
// name ends in .incomplete, and the error is an *IncompleteError. That folder is
// beside dir, or in it if dir exists, which may be a file system of its own.
func (r *Restore) Finish() error {
	t, x := r.t, r.x
	if err := x.complete(); err != nil {
		return err
	}
	x.stack.close()
	if staged := r.staged(); len(x.missing) > 0 {
		t.divert()
		if err := t.root.Rename(staged, r.staged()); err != nil {
			return failed("write in", t.base, err)
		}
	} else if _, err := t.root.Lstat(staged + "/" + r.stash.name); err == nil && t.name == "" {
		// The tree was stored with the leftovers of a restore in it. They must not be merged into
		// this one's, where they would replace files that are yet to be published.
		if err := r.stash.stepAside(); err != nil {
			return err
		}
	}
	err := t.publish(r.outer(), x, func() error {
		r.useful = new(r.MayGetMore() && r.stash.journal != nil)
		if *r.useful {
			return cmp.Or(t.root.RemoveAll(r.outer()), os.WriteFile(r.stash.path(divertedFile), []byte(t.name), 0o600))
		}
		return r.stash.remove()
	})
	if err != nil || len(x.missing) == 0 {
		return err
	}
	return &IncompleteError{filepath.Join(t.base, t.name), x.missing}
}

// Close returns the hidden folder's path if that stays, with something that a later Restore can use.
func (r *Restore) Close() (kept string) {
	if r.closed {
		return ""
	}
	r.closed = true
	defer r.t.root.Close()
	if r.x.stack != nil {
		r.x.stack.close()
	}
	if r.useful != nil {
		return r.stash.end(*r.useful)
	}
	return r.stash.end(len(r.x.held.whole)+len(r.x.held.partial) > 0)
}

// Extract restores one tar stream as the folder dir. If that fails, it leaves nothing.
func Extract(ctx context.Context, stream io.Reader, dir string, overwrite bool) error {
	r, err := OpenRestore(ctx, dir, overwrite, nil)
	if err != nil {
		return err
	}
	defer r.Close()
	if err := r.Unpack(ctx, stream, nil, nil); err != nil {
		return err
	}
	return r.Finish()
}
