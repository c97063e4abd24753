package tree

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// IncompleteError is the result of extracting a stream that says that parts of it
// are missing, or that has entries that the file system cannot hold. All else is whole, and in Dir.
type IncompleteError struct {
	Dir string
	// Missing holds a notice for each, and is not empty.
	Missing []Entry
}

func (e *IncompleteError) Error() string {
	return fmt.Sprintf("the restore is incomplete; the rest is in %s", fault.Printable(e.Dir))
}

// target is where a tree goes: to the name in the folder base, or into base itself
// if name is "".
type target struct {
	root       *os.Root
	base, name string
	overwrite  bool
	// shared means that it holds other things too.
	shared bool
}

func openTarget(dir string, overwrite bool) (*target, error) {
	t := &target{base: dir, overwrite: overwrite}
	_, err := os.Lstat(dir)
	exists := err == nil
	if !exists {
		t.base, t.name = filepath.Dir(dir), filepath.Base(dir)
	}
	if t.root, err = os.OpenRoot(t.base); err != nil {
		if info, _ := os.Stat(dir); exists && (info == nil || !info.IsDir()) {
			return nil, fault.Conflict.Errorf("%s exists already and is not a folder: choose another name", fault.Printable(dir))
		}
		return nil, failed("write in", t.base, err)
	}
	if !exists {
		return t, nil
	}
	present, err := namesIn(t.root)
	present = slices.DeleteFunc(present, func(name string) bool { return name == stashName("") })
	if t.shared = len(present) > 0; err == nil && (overwrite || !t.shared) {
		return t, nil
	}
	t.root.Close()
	return nil, cmp.Or(failed("read", dir, err), errTaken(dir))
}

func errTaken(path string) error {
	return fault.Conflict.Errorf("%s exists already: choose another name, or overwrite what is there with --force", fault.Printable(path))
}

// divert picks a new name for a tree that is not whole. Under the name that was
// asked for, or among older files, it would pass for the real one.
func (t *target) divert() {
	stem := cmp.Or(t.name, "restore")
	if len(stem) > maxStemBytes {
		stem = strings.ToValidUTF8(stem[:maxStemBytes], "")
	}
	t.name, t.overwrite, t.shared = stem+".incomplete", false, false
	for n := 2; ; n++ {
		if _, err := t.root.Lstat(t.name); err != nil {
			return
		}
		t.name = fmt.Sprintf("%s.%d.incomplete", stem, n)
	}
}

// maxStemBytes leaves room for a suffix within the 255 bytes that a name may have.
const maxStemBytes = 230

// publish gives what was staged in the hidden folder its own names, and then calls tidy.
func (t *target) publish(hidden string, x *extractor, tidy func() error) error {
	staged := hidden
	if t.name == "" {
		staged += "/tree"
	}
	from, err := openStack(t.root, staged, false)
	if err != nil {
		return failed("write in", t.base, err)
	}
	defer from.close()
	to, err := openStack(t.root, ".", false)
	if err != nil {
		return failed("write in", t.base, err)
	}
	defer to.close()
	if err := syncAll(t.root); err != nil {
		return failed("write in", t.base, err)
	}
	if err := (&publisher{from: from, to: to, base: t.base, overwrite: t.overwrite}).publish(); err != nil {
		return err
	}
	from.close() // Windows removes no folder that is open
	if err := tidy(); err != nil {
		return failed("remove", filepath.Join(t.base, hidden), err)
	}
	if err := x.finishFolders(to, t.name, !t.shared); err != nil {
		return err
	}
	return failed("write in", t.base, syncAll(t.root))
}

// supported forgives a file system that has no modes, such as FAT.
func supported(err error) error {
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrPermission) {
		return nil
	}
	return err
}
