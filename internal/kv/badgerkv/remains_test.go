package badgerkv

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func (f *fixture) remains(live string) Remains {
	files, _, err := FindRemains(f.options.Dir, live)
	return expect.Value(files, err)
}

// salvaged returns the numbers of the values that a fixture's remains yield.
func (f *fixture) salvaged(t *testing.T, size int) map[int]bool {
	t.Helper()
	found := map[int]bool{}
	expect.OK(t, f.remains("").Scan(t.Context(), 'l', true, func(r kv.Remnant) error {
		if i := int(r.Key[len(r.Key)-1]); bytes.Equal(r.Value, noise(i, size)) && bytes.Equal(r.Again(), r.Value) {
			found[i] = true
		}
		return nil
	}))
	return found
}

func TestRemainsLoseOnlyWhatIsDamaged(t *testing.T) {
	const count = 200
	for pattern, c := range map[string]struct {
		size, lost int
		closed     bool
	}{"*.vlog": {20 << 10, 2, true}, "*.mem": {300, 3, false}, "*.sst": {300, 27, true}} { // noise on the end of a block costs two
		t.Run(pattern, func(t *testing.T) {
			needsUnixFiles(t)
			f := newFixture(t)
			f.put(0, count, c.size)
			expect.Equal(t, "files of the open database", len(f.remains(f.options.Dir)), 0)
			if c.closed {
				expect.OK(t, f.Close())
			} else {
				f = f.clone()
			}
			expect.Equal(t, "values without damage", len(f.salvaged(t, c.size)), count)

			flipWithin(t, f.files(pattern), noise(count/2, c.size))
			expect.Equal(t, "values after a flipped byte", len(f.salvaged(t, c.size)), count-1)

			expect.OK(t, os.Remove(filepath.Join(f.dir(), "MANIFEST")))
			for _, name := range f.files(pattern) {
				data := written(name)
				if len(data) > count*c.size {
					copy(data[len(data)/3:], noise(0, 200))
					expect.OK(t, os.WriteFile(name, data[:len(data)-1], 0o600)) // which costs a table its index
				}
			}
			if lost := count - 1 - len(f.salvaged(t, c.size)); lost == 0 || lost > c.lost {
				t.Errorf("%d values are lost", lost)
			}
		})
	}
}

func TestAFileThatCannotBeOpenedIsLeftOut(t *testing.T) {
	f := newFixture(t)
	f.put(0, 1, 300)
	expect.OK(t, f.Close())
	found := f.remains("")
	files, problems := append(Remains{filepath.Join(f.dir(), "gone.sst")}, found...).Readable()
	expect.Equal(t, "readable files", len(files), len(found))
	expect.Equal(t, "problems", len(problems), 1)
	expect.OK(t, files.Scan(t.Context(), 'l', true, func(kv.Remnant) error { return nil }))
}

// Root may read any folder, but not one whose path is too long.
func TestAFolderThatCannotBeReadIsLeftOut(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it counts on Linux's longest path")
	}
	dir := t.TempDir()
	for len(dir) < 3900 {
		dir = filepath.Join(dir, strings.Repeat("d", 100))
	}
	expect.OK(t, os.MkdirAll(filepath.Join(dir, "db"), 0o700))
	expect.OK(t, os.WriteFile(filepath.Join(dir, "db", "000001.sst"), nil, 0o600))
	root := expect.Value(os.OpenRoot(dir))
	defer root.Close()
	expect.OK(t, root.Mkdir(strings.Repeat("a", 250), 0o700))
	files, problems, err := FindRemains(dir, "")
	expect.OK(t, err)
	expect.Equal(t, "files", len(files), 1)
	expect.Equal(t, "problems", len(problems), 1)
}

func FuzzRemains(f *testing.F) {
	f.Add(append(make([]byte, logHeaderBytes), 0, 0, 10, 1, 0, 'l', 1, 0, 0, 0, 0, 0, 0, 0, 1, 7, 0, 0, 0, 0))
	f.Add([]byte{0, 0, 9, 0, 'l', 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0x10, 1, 0, 0, 0, 2})
	f.Fuzz(func(t *testing.T, data []byte) {
		files := Remains{filepath.Join(t.TempDir(), "1.vlog"), filepath.Join(t.TempDir(), "1.sst")}
		for _, name := range files {
			expect.OK(t, os.WriteFile(name, data, 0o600))
		}
		expect.OK(t, files.Scan(context.Background(), 'l', true, func(r kv.Remnant) error {
			if !bytes.Equal(r.Again(), r.Value) {
				t.Error("a value is not where it was found")
			}
			return nil
		}))
	})
}
