package datastore

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	ownerFile, discardFile                = "owner.json", "DISCARD"
	tableFile, valueLogFile, writeLogFile = ".sst", ".vlog", ".mem"
	logHeaderBytes                        = 20
)

func overwrite(t testing.TB, name string, offset int, data ...byte) {
	file := expect.Value(os.OpenFile(name, os.O_WRONLY, 0))
	_, err := file.WriteAt(data, int64(offset))
	expect.OK(t, errors.Join(err, file.Close()))
}

// written returns a file without the zeros that a log has beyond its end.
func written(name string) []byte {
	data := expect.Value(os.ReadFile(name))
	for zeros := make([]byte, 4*kib); bytes.HasSuffix(data, zeros); {
		data = data[:len(data)-len(zeros)]
	}
	return data[:max(len(bytes.TrimRight(data, "\x00")), 1)]
}

// flip inverts the byte at some part of the way through a file.
func flip(t testing.TB, name string, at float64) {
	data := written(name)
	offset := int(at * float64(len(data)-1))
	overwrite(t, name, offset, ^data[offset])
}

// flipWithin damages a value, wherever it lies.
func flipWithin(t testing.TB, names []string, value []byte) {
	for _, name := range names {
		if offset := bytes.Index(expect.Value(os.ReadFile(name)), value); offset >= 0 {
			overwrite(t, name, offset+len(value)/2, ^value[len(value)/2])
			return
		}
	}
	t.Fatal("no file has the value")
}

func cut(t testing.TB, name string, at float64) {
	expect.OK(t, os.Truncate(name, int64(at*float64(len(written(name))))))
}

// heal does what a node's scrub does, with the shares from fill standing in for its
// peers. It returns how many it had to fetch.
func (f *fixture) heal(shares []share) (fetched int) {
	f.t.Helper()
	for _, s := range shares {
		_ = f.serve(s) // which may fail, but not give wrong bytes
	}
	if _, err := f.Audit(); err != nil {
		expect.Error(f.t, err, ErrDamaged)
		expect.Value(f.SetAside(err))
	}
	f.occupy()
	for i, s := range shares {
		if !expect.Value(f.Verify(here, s.CID())).Holding.Whole() {
			fetched++
		}
		f.Save(s.vote(grantOf(alice, i), finished))
		f.Restore(here, s.CID(), s.lines)
	}
	f.occupy()
	f.serves(shares...)
	expect.Equal(f.t, "totals", []int64{f.Totals().Stripes, f.Totals().Missing}, []int64{int64(len(shares)), 0})
	f.sound()
	return fetched
}

// aged returns a running store with tables on two levels, two value logs, counts of
// dead bytes, and commits that are only in its write log.
func aged(t *testing.T) (f *fixture, shares []share) {
	f = newFixture(t)
	shares = slices.Concat(f.fill(0, 4, 120*kib), f.fill(4, 12, kib))
	f.fill(100, 1, 40*kib)
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 100)), NoQuota))
	expect.Equal(t, "bytes that came back, with too few dead", f.reclaim(), 0)
	shares = append(shares, f.fill(16, 2, 60*kib)...)
	f.restart()
	return f, append(shares, f.fill(18, 2, 60*kib)...)
}

func TestDamageToAnyFile(t *testing.T) {
	harms := []struct {
		name string
		do   func(name string)
	}{
		{"first byte", func(name string) { flip(t, name, 0) }},
		{"middle byte", func(name string) { flip(t, name, 0.5) }},
		{"cut in half", func(name string) { cut(t, name, 0.5) }},
		{"last byte", func(name string) { flip(t, name, 1) }},
		{"end cut off", func(name string) { cut(t, name, 0.99) }},
		{"emptied", func(name string) { cut(t, name, 0) }},
		{"deleted", func(name string) { expect.OK(t, os.Remove(name)) }},
	}
	original, shares := aged(t)
	crashed := original.clone()
	for _, name := range crashed.files("db/*[gm]") { // less to copy
		expect.OK(t, os.Truncate(name, int64(len(written(name))+64)))
	}
	original.stop()
	for _, state := range []*fixture{original, crashed} {
		for i, name := range append(state.files("db/*"), state.files(ownerFile)...) {
			name = strings.TrimPrefix(name, state.o.Dir)
			kind := filepath.Ext(name)
			for j, harm := range harms {
				// Every harm for a file that a stop leaves, and a sample after a crash.
				if filepath.Base(name) == "NOTE" || (testing.Short() || state == crashed && kind != writeLogFile) && (i+j)%4 > 0 {
					continue
				}
				t.Log(name, harm.name, "after a crash:", state == crashed)
				f := state.clone()
				harm.do(f.o.Dir + name)
				f.start()
				fetched, setAside := f.heal(shares), len(f.files("damaged-*"))
				expect.Equal(t, "said that it was set aside", f.log.has("set aside"), setAside > 0)
				switch base := filepath.Base(name); {
				case base == ownerFile || base == discardFile || base == "KEYREGISTRY":
					expect.Equal(t, "shares lost", fetched, 0)
				case kind == valueLogFile || kind == writeLogFile:
					expect.Equal(t, "folders set aside", setAside, 0)
				case kind == tableFile || base == "MANIFEST" && state == original:
					expect.Equal(t, "folders set aside", setAside, 1)
				}
				if kind == valueLogFile || filepath.Base(name) == discardFile {
					f.wait(f.Unpin(tombstoneOf(grantOf(alice, 0)), NoQuota))
					f.reclaim()
				}
				f.stop()
			}
		}
	}
}

