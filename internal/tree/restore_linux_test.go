package tree

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestZerosComeBackAsHoles(t *testing.T) {
	const size = 16 << 20
	contents := make([]byte, size)
	copy(contents[5<<20-3:], "across two blocks")
	dir := t.TempDir()
	check(t, extract(t, dir, false, "image="+string(contents)))
	used := must(os.Stat(dir+"/image")).Sys().(*syscall.Stat_t).Blocks * 512
	if !bytes.Equal(must(os.ReadFile(dir+"/image")), contents) || used > size/16 {
		t.Errorf("the file differs, or takes %d bytes", used)
	}
}

func TestDatesOfAnyCenturyComeBack(t *testing.T) {
	for _, year := range []int{1500, 1950, 2300, 9999} {
		date := time.Date(year, 2, 3, 4, 5, 6, 7, time.UTC)
		var stream bytes.Buffer
		w := tar.NewWriter(&stream)
		for name, kind := range map[string]byte{"./": tar.TypeDir, "folder/": tar.TypeDir, "file": tar.TypeReg, "link": tar.TypeSymlink} {
			check(t, w.WriteHeader(&tar.Header{Format: tar.FormatPAX, Typeflag: kind, Name: name, Linkname: "file", Mode: 0o700, ModTime: date}))
		}
		dir, probe := t.TempDir(), t.TempDir()
		check(t, errors.Join(w.Close(), Extract(t.Context(), &stream, dir, false)))
		// The probe shows how near the file system can come.
		at := must(unix.TimeToTimespec(date))
		check(t, unix.UtimesNano(probe, []unix.Timespec{at, at}))
		want := must(os.Stat(probe)).ModTime()
		for _, name := range []string{".", "folder", "file", "link"} {
			if got := must(os.Lstat(filepath.Join(dir, name))).ModTime(); !got.Equal(want) {
				t.Errorf("%s is dated %v, not %v", name, got, want)
			}
		}
	}
}

// Each name that is passed to the kernel is an allocation, so these count the steps
// through the tree without a clock.
func TestADeepTreeTakesWorkLinearInItsDepth(t *testing.T) {
	steps := func(depth int) float64 {
		var lines []string
		for i := range depth {
			path := strings.Repeat("d/", i+1)
			lines = append(lines, path, path+"a=before", path+"link->a")
		}
		for i := depth; i > 0; i-- {
			lines = append(lines, strings.Repeat("d/", i)+"z=after")
		}
		stream, dir := archive(lines...), t.TempDir()
		// The run that warms up makes the tree, which the measured one then overwrites.
		allocations := testing.AllocsPerRun(1, func() { check(t, Extract(t.Context(), bytes.NewReader(stream), dir, true)) })
		wantFile(t, dir+strings.Repeat("/d", depth)+"/link", "before")
		return allocations
	}
	if shallow, deep := steps(100), steps(400); deep > 6*shallow {
		t.Errorf("four times the depth takes %.1f times the work", deep/shallow)
	}
}

func TestADeepTreeTakesFewDescriptors(t *testing.T) {
	open := func() int { return len(must(os.ReadDir("/proc/self/fd"))) }
	before := open()
	count := sideEffect(func() {
		if n := open() - before; n > 100 {
			t.Errorf("%d descriptors are open", n)
		}
	})
	check(t, Extract(t.Context(), io.MultiReader(bytes.NewReader(archive(strings.Repeat("d/", 500))), count), t.TempDir(), false))
	if n := open() - before; n > 0 {
		t.Errorf("%d descriptors were left open", n)
	}
}

func TestASparseFileHoldsWhatWasWritten(t *testing.T) {
	random, path := rand.New(rand.NewPCG(1, 2)), t.TempDir()+"/file"
	for range 200 {
		file := must(os.Create(path))
		w := NewSparseWriter(file)
		var want []byte
		for range random.IntN(6) {
			part := make([]byte, random.IntN(4*holeBytes)+1)
			for range random.IntN(3) {
				part[random.IntN(len(part))] = 1
			}
			want = append(want, part[:must(w.Write(part))]...)
		}
		check(t, errors.Join(w.Finish(), file.Close()))
		wantFile(t, path, string(want))
	}
}
