//go:build unix

package tree

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// yard makes a folder that holds a target and, beside it, a folder to be spared.
func yard(t testing.TB) (target string, spared func()) {
	dir := tempDir(t)
	check(t, errors.Join(os.MkdirAll(dir+"/beside/outside", 0o755), os.WriteFile(dir+"/beside/outside/file", []byte("mine"), 0o644)))
	before := snapshot(t, dir+"/beside")
	return dir + "/target", func() {
		t.Helper()
		wantSnapshot(t, dir+"/beside", before)
		for _, e := range must(os.ReadDir(dir)) {
			if e.Name() != "beside" && e.Name() != "target" {
				t.Fatalf("%s appeared", e.Name())
			}
		}
	}
}

func TestNothingIsWrittenOutsideTheTarget(t *testing.T) {
	for _, lines := range [][]string{
		{"../beside/outside/file=x"},
		{"a/../../escaped=x"},
		{"link->OUTSIDE", "link/file=x"},
		{"link->OUTSIDE", "link/"},
		{"link->OUTSIDE", "link/inner->x"},
		{"link->OUTSIDE/file", "link=x"},
		{"link->../../../beside/outside", "link/new=x"},
		{"hard=>../beside/outside/file"},
		{"hard=>OUTSIDE/file"},
		{"link->OUTSIDE", "hard=>link/file"},
		{".->OUTSIDE"},
		{"twice=a", "twice=b"},
	} {
		target, spared := yard(t)
		for i := range lines {
			lines[i] = strings.ReplaceAll(lines[i], "OUTSIDE", filepath.Dir(target)+"/beside/outside")
		}
		if err := extract(t, target, true, lines...); err == nil {
			t.Errorf("%q was extracted", lines)
		}
		if _, err := os.Lstat(target); err == nil {
			t.Errorf("%q left a target", lines)
		}
		spared()
	}
}

func TestOverwritingReplacesLinksAndNotWhatTheyPointTo(t *testing.T) {
	target, spared := yard(t)
	check(t, extract(t, target, false, "./", "folder->../beside/outside", "file->../beside/outside/file", "both/kept=kept", "both/old=old", "was-file=x"))
	check(t, errors.Join(os.Link(target+"/../beside/outside/file", target+"/hard"), os.Chmod(target, 0o700)))
	check(t, extract(t, target, true, "./", "folder/", "folder/file=new", "file=new", "hard=new", "/both/old=new", "was-file/x=new", "same=>file"))
	spared()
	for _, path := range []string{"folder/file", "file", "hard", "both/old", "was-file/x", "same"} {
		wantFile(t, filepath.Join(target, path), "new")
	}
	wantFile(t, target+"/both/kept", "kept")
	if mode := must(os.Stat(target)).Mode(); mode != fs.ModeDir|0o700 {
		t.Errorf("a target that holds other things became %v", mode)
	}
	if mode := must(os.Stat(target + "/file")).Mode(); mode != 0o755 {
		t.Errorf("a setuid file became %v", mode)
	}
}

func TestNothingIsOverwrittenUnasked(t *testing.T) {
	target := t.TempDir()
	check(t, extract(t, target, false, "a=old", "z/inner=old"))
	before := snapshot(t, target)
	unread := iotest.ErrReader(errors.New("the stream was read"))
	wantKind(t, Extract(t.Context(), unread, target, false), fault.Conflict)
	wantKind(t, Extract(t.Context(), unread, target+"/a", true), fault.Conflict)
	wantKind(t, Extract(t.Context(), unread, target+"/no/parent", true), fault.NotFound)
	wantKind(t, extract(t, target, true, "a=new", "z=a file"), fault.Conflict)
	wantSnapshot(t, target, before)
}

// sideEffect is an empty reader that does something.
type sideEffect func()

func (s sideEffect) Read([]byte) (int, error) {
	s()
	return 0, io.EOF
}

func TestWhatAppearsMeanwhileIsSpared(t *testing.T) {
	target := t.TempDir()
	stream := io.MultiReader(bytes.NewReader(archive("a=fetched")), sideEffect(func() { check(t, os.WriteFile(target+"/a", []byte("mine"), 0o600)) }))
	wantKind(t, Extract(t.Context(), stream, target, false), fault.Conflict)
	wantFile(t, target+"/a", "mine")
}

func TestAFailedStreamLeavesNothing(t *testing.T) {
	whole := archive("a/", "a/b=whole", "c="+strings.Repeat("x", 1024))
	for length := 0; length < len(whole); length += 512 {
		dir := t.TempDir()
		for _, target := range []string{dir, dir + "/new"} {
			hidden := sideEffect(func() {
				if visible := must(filepath.Glob(dir + "/[^.]*")); len(visible) > 0 {
					t.Errorf("before the end there is %q", visible)
				}
			})
			wantKind(t, Extract(t.Context(), io.MultiReader(bytes.NewReader(whole[:length]), hidden), target, false), fault.Malformed)
			wantSnapshot(t, dir, nil)
		}
	}
}

