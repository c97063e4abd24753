// Package tree carries folders as PAX tar streams: it reads and writes such
// streams, makes one from a local folder, and makes a local folder from one.
//
// A stream may come from anyone. One that is cut short is an error, and nothing
// in one can make Extract touch anything outside its target.
package tree

import (
	"io/fs"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// MaxPath bounds a path within a tree, and a link's target, in bytes. Linux has
// the same limit.
const MaxPath = 4096

// Entry is a file, a folder or a symbolic link.
type Entry struct {
	// Path holds valid names joined by slashes, or is "" for the top folder.
	Path string
	// Mode has fs.ModeDir or fs.ModeSymlink where it applies.
	Mode    fs.FileMode
	ModTime time.Time
	// Size counts the bytes that follow a file's entry.
	Size int64
	// Offset and More make the entry a segment of a file: its bytes start there, and others follow.
	Offset int64
	More   bool
	// Target is where a symbolic link points.
	Target string
	// SameAs is set for a hard link, to the Path of an earlier entry.
	SameAs string
	// Missing makes the entry a notice, and says why what belongs at Path is not in
	// the stream. If a file of that path came just before, its bytes are void. For a
	// folder it means that some of its entries are not there.
	Missing error
}

// ValidName reports whether a folder can hold something of this name.
func ValidName(name string) bool {
	return name != "." && name != ".." && ValidTarget(name) && !strings.Contains(name, "/")
}

// ValidTarget reports whether a symbolic link can point there.
func ValidTarget(target string) bool {
	return target != "" && len(target) <= MaxPath && !strings.Contains(target, "\x00")
}

// Join returns the path of a name in a folder.
func Join(folder, name string) string {
	if folder == "" {
		return name
	}
	return folder + "/" + name
}

// Split undoes Join.
func Split(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// Clean turns a path as people write it into an Entry's Path.
func Clean(path string) (string, error) {
	var names []string
	length := -1
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." {
			continue
		}
		if length += 1 + len(name); length > MaxPath {
			return "", fault.Malformed.Errorf("the path %.80q... is longer than %d bytes", path, MaxPath)
		}
		if !ValidName(name) {
			return "", fault.Malformed.Errorf("the path %.200q cannot lie within a directory: it holds .. or a zero byte", path)
		}
		names = append(names, name)
	}
	return strings.Join(names, "/"), nil
}

var specialBits = [...]struct {
	unix uint32
	mode fs.FileMode
}{{0o4000, fs.ModeSetuid}, {0o2000, fs.ModeSetgid}, {0o1000, fs.ModeSticky}}

// UnixMode returns a mode's permission, setuid, setgid and sticky bits as chmod
// numbers them.
func UnixMode(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for _, special := range specialBits {
		if mode&special.mode != 0 {
			bits |= special.unix
		}
	}
	return bits
}

// FileMode undoes UnixMode.
func FileMode(bits uint32) fs.FileMode {
	mode := fs.FileMode(bits).Perm()
	for _, special := range specialBits {
		if bits&special.unix != 0 {
			mode |= special.mode
		}
	}
	return mode
}
