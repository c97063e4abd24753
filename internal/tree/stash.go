package tree

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"lukechampine.com/blake3"
)

// stash is the hidden folder in which a download grows. It keeps other users out until the
// modes are right.
//
// Its journal has a tag for each segment that has arrived: a hash of the object, the place
// and the bytes. A later download trusts only the bytes that give such a tag again. So it does not
// matter what a crash, a disk or a person has done to the folder or to the journal meanwhile.
type stash struct {
	base, name string
	// journal is nil if no later download could find the folder.
	journal *os.File
	lock    *flock.Flock
	key     [32]byte
	// found holds the tags of earlier downloads.
	found   map[tag]bool
	removed bool
}

type tag [16]byte

func stashName(target string) string {
	hash := blake3.Sum256([]byte(target))
	return fmt.Sprintf(".avidp2p-%x.partial", hash[:4])
}

// openStash returns the stash for a name in the folder base. key says what is downloaded.
// Without one, or if another download or user has that stash, it makes one for this download alone.
func openStash(base, target string, key []byte) (*stash, error) {
	s := &stash{base: base, name: stashName(target), key: blake3.Sum256(key)}
	if key != nil && s.claim() {
		return s, nil
	}
	s.release()
	s = &stash{base: base, name: randomStashName()}
	return s, os.Mkdir(s.path(""), 0o700)
}

func randomStashName() string { return ".avidp2p-" + rand.Text()[:8] + ".partial" }

// stepAside frees the folder's name. No later download finds it.
func (s *stash) stepAside() error {
	s.release()
	name := randomStashName()
	if err := os.Rename(s.path(""), filepath.Join(s.base, name)); err != nil {
		return failed("write in", s.base, err)
	}
	s.name = name
	return nil
}

func (s *stash) path(name string) string { return filepath.Join(s.base, s.name, name) }

func (s *stash) claim() bool {
	fresh := os.Mkdir(s.path(""), 0o700) == nil
	if info, err := os.Lstat(s.path("")); err != nil || !info.IsDir() || !fresh && !isOwn(info) {
		return false
	}
	s.lock = flock.New(s.path("lock"))
	if locked, err := s.lock.TryLock(); !locked {
		if fresh && err != nil { // this file system has no locks
			_ = s.remove() // it is empty
		}
		return false
	}
	_ = os.Chmod(s.path(""), 0o700) // not every file system has modes
	if info, err := os.Lstat(s.path("journal")); err == nil && !info.Mode().IsRegular() {
		_ = os.RemoveAll(s.path("journal")) // or the opening fails
	}
	var err error
	if s.journal, err = os.OpenFile(s.path("journal"), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return false
	}
	tags, _ := io.ReadAll(s.journal) // what cannot be read is fetched again
	s.found = map[tag]bool{}
	for ; len(tags) >= len(tag{}); tags = tags[len(tag{}):] {
		s.found[tag(tags)] = true
	}
	_, err = s.journal.Seek(-int64(len(tags)), io.SeekCurrent)
	return err == nil
}

func (s *stash) release() {
	if s.journal != nil {
		s.journal.Close()
	}
	if s.lock != nil {
		s.lock.Close()
	}
	s.journal, s.lock = nil, nil
}

func (s *stash) remove() error {
	if s.removed { // its name may be another download's by now
		return nil
	}
	s.release()
	s.removed = true
	return os.RemoveAll(s.path(""))
}

// end returns the folder's path if it stays for a later download, and else removes it.
func (s *stash) end(useful bool) (kept string) {
	if useful && s.journal != nil {
		s.release()
		return s.path("")
	}
	_ = s.remove() // its name says what is left
	return ""
}

// tagOf returns the tag of a segment. That of a finished file's last segment also covers the
// file's mode and time, which whole then describes.
func (s *stash) tagOf(path string, offset int64, hash [32]byte, whole fs.FileInfo) tag {
	text := fmt.Appendf(s.key[:len(s.key):len(s.key)], "%q %d %x", path, offset, hash)
	if whole != nil {
		text = fmt.Appendf(text, " %d %d %d", whole.Mode(), whole.ModTime().Unix(), whole.ModTime().Nanosecond())
	}
	sum := blake3.Sum256(text)
	return tag(sum[:])
}

// record need not wait for the disk: a tag that outlives its bytes matches nothing.
func (s *stash) record(t tag) error {
	if s.journal == nil {
		return nil
	}
	_, err := s.journal.Write(t[:])
	return failed("write", s.path("journal"), err)
}

// verify returns how many bytes at the start of a file are as they arrived, or wholeFile.
func (s *stash) verify(ctx context.Context, path string, file *os.File, buf []byte) (good int64) {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return 0
	}
	for ; ctx.Err() == nil; good += SegmentBytes {
		n, err := file.ReadAt(buf[:SegmentBytes], good)
		if err != nil && !errors.Is(err, io.EOF) {
			break
		}
		hash := blake3.Sum256(buf[:n])
		if good+int64(n) == info.Size() && s.found[s.tagOf(path, good, hash, info)] {
			return wholeFile
		}
		if n < SegmentBytes || !s.found[s.tagOf(path, good, hash, nil)] {
			break
		}
	}
	return good
}
