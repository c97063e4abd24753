package badgerkv

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Badger copies values into a mapped file, and faulting its pages in one by one
// costs several times as much as all else in a write. So while large values come,
// the kernel is asked for huge pages. This is only advice: whatever of it fails,
// or hits a file that Badger has just finished, costs speed and nothing else.

const hugePageBytes = 2 << 20

// adviseHugePages turns them on or off for a file that Badger has mapped.
func adviseHugePages(name string, on bool) region {
	if on {
		return advise(name, unix.MADV_HUGEPAGE)
	}
	return advise(name, unix.MADV_NOHUGEPAGE)
}

// adviseSmallPages stops reading ahead in a file that Badger has mapped. What is
// read ahead comes in large pages, and each small commit would write one whole.
func adviseSmallPages(name string) { advise(name, unix.MADV_RANDOM) }

func advise(name string, advice uintptr) (mapped region) {
	file, err := os.Open(name)
	if err != nil {
		return region{}
	}
	defer file.Close()
	mapped.start, mapped.end = mappingOf(file)
	mapped.advise(advice)
	// What has been read ahead has pages of another size. Those in use stay.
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

// trimHugePage gives back the unused part of the last huge page of a file that
// nobody is writing. It turns only zeros into a hole, so the contents stay the same.
func trimHugePage(name string) {
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer file.Close()
	end, err := file.Seek(0, unix.SEEK_HOLE)
	if err != nil {
		return
	}
	tail := make([]byte, min(end, hugePageBytes))
	if _, err := file.ReadAt(tail, end-int64(len(tail))); err != nil {
		return
	}
	start := end
	for zeros := make([]byte, 4<<10); bytes.HasSuffix(tail, zeros); tail = tail[:len(tail)-len(zeros)] {
		start -= int64(len(zeros))
	}
	if start < end {
		_ = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, start, end-start)
	}
}
