package badgerkv

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

const kib, mib = 1 << 10, 1 << 20

// got is for what cannot fail unless the test is broken.
func needsUnixFiles(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows lets nobody cut or delete a file that is in use")
	}
}

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return data
}

// written returns a file without the zeros that a log has beyond its end.
func written(name string) []byte { return bytes.TrimRight(expect.Value(os.ReadFile(name)), "\x00") }

// flipWithin damages a value, wherever it lies.
func flipWithin(t testing.TB, names []string, value []byte) {
	for _, name := range names {
		if offset := bytes.Index(expect.Value(os.ReadFile(name)), value); offset >= 0 {
			expect.OK(t, withFile(name, func(file *os.File) error {
				_, err := file.WriteAt([]byte{^value[len(value)/2]}, int64(offset+len(value)/2))
				return err
			}))
			return
		}
	}
	t.Fatal("no file has the value")
}

// fixture is an engine on a disk that claims to be small, and so has small files.
type fixture struct {
	*Engine
	t *testing.T
}

func closedFixture(t *testing.T) *fixture {
	f := &fixture{t: t, Engine: New(Options{
		Dir: filepath.Join(t.TempDir(), "data"), Inline: 10 * kib, WriteValues: 5, LargeKinds: []byte{'l'},
		Log: slog.New(slog.DiscardHandler), Settle: time.Millisecond,
		DiskSpace: func(string) (free, total int64, err error) { return 1 << 40, 256 * mib, nil },
	})}
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func newFixture(t *testing.T) *fixture {
	f := closedFixture(t)
	f.start()
	return f
}

func anyLabel([]byte) error { return nil }

func (f *fixture) start() kv.Opened {
	f.t.Helper()
	opened, err := f.Open(anyLabel)
	expect.OK(f.t, err)
	return opened
}

func (f *fixture) restart() kv.Opened {
	f.t.Helper()
	expect.OK(f.t, f.Close())
	return f.start()
}

// clone copies the files as they are, which for an open engine is what kill -9 leaves.
func (f *fixture) clone() *fixture {
	c := closedFixture(f.t)
	expect.OK(f.t, os.CopyFS(c.options.Dir, os.DirFS(f.options.Dir)))
	return c
}

func (f *fixture) dir() string { return filepath.Join(f.options.Dir, dbFolder) }

func (f *fixture) files(pattern string) []string {
	return expect.Value(filepath.Glob(filepath.Join(f.dir(), pattern)))
}

func keyOf(i int) []byte { return []byte{'l', byte(i)} }

func (f *fixture) tryPut(first, count, size int) error {
	return f.Update(func(b kv.Batch) (err error) {
		for i := first; i < first+count; i++ {
			err = errors.Join(err, b.Set(keyOf(i), noise(i, size)))
		}
		return err
	})
}

func (f *fixture) put(first, count, size int) {
	f.t.Helper()
	expect.OK(f.t, f.tryPut(first, count, size))
}

func (f *fixture) get(i int) (value []byte, err error) {
	err = f.View(func(r kv.Reader) error {
		return r.Lend(keyOf(i), func(lent []byte) error { value = append(value, lent...); return nil })
	})
	return value, err
}

func (f *fixture) holds(first, count, size int) {
	f.t.Helper()
	for i := first; i < first+count; i++ {
		value, err := f.get(i)
		expect.OK(f.t, err)
		expect.Equal(f.t, "the value is right", bytes.Equal(value, noise(i, size)), true)
	}
}
