package badgerkv

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// Badger makes and deletes its files by path, at any time. If another disk were
// mounted on that path, Badger would delete the write log that it found there. So it
// is given a path that leads to the folder that was opened, whatever becomes of its name.

const (
	dbFolder  = "db"
	labelFile = "owner.json"

	// Another database is opened once its files have not changed for settleTime,
	// since it may still be being copied. With none there, and the opened one alive
	// elsewhere, that is given awaySettles times as long to come back.
	settleTime  = 3 * time.Second
	awaySettles = 5
)

// openFolder is a folder that is held open.
type openFolder struct {
	file *os.File
	info fs.FileInfo
	// name is what users call it. path follows it where the system has such paths.
	name, path string
}

func holdFolder(name, path string) (*openFolder, error) {
	if err := durable.MkdirAll(path); err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	f := &openFolder{file: file, name: name, path: stablePath(file)}
	if f.info, err = file.Stat(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if !isAt(f.path, f.info) {
		f.path = name
	}
	return f, nil
}

func isAt(path string, want fs.FileInfo) bool {
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, want)
}

func (f *openFolder) join(name string) string { return filepath.Join(f.path, name) }

func (f *openFolder) release() {
	if f != nil {
		_ = f.file.Close() // it was only read
	}
}

// dataFolder is data/ and data/db/ as they were opened.
type dataFolder struct {
	top, db *openFolder
	// anchor is a file that Badger never replaces. If it has left db, the others may have too.
	anchor     *os.File
	anchorInfo fs.FileInfo

	// seen describes what has taken the database's place, and since is when that last changed.
	seen  string
	since time.Time
}

// hold opens and locks the folders. It makes db/ only if admit accepts the label beside it.
func (d *dataFolder) hold(dir string, admit func([]byte) error) (err error) {
	if d.top, err = holdFolder(dir, dir); err != nil {
		return err
	}
	if err := d.top.showLabel(admit); err != nil {
		return err
	}
	if d.db, err = holdFolder(filepath.Join(dir, dbFolder), d.top.join(dbFolder)); err != nil {
		return err
	}
	if err := lockFolder(d.db.file); errors.Is(err, syscall.EWOULDBLOCK) {
		return fault.Conflict.Errorf("another process is using %s; stop it first", d.db.name)
	} else if err != nil {
		return fmt.Errorf("locking %s: %w", d.db.name, err)
	}
	return d.db.showLabel(admit)
}

func (f *openFolder) showLabel(admit func([]byte) error) error {
	label, err := os.ReadFile(f.join(labelFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return admit(label)
}

// SetLabel implements kv.Engine. The copy beside db/ is the one that every release
// reads, so it comes first. The one inside goes wherever the database goes.
func (e *Engine) SetLabel(label []byte) error {
	return e.withDB(func() error {
		for _, folder := range []*openFolder{e.home.top, e.home.db} {
			if old, _ := os.ReadFile(folder.join(labelFile)); bytes.Equal(old, label) {
				continue
			}
			if err := durable.Replace(folder.join(labelFile), label); err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *dataFolder) holdAnchor() (err error) {
	d.releaseAnchor()
	if d.anchor, err = os.Open(d.db.join(badger.KeyRegistryFileName)); err == nil {
		d.anchorInfo, err = d.anchor.Stat()
	}
	return err
}

func (d *dataFolder) releaseAnchor() {
	if d.anchor != nil {
		_ = d.anchor.Close() // it was only read
	}
	d.anchor, d.anchorInfo = nil, nil
}

func (d *dataFolder) release() {
	if d != nil {
		d.releaseAnchor()
		d.db.release()
		d.top.release()
	}
}

// reachable reports whether Badger's paths still lead to the files that it has open.
func (d *dataFolder) reachable() bool {
	return isAt(d.db.join(badger.KeyRegistryFileName), d.anchorInfo)
}

// deleted reports whether nothing is left of the database, here or under another name.
func (d *dataFolder) deleted() bool {
	info, err := d.anchor.Stat()
	return err == nil && unlinked(info) && !listFolder(d.db.path).holdsDatabase()
}

// checkPlace fails unless the data folder's name leads to the open database. Once it is
// time to open whatever it leads to instead, the error is kv.ErrStale.
func (d *dataFolder) checkPlace(settle time.Duration) error {
	info, err := os.Stat(filepath.Join(d.db.name, badger.KeyRegistryFileName))
	if err == nil && os.SameFile(info, d.anchorInfo) && isAt(d.db.name, d.db.info) {
		d.seen = ""
		return nil
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) {
		return err
	}
	there, what := listFolder(d.db.name), "replaced or mounted over"
	if seen := "files: " + listFolder(d.top.name).fingerprint() + there.fingerprint(); seen != d.seen {
		d.seen, d.since = seen, time.Now()
	}
	if d.deleted() {
		what = "deleted"
	} else if !there.holdsDatabase() {
		what, settle = "moved, unmounted or mounted over", awaySettles*settle
	}
	if err = fmt.Errorf("%s has been %s", d.db.name, what); time.Since(d.since) >= settle {
		return fmt.Errorf("%w: %w", kv.ErrStale, err)
	}
	return err
}

// named puts the folders' names in place of their paths in an error's text.
func (d *dataFolder) named(err error) error {
	if err == nil || d == nil {
		return err
	}
	text := err.Error()
	for _, f := range []*openFolder{d.db, d.top} {
		if f != nil {
			for _, next := range []string{"/", ":", `"`, "."} {
				text = strings.ReplaceAll(text, f.path+next, f.name+next)
			}
		}
	}
	if text == err.Error() {
		return err
	}
	return renamed{err, text}
}

type renamed struct {
	cause error
	text  string
}

func (r renamed) Error() string { return r.text }
func (r renamed) Unwrap() error { return r.cause }
