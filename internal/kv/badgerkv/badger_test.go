package badgerkv

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

// These tests show Badger alone doing each thing that the engine works around. If
// one fails after an upgrade, the workaround needs another look.

type bareDB struct {
	*badger.DB
	t *testing.T
	o badger.Options
}

func openBare(t *testing.T, checksums bool) *bareDB {
	b := &bareDB{t: t, o: badger.DefaultOptions(t.TempDir()).WithLogger(nil).WithMemTableSize(mib).WithValueThreshold(kib).
		WithValueLogFileSize(mib).WithBlockCacheSize(mib).WithVerifyValueChecksum(checksums).WithCompression(options.None)}
	b.open()
	t.Cleanup(func() { _ = b.Close() })
	return b
}

func (b *bareDB) open() { b.DB = expect.Value(badger.Open(b.o)) }

func (b *bareDB) logs() []string {
	return expect.Value(filepath.Glob(filepath.Join(b.o.Dir, "*.vlog")))
}

func bareValue(i int) []byte { return noise(i, 100*kib) }

func (b *bareDB) put(count int) {
	for i := range count {
		expect.OK(b.t, b.Update(func(txn *badger.Txn) error { return txn.Set([]byte{byte(i)}, bareValue(i)) }))
	}
}

func (b *bareDB) remove(from, to int) {
	for i := from; i < to; i++ {
		expect.OK(b.t, b.Update(func(txn *badger.Txn) error { return txn.Delete([]byte{byte(i)}) }))
	}
}

func (b *bareDB) get(i int) (value []byte) {
	expect.OK(b.t, b.View(func(txn *badger.Txn) (err error) {
		value, err = expect.Value(txn.Get([]byte{byte(i)})).ValueCopy(nil)
		return err
	}))
	return value
}

func (b *bareDB) flush() {
	sentinel := []byte(sentinelKey)
	expect.OK(b.t, b.Update(func(txn *badger.Txn) error { return txn.Set(sentinel, nil) }))
	expect.OK(b.t, b.View(func(*badger.Txn) error { return nil }))
	expect.OK(b.t, b.DropPrefix(sentinel))
}

func TestBadgerDefaultsAreOverridden(t *testing.T) {
	defaults, ours := badger.DefaultOptions(""), newFixture(t).db.Opts()
	expect.Equal(t, "syncs", []bool{defaults.SyncWrites, ours.SyncWrites}, []bool{false, true})
	memory := func(o badger.Options) int64 { return int64(o.NumMemtables)*o.MemTableSize + o.BlockCacheSize }
	expect.Equal(t, "memory", []bool{memory(defaults) > 500*mib, memory(ours) <= 16*mib}, []bool{true, true})
	expect.Equal(t, "values in the index", []bool{defaults.ValueThreshold >= mib, ours.ValueThreshold < 32*kib}, []bool{true, true})
}

func TestBadgerStillLogsWhatTheEngineListensFor(t *testing.T) {
	// Put together here, so that only Badger has the whole text.
	format := strings.Join([]string{"Error while", syncFailedLog + ":"}, " ")
	program := expect.Value(os.ReadFile(expect.Value(os.Executable())))
	expect.Equal(t, "Badger has the message", bytes.Count(program, []byte(format)), 1)
	f := newFixture(t)
	expect.OK(t, f.Close())
	select {
	case <-f.alarms.quiet:
	default:
		t.Fatal("Badger closed without the message")
	}
}

func TestBadgerWritesIntoSparseFiles(t *testing.T) {
	needsUnixFiles(t)
	info := expect.Value(os.Stat(openBare(t, false).logs()[0]))
	expect.Equal(t, "space is taken only when a page is touched", allocatedBytes(info) < info.Size(), true)
}

func TestBadgerReadsDamagedValuesWithoutAnError(t *testing.T) {
	for _, checksums := range []bool{false, true} {
		b := openBare(t, checksums)
		b.put(1)
		flipWithin(t, b.logs(), bareValue(0))
		value := b.get(0)
		expect.Equal(t, "right, empty", []bool{bytes.Equal(value, bareValue(0)), len(value) == 0}, []bool{false, checksums})
	}
}

func TestBadgerLosesTheValuesAfterADamagedOne(t *testing.T) {
	for _, event := range []func(*bareDB){
		func(b *bareDB) { b.put(3); flipWithin(t, b.logs(), bareValue(1)); expect.OK(t, b.Close()); b.open() },
		func(b *bareDB) {
			b.put(12)
			flipWithin(t, b.logs(), bareValue(1))
			b.remove(3, 12)
			b.flush()
			expect.OK(t, b.RunValueLogGC(deadFileRatio))
		},
	} {
		b := openBare(t, true)
		event(b)
		expect.Equal(t, "sizes before and after the damage", []int{len(b.get(0)), len(b.get(2))}, []int{100 * kib, 0})
	}
}

