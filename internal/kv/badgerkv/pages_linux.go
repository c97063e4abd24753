package badgerkv

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// The kernel keeps a file in pages of up to this size.
	hugePageBytes = 2 << 20
	// The end of a value log is first sought so far before its first hole.
	tailBytes = 16 << 10
	// So much of the hole is read, to see that it is one.
	holeCheckBytes = 4 << 10
)

// zeros is never written, and so takes no memory.
var zeros [hugePageBytes]byte

// preparePages has the kernel make pages for the next bytes of a value log that nobody is writing.
//
// Badger copies values into a mapped file. Left to itself, the kernel would take a fault for every
// small page, or make huge ones that reach past the commit, which the next commit then writes to
// disk again. Writing zeros there first makes a few large pages that end where the commit does.
//
// The zeros go only into the hole at the file's end, so no byte changes. That rests on what the file
// system says about holes, and so is done only on two whose answers are known to be exact.
// Whatever fails here costs speed and nothing else.
func preparePages(name string, length int64) {
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer file.Close()
	hole, tail, ok := endOfLog(file)
	info, err := file.Stat()
	if !ok || err != nil {
		return
	}
	for at, end := hole, min(tail+length, info.Size()); at < end && err == nil; {
		next := min(at&^(hugePageBytes-1)+hugePageBytes, end)
		_, err = file.WriteAt(zeros[:next-at], at)
		at = next
	}
}

// endOfLog returns the start of a hole that reaches to the end of the file, and about where the
// last entry before it ends.
func endOfLog(file *os.File) (hole, tail int64, ok bool) {
	var disk unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &disk) != nil || disk.Type != unix.EXT4_SUPER_MAGIC && disk.Type != unix.XFS_SUPER_MAGIC {
		return 0, 0, false
	}
	hole, err := file.Seek(0, unix.SEEK_HOLE)
	if _, more := file.Seek(hole, unix.SEEK_DATA); err != nil || !errors.Is(more, unix.ENXIO) {
		return 0, 0, false
	}
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM)     // reading ahead would make the huge pages
	for _, back := range []int64{tailBytes, 2 * hugePageBytes} { // a small commit may have begun a huge page
		start := max(hole-back, 0)
		around := make([]byte, hole-start+holeCheckBytes)
		if _, err := file.ReadAt(around, start); err != nil {
			return 0, 0, false
		}
		if tail = start + int64(len(bytes.TrimRight(around, "\x00"))); tail > start {
			break
		}
	}
	return hole, tail, tail <= hole
}

// adviseSmallPages stops reading ahead in a file that Badger has mapped. What is
// read ahead comes in large pages, and each small commit would write one whole.
func adviseSmallPages(name string) { mappedRegion(name).advise(unix.MADV_RANDOM) }

// mappedRegion returns where Badger has mapped a file. It drops what has been read ahead there,
// whose pages are too large. Those in use stay.
func mappedRegion(name string) (mapped region) {
	file, err := os.Open(name)
	if err != nil {
		return region{}
	}
	defer file.Close()
	mapped.start, mapped.end = mappingOf(file)
	dropCache(file)
	return mapped
}

func (r region) advise(advice uintptr) {
	if r.start < r.end {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, r.start, r.end-r.start, advice)
	}
}

// pageOut frees the memory behind the huge pages that a region touches. The kernel keeps whatever
// it cannot read again, so this is safe even if something else has been mapped there since.
func (r region) pageOut() {
	if r.start >= r.end {
		return
	}
	region{r.start &^ (hugePageBytes - 1), (r.end + hugePageBytes - 1) &^ (hugePageBytes - 1)}.advise(unix.MADV_PAGEOUT)
}

// finishedBytes returns how much of a value log lies before the huge page that is being filled.
func finishedBytes(name string) int64 {
	file, err := os.Open(name)
	if err != nil {
		return 0
	}
	defer file.Close()
	end, _ := file.Seek(0, unix.SEEK_HOLE)
	return max(end-1, 0) &^ (hugePageBytes - 1)
}

// mappingOf returns the addresses at which this process has mapped a file.
func mappingOf(file *os.File) (start, end uintptr) {
	info, err := file.Stat()
	if err != nil {
		return 0, 0
	}
	mappings, err := os.Open("/proc/self/maps")
	if err != nil {
		return 0, 0
	}
	defer mappings.Close()
	inode, name := fmt.Sprintf(" %d ", info.Sys().(*syscall.Stat_t).Ino), "/"+filepath.Base(file.Name())
	for lines := bufio.NewScanner(mappings); lines.Scan(); {
		if line := lines.Text(); strings.HasSuffix(line, name) && strings.Contains(line, inode) {
			_, _ = fmt.Sscanf(line, "%x-%x", &start, &end)
			break
		}
	}
	return start, end
}
