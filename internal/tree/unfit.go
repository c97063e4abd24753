package tree

import (
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"runtime"
	"slices"
	"syscall"
)

// ErrUnfit marks an entry that is whole, but that the target's file system cannot hold.
var ErrUnfit = errors.New("this file system cannot hold it")

var errSameName = errors.New("it takes the name for that of another entry")

// isUnfit tells an error that concerns one entry from one that would strike the next
// too, such as a full or failing disk.
func isUnfit(err error) bool {
	const invalidName, nameTooLong, noRightToLink = syscall.Errno(123), syscall.Errno(206), syscall.Errno(1314)
	causes := []error{
		errSameName, errors.ErrUnsupported, syscall.ENAMETOOLONG, syscall.EFBIG, syscall.EMLINK,
		syscall.EINVAL, syscall.EILSEQ, // a character in the name
		syscall.EPERM, // a link on FAT
	}
	if runtime.GOOS == "windows" {
		causes = append(causes, invalidName, nameTooLong, noRightToLink)
	}
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

// leaveOut names an entry that the file system cannot hold as missing. Any other
// error ends the restore.
func (x *extractor) leaveOut(path string, err error) error {
	if errors.Is(err, fs.ErrExist) && !x.made.has(path) {
		err = errSameName
	}
	if err == nil || path == "" || !isUnfit(err) {
		return x.failed(path, err)
	}
	x.unfit[path] = true
	x.missing = append(x.missing, Entry{
		Path: path, Missing: fmt.Errorf("%w (%v); restore to another one, or fetch it alone or with --tar", ErrUnfit, cause(err)), //nolint:errorlint // only ErrUnfit decides
	})
	return nil
}

// isLeftOut reports whether path, or a folder above it, has been named as unfit.
func (x *extractor) isLeftOut(path string) bool {
	for ; len(x.unfit) > 0 && path != ""; path, _ = Split(path) {
		if x.unfit[path] {
			return true
		}
	}
	return false
}

// pathSet holds hashes, since a tree may have millions of long paths.
type pathSet map[uint64]struct{}

var pathSeed = maphash.MakeSeed()

func (s pathSet) has(path string) bool {
	_, ok := s[maphash.String(pathSeed, path)]
	return ok || path == ""
}

// add also adds the folders above path.
func (s pathSet) add(path string) {
	for ; !s.has(path); path, _ = Split(path) {
		s[maphash.String(pathSeed, path)] = struct{}{}
	}
}
