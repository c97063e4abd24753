package config

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const testPassphrase = "caf\u00e9 au lait"

func init() { workFactor = 4 }

func homeWithKeys(t *testing.T) (Home, Keys) {
	h := Home(filepath.Join(t.TempDir(), "home"))
	keys, err := h.EnsureKeys()
	check(t, err)
	return h, keys
}

func exportOf(t *testing.T, h Home) []byte {
	keys, err := h.Keys()
	check(t, err)
	file, err := keys.Export(testPassphrase)
	check(t, err)
	return file
}

func openExport(file []byte, passphrase string) (Export, error) {
	return ReadExport(bytes.NewReader(file), func() (string, error) { return passphrase, nil })
}

func importInto(t *testing.T, h, from Home) (Import, error) {
	export, err := openExport(exportOf(t, from), testPassphrase)
	check(t, err)
	return h.ImportKeys(export)
}

func TestImportKeepsEveryKey(t *testing.T) {
	first, a := homeWithKeys(t)
	second, b := homeWithKeys(t)
	wantArchives := func(h Home, version int, want ...Keys) Keys {
		t.Helper()
		got, err := h.Keys()
		check(t, err)
		if !slices.EqualFunc(got.Archives(), want, func(got Archive, want Keys) bool { return reflect.DeepEqual(got, want.Archives()[0]) }) {
			t.Fatalf("the home has %v", got.Archives())
		}
		if text, _ := os.ReadFile(h.keyPath(nodeFile)); !bytes.Contains(text, fmt.Appendf(nil, `"version": %d`, version)) {
			t.Errorf("node.json is not of version %d", version)
		}
		return got
	}

	result, err := importInto(t, second, first)
	if got := wantArchives(second, 2, a, b); err != nil || !got.Identity.Equal(b.Identity) || !result.Switched || result.Added != 1 {
		t.Fatalf("%+v, %v", result, err)
	}
	if !second.IsExported(a.Archives()[0]) || second.IsExported(b.Archives()[0]) {
		t.Error("only the imported keys are known to have a backup")
	}
	if result, err := importInto(t, second, first); err != nil || result.Added != 0 {
		t.Errorf("a second import: %+v, %v", result, err)
	}

	// The first machine learns the second's former keys, and goes on writing where it did.
	_, err = importInto(t, first, second)
	check(t, err)
	wantArchives(first, 2, a, b)

	third, c := homeWithKeys(t)
	blank := Home(filepath.Join(t.TempDir(), "blank"))
	_, err = importInto(t, blank, third)
	if got := wantArchives(blank, 1, c); err != nil || got.Identity.Equal(c.Identity) {
		t.Fatal("a blank home must get an identity of its own", err)
	}
	_, err = importInto(t, blank, first)
	check(t, err)
	wantArchives(blank, 2, a, c, b)
	// An old backup does not take the home back to where it wrote then.
	_, err = importInto(t, blank, third)
	check(t, err)
	wantArchives(blank, 2, a, c, b)
}

func TestRefusedImportChangesNothing(t *testing.T) {
	from, _ := homeWithKeys(t)
	check(t, from.BindSwarm(SwarmID{1}, nil))
	h, _ := homeWithKeys(t)
	before, err := os.ReadFile(h.keyPath(nodeFile))
	check(t, err)

	unlock, err := h.Lock()
	check(t, err)
	_, err = importInto(t, h, from)
	wantError(t, err, fault.Conflict, "stop it")
	check(t, unlock())

	check(t, h.BindSwarm(SwarmID{2}, nil))
	_, err = importInto(t, h, from)
	wantError(t, err, fault.Conflict, "belongs to swarm")
	if after, _ := os.ReadFile(h.keyPath(nodeFile)); !bytes.Equal(before, after) {
		t.Error("the keys changed")
	}

	check(t, os.WriteFile(h.keyPath(nodeFile), before[:40], 0o600))
	_, err = importInto(t, h, from)
	wantError(t, err, fault.Other, "damaged")
	check(t, os.Remove(h.keyPath(nodeFile)))
	_, err = importInto(t, h, from)
	wantError(t, err, fault.Conflict, "empty --home")
}

func TestExportVector(t *testing.T) {
	file, err := os.ReadFile("testdata/export-1.keys")
	check(t, err)
	text := string(file)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	check(t, err)
	_, armored, _ := strings.Cut(text, "\n")
	for name, form := range map[string]string{
		"as written": text, "UTF-16": wide, "CRLF with a mark": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"),
		"one line": strings.ReplaceAll(text, "\n", " "), "without its title": armored,
		"quoted in a mail": "Hello,\n> " + strings.ReplaceAll(text, "\n", "\n> ") + "\nBye",
	} {
		export, err := openExport([]byte(form), "cafe\u0301 au\u00a0lait\r\n")
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if export.swarm != (SwarmID{7}) || len(export.archives) != 2 || !bytes.Equal(export.archives[1].Writer, bytes.Repeat([]byte{2}, 32)) || export.archives[0].S3AccessKey != "ACCESS1" {
			t.Errorf("%s: wrong keys", name)
		}
	}
	if !IsExport(file) || !IsExport([]byte(wide)) || IsExport([]byte(armored)) {
		t.Error("an export is not told from other encrypted files")
	}

	_, err = openExport(file, "cafe au lait")
	wantError(t, err, fault.Forbidden, "wrong passphrase")
	_, err = openExport(file[:len(file)/2], testPassphrase)
	wantError(t, err, fault.Invalid, "cut short")
	lines := strings.Split(text, "\n")
	_, err = openExport([]byte(strings.Join(slices.Delete(lines, 8, 9), "\n")), testPassphrase)
	wantError(t, err, fault.Invalid, "damaged")
	_, err = openExport([]byte(text+text), testPassphrase)
	wantError(t, err, fault.Malformed, "several")
	_, err = openExport(nil, testPassphrase)
	wantError(t, err, fault.Malformed, "not a file that")
	_, err = parseExport([]byte(`{"version":2}`))
	wantError(t, err, fault.Other, "upgrade avidp2p")
}

func TestUnusablePassphrases(t *testing.T) {
	_, keys := homeWithKeys(t)
	for _, passphrase := range []string{"", " \r\n", "two\nlines", "caf\xe9", strings.Repeat("x", maxPassphraseBytes+1)} {
		_, err := keys.Export(passphrase)
		wantError(t, err, fault.Malformed, "passphrase")
	}
}

func FuzzExport(f *testing.F) {
	file, _ := os.ReadFile("testdata/export-1.keys")
	f.Add(file)
	f.Add([]byte(`{"version":1,"archives":[{"writer":""}]}`))
	f.Fuzz(func(t *testing.T, file []byte) {
		if sealed, err := unarmor(file); err == nil && len(sealed) > len(file) {
			t.Errorf("%d bytes came from %d", len(sealed), len(file))
		}
		export, _ := parseExport(file)
		for _, keys := range export.archives {
			_ = keys.archive() // which panics on a short key
		}
	})
}
