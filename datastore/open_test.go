package datastore

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func TestDataThatIsNotThisNodesIsRefusedAndLeftAlone(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 10)
	refused := func(o Options, text string) error {
		t.Helper()
		_, err := Open(o)
		if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), text) {
			t.Fatalf("have the error %v, want one that says %q", err, text)
		}
		return err
	}
	_ = refused(f.o, "nother process")
	f.stop()
	otherNode, otherSwarm := f.o, f.o
	otherNode.Node, otherSwarm.Swarm = sign.Public(bob), sign.SwarmID{2}
	_ = refused(otherNode, "another node")
	_ = refused(otherSwarm, "another swarm")

	later := f.o.owner(formatVersion)
	later.Format++
	expect.OK(t, os.WriteFile(f.path(ownerFile), expect.Value(json.Marshal(later.checked())), 0o600))
	expect.Error(t, refused(f.o, "upgrade"), codec.ErrVersion)

	expect.OK(t, os.WriteFile(f.path(ownerFile), f.o.owner(firstFormat).label(), 0o600))
	f.start()
	f.serves(shares...)
}

func TestEmptyLogsFromACrashAreCleared(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 60*kib)
	crashed := f.clone()
	for _, name := range []string{"/db/00007.mem", "/db/000007.vlog"} {
		expect.OK(t, os.WriteFile(crashed.o.Dir+name, nil, 0o600))
	}
	crashed.start()
	crashed.serves(shares...)
}

// digests returns the hash of each file below a folder.
func digests(dir string) map[string][32]byte {
	all := map[string][32]byte{}
	_ = filepath.WalkDir(dir, func(name string, entry fs.DirEntry, _ error) error {
		if entry.Type().IsRegular() {
			all[name] = sha256.Sum256(expect.Value(os.ReadFile(name)))
		}
		return nil
	})
	return all
}

func TestOnlyProvedDamageIsSetAside(t *testing.T) {
	asFolder := func(pattern string) func(*fixture) {
		return func(f *fixture) {
			name := f.files(pattern)[0]
			expect.OK(t, errors.Join(os.Rename(name, name+".kept"), os.Mkdir(name, 0o700)))
		}
	}
	original := newFixture(t)
	original.fill(0, 2, 60*kib)
	original.stop()
	for _, c := range []struct {
		name, says string
		change     func(*fixture)
	}{
		{"a later Badger", "version 9.0", func(f *fixture) { overwrite(t, f.path("db/MANIFEST"), 7, 9) }},
		{"another program's Badger", "version 8.1", func(f *fixture) { overwrite(t, f.path("db/MANIFEST"), 5, 1) }},
		{"an unreadable manifest", "MANIFEST", asFolder("db/MANIFEST")},
		{"an unreadable table", ".sst", asFolder("db/*.sst")},
		{"an unreadable value log", ".vlog", asFolder("db/*.vlog")},
		{"another node's db", "another node", func(f *fixture) {
			f.o.Node = sign.Public(bob)
			expect.OK(t, os.Remove(f.path(ownerFile)))
		}},
		{"another node's db from the first release", "another node", func(f *fixture) {
			f.o.Node = sign.Public(bob)
			expect.OK(t, errors.Join(os.Remove(f.path(ownerFile)), os.RemoveAll(f.path("db/"+ownerFile))))
		}},
		{"a file that Badger cannot place", "notes.vlog", func(f *fixture) { expect.OK(t, os.WriteFile(f.path("db/notes.vlog"), nil, 0o600)) }},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := original.clone()
			c.change(f)
			before := digests(f.o.Dir)
			_, err := f.tryOpen(f.o)
			if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "/proc/") {
				t.Fatalf("have the error %v, want one that says %q", err, c.says)
			}
			expect.Equal(t, "no file has changed", maps.Equal(digests(f.o.Dir), before), true)
		})
	}
}

// Each state is one that a crash during the move to format 2 can leave.
func TestAFolderOfTheFirstFormatMovesOn(t *testing.T) {
	original := newFixture(t)
	shares := original.fill(0, 1, 60*kib)
	original.stop()
	first, second := original.o.owner(firstFormat).label(), original.o.owner(formatVersion).label()
	for _, outer := range [][]byte{first, second} {
		f := original.clone()
		expect.OK(t, errors.Join(os.WriteFile(f.path(ownerFile), outer, 0o600), os.Remove(f.path("db/"+ownerFile))))
		expect.OK(t, os.WriteFile(f.path("."+ownerFile+".123"), second[:9], 0o600))
		f.start()
		f.serves(shares...)
		for _, name := range []string{ownerFile, "db/" + ownerFile} {
			expect.Equal(t, name, strings.HasPrefix(string(expect.Value(os.ReadFile(f.path(name)))), `{"format":2,`), true)
		}
	}
}

func TestCountsThatCannotBeReadAreMadeAgain(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 60*kib)
	f.stop()
	expect.OK(t, errors.Join(os.Remove(f.path("db/"+discardFile)), os.Mkdir(f.path("db/"+discardFile), 0o700)))
	f.start()
	f.serves(shares...)
}

func TestAFailedOpenLeavesTheFolderFree(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 60*kib)
	f.stop()
	f.free.Store(0)
	_, err := f.tryOpen(f.o)
	failsAs(t, err, fault.NoSpace)
	f.free.Store(1 << 40)
	f.start()
	f.serves(shares...)
}