func TestBadgerHidesOrPanicsOnADamagedTable(t *testing.T) {
	needsUnixFiles(t)
	f := newFixture(t)
	f.put(0, 20, kib)
	f.restart()
	table := f.files("*.sst")[0]
	flipWithin(t, []string{table}, noise(0, kib))
	expect.Equal(t, "the value that a damaged block yields", expect.Value(f.get(0)), nil)
	expect.Error(t, f.Check(), kv.ErrDamaged)
	expect.OK(t, os.Truncate(table, 0))
	_, err := f.get(0)
	expect.Error(t, err, errPanicked)
	expect.Equal(t, "the fault is taken for damage", errors.Is(err, kv.ErrDamaged), false)
}

func TestBadgerRefusesAnEmptyLog(t *testing.T) {
	for _, name := range []string{"00007.mem", "000007.vlog"} {
		b := openBare(t, false)
		expect.OK(t, b.Close())
		expect.OK(t, os.WriteFile(filepath.Join(b.o.Dir, name), nil, 0o600))
		if _, err := badger.Open(b.o); err == nil {
			t.Errorf("Badger opens with an empty %s", name)
		}
	}
}

func TestBadgerReclaimsOnlyAfterAFlushAndNeverItsActiveFile(t *testing.T) {
	b := openBare(t, false)
	b.put(20)
	b.remove(0, 20)
	expect.OK(t, b.Flatten(1))
	expect.Error(t, b.RunValueLogGC(deadFileRatio), badger.ErrNoRewrite)
	b.flush()
	for !errors.Is(b.RunValueLogGC(deadFileRatio), badger.ErrNoRewrite) {
	}
	logs := b.logs()
	expect.Equal(t, "logs left, and the dead values in it", []int{len(logs), len(written(logs[0])) / (100 * kib)}, []int{1, 9})
}

func TestBadgerWritesTheFilesThatTheEngineReads(t *testing.T) {
	b := openBare(t, true)
	b.put(3)
	log := expect.Value(os.Open(b.logs()[0]))
	defer log.Close()
	expect.Equal(t, "records walked in the value log", walkLog(log, make([]byte, scanBytes))/(100*kib), 3)
	expect.Equal(t, "write logs while open", len(listFolder(b.o.Dir).numbered(writeLogFile)), 1)
	expect.OK(t, b.Close())
	files := listFolder(b.o.Dir)
	var names []string
	for _, file := range files {
		names = append(names, file.Name())
	}
	expect.Equal(t, "files after a stop", names, []string{"000001" + tableFile, "000001" + valueLogFile, discardFile, "KEYREGISTRY", "MANIFEST"})
	read := func(name string) []byte { return expect.Value(os.ReadFile(filepath.Join(b.o.Dir, name))) }
	expect.Equal(t, "the manifest's start", string(read("MANIFEST")[:8]), manifestMagic+manifestVersion)
	expect.OK(t, verifyManifest(read("MANIFEST")))
	expect.Equal(t, "the key registry", string(read("KEYREGISTRY")[emptyRegistryBytes-len(registryGreeting):]), registryGreeting)
	expect.Equal(t, "the size of the counts", len(read(discardFile)), discardFileBytes)
	expect.Equal(t, "the table's last version", expect.Value(verifyTable(b.o.Dir, 1, true)), 3)
}

func TestBadgerDeletesItsWriteLogByPath(t *testing.T) {
	needsUnixFiles(t)
	b := openBare(t, false)
	expect.OK(t, errors.Join(os.Rename(b.o.Dir, b.o.Dir+".old"), os.Mkdir(b.o.Dir, 0o700)))
	other := filepath.Join(b.o.Dir, "00001"+writeLogFile)
	expect.OK(t, os.WriteFile(other, []byte("another's"), 0o600))
	_ = b.Close() // which misses its lock file
	_, err := os.Stat(other)
	expect.Error(t, err, os.ErrNotExist)
}

func TestBadgerHonoursTheEnginesLock(t *testing.T) {
	_, err := badger.Open(badger.DefaultOptions(newFixture(t).dir()).WithLogger(nil))
	expect.Equal(t, "refused", err != nil && strings.Contains(err.Error(), "nother process"), true)
}
