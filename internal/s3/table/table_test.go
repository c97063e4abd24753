package table

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func newFolder(dir string) *Folder {
	return &Folder{Dir: dir, OnDamage: func() {}, Log: slog.New(slog.DiscardHandler), Cipher: func(salt []byte) cipher.AEAD {
		block, _ := aes.NewCipher(salt)
		aead, _ := cipher.NewGCM(block)
		return aead
	}}
}

func fill(w *Writer, values map[string]string) *Table {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if err := w.Add([]byte(key), []byte(values[key])); err != nil {
			panic(err)
		}
	}
	return w.Finish()
}

func sample(count int) map[string]string {
	values := map[string]string{}
	for i := range count {
		values[fmt.Sprint("secret", i)] = strings.Repeat("v", 200+i)
	}
	return values
}

func readAll(t *Table) (map[string]string, error) {
	values := map[string]string{}
	for row, err := range Merge([]*Table{t}, "") {
		if err != nil {
			return nil, err
		}
		values[string(row.Key)] = string(row.Values[0])
	}
	return values, nil
}

func TestTablesReadLikeMaps(t *testing.T) {
	keys := rapid.StringOfN(rapid.RuneFrom([]rune("ab\x00")), 1, 5, -1)
	values := rapid.Map(rapid.IntRange(0, 400), func(n int) string { return strings.Repeat("v", n) })
	rapid.Check(t, func(t *rapid.T) {
		start := keys.Draw(t, "start")
		var tables []*Table
		want := map[string][]string{}
		for _, model := range rapid.SliceOfN(rapid.MapOfN(keys, values, 0, 60), 0, 4).Draw(t, "tables") {
			table := fill(newFolder("").Create(), model)
			tables = append(tables, table)
			for _, key := range append(slices.Collect(maps.Keys(model)), start) {
				var got string
				found, err := table.Get(key, func(value []byte) error { got = string(value); return nil })
				if value, ok := model[key]; err != nil || found != ok || got != value {
					t.Fatalf("%q: %v, %v, %d bytes", key, err, found, len(got))
				}
			}
			for key, value := range model {
				if key >= start {
					want[key] = append(want[key], value)
				}
			}
		}
		order := slices.Sorted(maps.Keys(want))
		for row, err := range Merge(tables, start) {
			if err != nil || len(order) == 0 || string(row.Key) != order[0] ||
				!slices.EqualFunc(row.Values, want[order[0]], func(a []byte, b string) bool { return string(a) == b }) {
				t.Fatalf("got %q (%v), with %q to come", row.Key, err, order)
			}
			order = order[1:]
		}
		if len(order) > 0 {
			t.Fatalf("missed %q", order)
		}
	})
}

func TestKeysMustRise(t *testing.T) {
	w := newFolder("").Create()
	for i, key := range []string{"b", "b", "a"} {
		if err := w.Add([]byte(key), nil); (err == nil) != (i == 0) {
			t.Errorf("key %d: %v", i, err)
		}
	}
}

func TestNoDamageGoesUnnoticed(t *testing.T) {
	f, values := newFolder(t.TempDir()), sample(8)
	fill(f.Create(), values).Keep("name", []byte("note"))
	whole, err := os.ReadFile(f.path("name"))
	if err != nil || bytes.Contains(whole, []byte("secret")) {
		t.Fatal("the file is missing, or shows its keys:", err)
	}
	open := func(name string, content []byte) (intact bool) {
		if err := os.WriteFile(f.path(name), content, 0o600); err != nil {
			t.Fatal(err)
		}
		table, note := f.Open(name)
		if table == nil {
			return false
		}
		defer table.Close()
		got, err := readAll(table)
		if err == nil && (!maps.Equal(got, values) || string(note) != "note") || err != nil && (!fault.Unavailable.Is(err) || !table.Damaged()) {
			t.Fatal("a wrong answer:", err)
		}
		return err == nil
	}
	if !open("name", whole) || open("other", whole) {
		t.Fatal("a table must open under its name, and no other")
	}
	for i := len(whole) - 1; i >= 0; i -= 7 {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 0x80
		if open("name", flipped) || open("name", whole[:i]) {
			t.Fatal("overlooked damage at", i)
		}
	}
}

func TestMemoryStandsInForTheDisk(t *testing.T) {
	values, dir := sample(50), t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "file"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	noFolder, filledUp := newFolder(filepath.Join(dir, "file")).Create(), newFolder(dir).Create()
	early := strings.Repeat("v", 2000)
	for _, w := range []*Writer{noFolder, filledUp} {
		if err := w.Add([]byte("early"), []byte(early)); err != nil {
			t.Fatal(err)
		}
	}
	filledUp.table.Close()
	filledUp.table.file, _ = os.Open(filledUp.table.file.Name()) // it refuses writes from now on
	for _, w := range []*Writer{noFolder, filledUp} {
		table := fill(w, values)
		table.Keep("name", nil)
		got, err := readAll(table)
		if delete(got, "early"); err != nil || !maps.Equal(got, values) {
			t.Error("lost values:", err)
		}
		if kept, _ := table.folder.Open("name"); kept != nil {
			t.Error("kept a part of a table")
		}
	}
}

func TestPruneLeavesNamedTablesAndOtherFiles(t *testing.T) {
	f := newFolder(t.TempDir())
	for _, name := range []string{"kept", "old"} {
		fill(f.Create(), sample(1)).Keep(name, nil)
	}
	fill(f.Create(), sample(1)).Close()
	if err := os.WriteFile(filepath.Join(f.Dir, "notes.txt"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	f.Prune([]string{"kept"})
	if left, _ := filepath.Glob(filepath.Join(f.Dir, "*")); !slices.Equal(left, []string{f.path("kept"), filepath.Join(f.Dir, "notes.txt")}) {
		t.Error("left", left)
	}
}