// FuzzExtract takes lines for archive, which get further than random bytes do.
func FuzzExtract(f *testing.F) {
	f.Add("a/ a/b=x c->../beside/outside d=>a/b", "c/ c/file=y a/b->/ d/e/")
	f.Fuzz(func(t *testing.T, first, second string) {
		if all := first + " " + second + " "; strings.Contains(all, "\x00") || strings.Contains(all, "/=") || strings.Contains(all, "/->") {
			t.Skip("package tar writes no such names")
		}
		target, spared := yard(t)
		for _, lines := range []string{first, second} {
			_ = extract(t, target, true, strings.Fields(lines)...)
			spared()
		}
	})
}

func TestAnIncompleteTreeNeverTakesTheTargetsName(t *testing.T) {
	var stream bytes.Buffer
	w, lost := NewWriter(&stream), fault.Unavailable.Errorf("too few seats")
	check(t, errors.Join(w.Add(Entry{Mode: fs.ModeDir | 0o700}), w.Add(Entry{Path: "whole", Mode: 0o600, Size: 3})))
	must(w.Write([]byte("new")))
	check(t, w.Add(Entry{Path: "torn", Mode: 0o600, Size: 1000}))
	must(w.Write([]byte("the start")))
	check(t, errors.Join(w.AddMissing("torn", lost), w.AddMissing("never", lost), w.AddMissing("", lost), w.Close()))

	dir := t.TempDir()
	check(t, extract(t, dir+"/old", false, "whole=old", "torn=old"))
	long := strings.Repeat("n", 255)
	for _, c := range [][2]string{
		{"new", "new.incomplete"}, {"new", "new.2.incomplete"}, {"old", "old/restore.incomplete"}, {long, long[:maxStemBytes] + ".incomplete"},
	} {
		err := Extract(t.Context(), bytes.NewReader(stream.Bytes()), filepath.Join(dir, c[0]), true)
		incomplete, ok := errors.AsType[*IncompleteError](err)
		if !ok || incomplete.Dir != filepath.Join(dir, c[1]) || len(incomplete.Missing) != 3 || len(snapshot(t, incomplete.Dir)) != 1 {
			t.Fatalf("%s: %v", c[0], err)
		}
		wantKind(t, incomplete.Missing[0].Missing, fault.Unavailable)
		wantFile(t, incomplete.Dir+"/whole", "new")
	}
	wantFile(t, dir+"/old/whole", "old")
	if left := must(os.ReadDir(dir)); len(left) != 4 {
		t.Errorf("left %v", left)
	}
}

func wantUnfit(t *testing.T, err error, want ...string) (dir string) {
	t.Helper()
	incomplete, ok := errors.AsType[*IncompleteError](err)
	if !ok || len(incomplete.Missing) != len(want) {
		t.Fatalf("got %v, want %d missing entries", err, len(want))
	}
	for i, e := range incomplete.Missing {
		if e.Path != want[i] || !errors.Is(e.Missing, ErrUnfit) {
			t.Errorf("%q is missing because %v, want %q", e.Path, e.Missing, want[i])
		}
	}
	return incomplete.Dir
}

func TestNamesThatAreTooLongCostOnlyThemselves(t *testing.T) {
	long := strings.Repeat("n", 300)
	err := extract(t, t.TempDir()+"/new", false, "a=first", long+"1=x", long+"2/", long+"2/inner=x", long+"3->a", "hard=>"+long+"1", "link->a", "z=last")
	dir := wantUnfit(t, err, long+"1", long+"2", "hard", long+"3")
	wantFile(t, dir+"/link", "first")
	wantFile(t, dir+"/z", "last")
	if got := snapshot(t, dir); len(got) != 3 {
		t.Errorf("restored %q", got)
	}
}

// On a file system that ignores case, a name is taken although the stream has not used it.
func TestANameThatIsTakenCostsOnlyItsEntry(t *testing.T) {
	base := t.TempDir()
	take := sideEffect(func() {
		staged := must(filepath.Glob(base + "/.*.partial/new"))[0]
		check(t, os.Mkdir(staged+"/docs", 0o700))
		for _, name := range []string{"readme", "link", "lost"} {
			check(t, os.WriteFile(staged+"/"+name, []byte("other case"), 0o600))
		}
	})
	dir := wantUnfit(t, Extract(t.Context(), io.MultiReader(take, bytes.NewReader(archive("docs/", "docs/a=x", "link->z", "readme=x", "z=last"))), base+"/new", false),
		"docs", "readme", "link")
	wantFile(t, dir+"/readme", "other case")
	wantFile(t, dir+"/z", "last")
	wantSnapshot(t, dir+"/docs", nil)

	var stream bytes.Buffer
	w := NewWriter(&stream)
	check(t, errors.Join(w.AddMissing("lost", io.ErrUnexpectedEOF), w.Close()))
	if Extract(t.Context(), io.MultiReader(take, &stream), base+"/new", false) == nil {
		t.Fatal("a stream with a notice was whole")
	}
	wantFile(t, base+"/new.2.incomplete/lost", "other case")
}
