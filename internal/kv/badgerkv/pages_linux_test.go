package badgerkv

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func TestPreparingPagesLeavesNoSpaceBehindAndChangesNoByte(t *testing.T) {
	f := newFixture(t)
	for i := range 3 {
		f.put(i, 1, 2*mib)
	}
	// A value of zeros lies at the end of the file, where its end is sought.
	zeros := make([]byte, bulkBytes)
	expect.OK(t, f.Update(func(b kv.Batch) error { return b.Set(keyOf(9), zeros) }))

	number, info := listFolder(f.dir()).lastValueLog()
	name := valueLogName(f.dir(), number)
	if unused := allocatedBytes(info) - int64(len(written(name))); unused > 64*kib {
		t.Errorf("%d bytes are taken beyond the end of the log", unused)
	}
	file := expect.Value(os.Open(name))
	defer file.Close()
	start, end := mappingOf(file)
	expect.Equal(t, "size of the mapping", int64(end-start), info.Size())

	f.put(3, 1, 60*kib)
	crashed := f.clone()
	crashed.start()
	crashed.holds(0, 3, 2*mib)
	crashed.holds(3, 1, 60*kib)
	expect.Equal(t, "the zeros are there", string(expect.Value(crashed.get(9))) == string(zeros), true)
}

func TestPreparingPagesSparesDataBehindAHole(t *testing.T) {
	name := filepath.Join(t.TempDir(), "log")
	file := expect.Value(os.Create(name))
	defer file.Close()
	expect.OK(t, file.Truncate(4*mib))
	for _, at := range []int64{0, mib} {
		expect.Value(file.WriteAt([]byte("data"), at))
	}
	before := expect.Value(os.ReadFile(name))
	preparePages(name, 8*mib)
	expect.Equal(t, "the file is as before", bytes.Equal(expect.Value(os.ReadFile(name)), before), true)
}

// writtenToDisk returns the bytes that this process has made the kernel write.
func writtenToDisk(t *testing.T) (total int64) {
	text, err := os.ReadFile("/proc/self/io")
	if err != nil {
		t.Skip("this kernel does not count what is written")
	}
	_, rest, _ := strings.Cut(string(text), "\nwrite_bytes:")
	expect.Value(fmt.Sscan(rest, &total))
	return total
}

func TestLargeValuesAreWrittenToDiskOnce(t *testing.T) {
	const values, size = 24, 1200_000
	f := newFixture(t)
	for i := range 40 { // these make the kernel read ahead
		f.put(values+i, 1, 60*kib)
	}
	before := writtenToDisk(t)
	for i := range values {
		f.put(i, 1, size)
	}
	if ratio := float64(writtenToDisk(t)-before) / (values * size); ratio > 1.2 {
		t.Errorf("each byte is written %.2f times", ratio)
	}
}

// cachedBytes returns how much of the value logs is in the page cache.
func (f *fixture) cachedBytes(t *testing.T) (total int64) {
	for number, info := range listFolder(f.dir()).numbered(valueLogFile) {
		file := expect.Value(os.Open(valueLogName(f.dir(), number)))
		start, end := mappingOf(file)
		expect.OK(t, file.Close())
		pages := make([]byte, (info.Size()+int64(os.Getpagesize())-1)/int64(os.Getpagesize()))
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, start, min(end-start, uintptr(info.Size())), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
			t.Fatal(errno)
		}
		for _, page := range pages {
			total += int64(page&1) * int64(os.Getpagesize())
		}
	}
	return total
}

func TestLongRunsPassThroughThePageCache(t *testing.T) {
	const values, size = 48, 2 * mib
	f := newFixture(t)
	var disk unix.Statfs_t
	if expect.OK(t, unix.Statfs(f.dir(), &disk)); disk.Type != unix.EXT4_SUPER_MAGIC && disk.Type != unix.XFS_SUPER_MAGIC {
		t.Skip("this file system may keep its pages")
	}
	for i := range values {
		f.put(i, 1, size)
		f.bulk.endedAt = time.Now().Add(time.Hour) // a slow machine must not end the run
	}
	if cached := f.cachedBytes(t); cached > values*size/2 {
		t.Errorf("%d MiB are cached after the writes", cached/mib)
	}
	f.holds(0, values, size)
}

func TestAValueLeavesAfterOthersUnlessItIsReadAgain(t *testing.T) {
	var p passing
	values := make([]byte, passingBytes+passingValues+2)
	note := func(i int) region { return p.note(keyOf(i), values[i:][:passingBytes]) }
	expect.Equal(t, "a small value", p.note(keyOf(99), values[:100]), region{})
	note(0)
	note(0)
	for i := 1; i <= passingValues; i++ {
		expect.Equal(t, "what leaves early", note(i), region{})
	}
	expect.Equal(t, "what leaves", note(passingValues+1).start, uintptr(unsafe.Pointer(&values[1])))
}

func TestTheActiveLogIsFoundFromAnyEarlierNumber(t *testing.T) {
	f := newFixture(t)
	for i := 0; i < 3*int(f.limits.logFile/(2*mib))/2; i++ {
		f.put(i, 1, 2*mib)
	}
	last, _ := listFolder(f.dir()).lastValueLog()
	expect.Equal(t, "a second log has begun", last > 1, true)
	expect.Equal(t, "the size of the log in use", expect.Value(os.Stat(valueLogName(f.dir(), last))).Size(), 2*f.limits.logFile)
	for f.bulk.file = 0; f.bulk.file <= last; f.bulk.file++ {
		expect.Equal(t, "the active log", f.activeLog(), last)
	}
}