func TestAFlippedByteCostsOneLine(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 3, 60*kib)
	s := shares[1]
	flipWithin(t, f.files("db/*.vlog"), s.lines[0].Data())
	expect.Error(t, f.serve(s), kzgfree.ErrMismatch)
	verdict := expect.Value(f.Verify(here, s.CID()))
	expect.Equal(t, "damaged, row, column", []bool{verdict.Damaged, verdict.Holding.Row, verdict.Holding.Column}, []bool{true, true, false})
	expect.Equal(t, "missing", expect.Value(f.Missing(here.Group, nil, 9)), []kzgfree.CID{s.CID()})
	expect.Error(t, f.Save(Update{Place: here, Header: s.Header, Grant: grantOf(bob, 1), Quota: NoQuota, Ack: true}).Wait(), avid.ErrLacks)
	expect.Equal(t, "fetched", f.heal(shares), 1)
}

func TestDamageToADeadValueCostsNoLiveOne(t *testing.T) {
	for name, event := range map[string]func(*fixture){
		"a restart": (*fixture).restart,
		"a rewrite": func(f *fixture) {
			if before, after, err := f.Reclaim(t.Context(), true); err != nil || after >= before {
				f.t.Fatalf("from %d to %d bytes: %v", before, after, err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			dead, live := f.fill(0, 1, 900*kib), f.fill(1, 3, 60*kib)
			f.wait(f.Unpin(tombstoneOf(grantOf(alice, 0)), NoQuota))
			flipWithin(t, f.files("db/*.vlog"), dead[0].lines[0].Data())
			event(f)
			f.serves(live...)
			f.sound()
		})
	}
}

func needsUnixFiles(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows lets nobody cut or delete a file that is in use")
	}
}

func TestFilesDamagedUnderARunningStore(t *testing.T) {
	needsUnixFiles(t)
	for _, c := range []struct {
		files    string
		harm     func(testing.TB, string, float64)
		at       float64
		setAside int
	}{
		{"db/*.vlog", cut, 0.3, 0}, {"db/*.vlog", cut, 0, 0}, {"db/*.sst", flip, 0.3, 1}, {"db/*.sst", cut, 0.3, 1},
	} {
		f, shares := aged(t)
		for _, name := range f.files(c.files) {
			c.harm(t, name, c.at)
		}
		if f.heal(shares) == 0 {
			t.Errorf("%s: nothing was lost", c.files)
		}
		expect.Equal(t, "folders set aside", len(f.files("damaged-*")), c.setAside)
		crashed := f.clone()
		crashed.start()
		crashed.serves(shares...)
	}
}

func TestSettingAsideKeepsEveryFile(t *testing.T) {
	f, _ := aged(t)
	incarnation := f.ledger.Load().Incarnation
	f.stop()
	flip(t, f.files("db/MANIFEST")[0], 0.5)
	before := f.clone()
	f.start()
	for _, name := range before.files("db/*") {
		expect.Equal(t, name, bytes.Equal(expect.Value(os.ReadFile(f.files("damaged-*/" + filepath.Base(name))[0])), expect.Value(os.ReadFile(name))), true)
	}
	expect.Equal(t, "a fresh start", []any{f.Totals(), len(f.Seatings()), f.ledger.Load().Incarnation == incarnation}, []any{Totals{}, 0, false})
}

func TestAuditMakesUpForVanishedRecords(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 3, 60*kib)
	lacking, g := newShare(3, 10), grantOf(alice, 3)
	f.wait(f.Save(lacking.vote(g, avid.State{Ready: true})))
	expect.Equal(t, "vanished", expect.Value(f.Audit()), false)
	f.wait(f.write(func(t *tx) error {
		t.delete(ofStripe(stripeKey, here.Group, shares[0].CID()))
		t.delete(ofStripe(missingKey, here.Group, lacking.CID()))
		t.delete(ofInstance(unfinishedKey, here.Group, lacking.id(g)))
		t.delete(ofPin(record.PinOf(grantOf(alice, 1))).group(here.Group).id(shares[1].CID()))
		return nil
	}))
	expect.Equal(t, "vanished", expect.Value(f.Audit()), true)
	expect.Equal(t, "stripes, missing, unfinished", []int64{f.Totals().Stripes, f.Totals().Missing, f.Totals().Unfinished}, []int64{2, 1, 1})
	expect.Equal(t, "fetched", f.heal(append(shares, lacking)), 2)
	for i := range 4 {
		f.wait(f.Unpin(tombstoneOf(grantOf(alice, i)), NoQuota))
	}
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2, "w": 1, "U": 1, "t": 4, "j": 4})
}
