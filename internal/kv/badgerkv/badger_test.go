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

func (b *bareDB) open() { b.DB = got(badger.Open(b.o)) }

func (b *bareDB) logs() []string { return got(filepath.Glob(filepath.Join(b.o.Dir, "*.vlog"))) }

func bareValue(i int) []byte { return noise(i, 100*kib) }

func (b *bareDB) put(count int) {
	for i := range count {
		must(b.t, b.Update(func(txn *badger.Txn) error { return txn.Set([]byte{byte(i)}, bareValue(i)) }))
	}
}

func (b *bareDB) remove(from, to int) {
	for i := from; i < to; i++ {
		must(b.t, b.Update(func(txn *badger.Txn) error { return txn.Delete([]byte{byte(i)}) }))
	}
}

func (b *bareDB) get(i int) (value []byte) {
	must(b.t, b.View(func(txn *badger.Txn) (err error) {
		value, err = got(txn.Get([]byte{byte(i)})).ValueCopy(nil)
		return err
	}))
	return value
}

func (b *bareDB) flush() {
	sentinel := []byte(sentinelKey)
	must(b.t, b.Update(func(txn *badger.Txn) error { return txn.Set(sentinel, nil) }))
	must(b.t, b.View(func(*badger.Txn) error { return nil }))
	must(b.t, b.DropPrefix(sentinel))
}

func TestBadgerDefaultsAreOverridden(t *testing.T) {
	defaults, ours := badger.DefaultOptions(""), newFixture(t).db.Opts()
	equal(t, "syncs", []bool{defaults.SyncWrites, ours.SyncWrites}, []bool{false, true})
	memory := func(o badger.Options) int64 { return int64(o.NumMemtables)*o.MemTableSize + o.BlockCacheSize }
	equal(t, "memory", []bool{memory(defaults) > 500*mib, memory(ours) <= 16*mib}, []bool{true, true})
	equal(t, "values in the index", []bool{defaults.ValueThreshold >= mib, ours.ValueThreshold < 32*kib}, []bool{true, true})
}

func TestBadgerStillLogsWhatTheEngineListensFor(t *testing.T) {
	// Put together here, so that only Badger has the whole text.
	format := strings.Join([]string{"Error while", syncFailedLog + ":"}, " ")
	program := got(os.ReadFile(got(os.Executable())))
	equal(t, "Badger has the message", bytes.Count(program, []byte(format)), 1)
	f := newFixture(t)
	must(t, f.Close())
	select {
	case <-f.alarms.quiet:
	default:
		t.Fatal("Badger closed without the message")
	}
}

func TestBadgerWritesIntoSparseFiles(t *testing.T) {
	needsUnixFiles(t)
	info := got(os.Stat(openBare(t, false).logs()[0]))
	equal(t, "space is taken only when a page is touched", allocatedBytes(info) < info.Size(), true)
}

func TestBadgerReadsDamagedValuesWithoutAnError(t *testing.T) {
	for _, checksums := range []bool{false, true} {
		b := openBare(t, checksums)
		b.put(1)
		flipWithin(t, b.logs(), bareValue(0))
		value := b.get(0)
		equal(t, "right, empty", []bool{bytes.Equal(value, bareValue(0)), len(value) == 0}, []bool{false, checksums})
	}
}

func TestBadgerLosesTheValuesAfterADamagedOne(t *testing.T) {
	for _, event := range []func(*bareDB){
		func(b *bareDB) { b.put(3); flipWithin(t, b.logs(), bareValue(1)); must(t, b.Close()); b.open() },
		func(b *bareDB) {
			b.put(12)
			flipWithin(t, b.logs(), bareValue(1))
			b.remove(3, 12)
			b.flush()
			must(t, b.RunValueLogGC(deadFileRatio))
		},
	} {
		b := openBare(t, true)
		event(b)
		equal(t, "sizes before and after the damage", []int{len(b.get(0)), len(b.get(2))}, []int{100 * kib, 0})
	}
}

func TestBadgerHidesOrPanicsOnADamagedTable(t *testing.T) {
	needsUnixFiles(t)
	f := newFixture(t)
	f.put(0, 20, kib)
	f.restart()
	table := f.files("*.sst")[0]
	flipWithin(t, []string{table}, noise(0, kib))
	equal(t, "the value that a damaged block yields", got(f.get(0)), nil)
	failsWith(t, f.Check(), kv.ErrDamaged)
	must(t, os.Truncate(table, 0))
	_, err := f.get(0)
	failsWith(t, err, errPanicked)
	equal(t, "the fault is taken for damage", errors.Is(err, kv.ErrDamaged), false)
}

func TestBadgerRefusesAnEmptyLog(t *testing.T) {
	for _, name := range []string{"00007.mem", "000007.vlog"} {
		b := openBare(t, false)
		must(t, b.Close())
		must(t, os.WriteFile(filepath.Join(b.o.Dir, name), nil, 0o600))
		if _, err := badger.Open(b.o); err == nil {
			t.Errorf("Badger opens with an empty %s", name)
		}
	}
}

func TestBadgerReclaimsOnlyAfterAFlushAndNeverItsActiveFile(t *testing.T) {
	b := openBare(t, false)
	b.put(20)
	b.remove(0, 20)
	must(t, b.Flatten(1))
	failsWith(t, b.RunValueLogGC(deadFileRatio), badger.ErrNoRewrite)
	b.flush()
	for !errors.Is(b.RunValueLogGC(deadFileRatio), badger.ErrNoRewrite) {
	}
	logs := b.logs()
	equal(t, "logs left, and the dead values in it", []int{len(logs), len(written(logs[0])) / (100 * kib)}, []int{1, 9})
}

func TestBadgerWritesTheFilesThatTheEngineReads(t *testing.T) {
	b := openBare(t, true)
	b.put(3)
	log := got(os.Open(b.logs()[0]))
	defer log.Close()
	equal(t, "records walked in the value log", walkLog(log, make([]byte, scanBytes))/(100*kib), 3)
	equal(t, "write logs while open", len(listFolder(b.o.Dir).numbered(writeLogFile)), 1)
	must(t, b.Close())
	files := listFolder(b.o.Dir)
	var names []string
	for _, file := range files {
		names = append(names, file.Name())
	}
	equal(t, "files after a stop", names, []string{"000001" + tableFile, "000001" + valueLogFile, discardFile, "KEYREGISTRY", "MANIFEST"})
	read := func(name string) []byte { return got(os.ReadFile(filepath.Join(b.o.Dir, name))) }
	equal(t, "the manifest's start", string(read("MANIFEST")[:8]), manifestMagic+manifestVersion)
	must(t, verifyManifest(read("MANIFEST")))
	equal(t, "the key registry", string(read("KEYREGISTRY")[emptyRegistryBytes-len(registryGreeting):]), registryGreeting)
	equal(t, "the size of the counts", len(read(discardFile)), discardFileBytes)
	equal(t, "the table's last version", got(verifyTable(b.o.Dir, 1, true)), 3)
}

func TestBadgerDeletesItsWriteLogByPath(t *testing.T) {
	needsUnixFiles(t)
	b := openBare(t, false)
	must(t, errors.Join(os.Rename(b.o.Dir, b.o.Dir+".old"), os.Mkdir(b.o.Dir, 0o700)))
	other := filepath.Join(b.o.Dir, "00001"+writeLogFile)
	must(t, os.WriteFile(other, []byte("another's"), 0o600))
	_ = b.Close() // which misses its lock file
	_, err := os.Stat(other)
	failsWith(t, err, os.ErrNotExist)
}

func TestBadgerHonoursTheEnginesLock(t *testing.T) {
	_, err := badger.Open(badger.DefaultOptions(newFixture(t).dir()).WithLogger(nil))
	equal(t, "refused", err != nil && strings.Contains(err.Error(), "nother process"), true)
}
