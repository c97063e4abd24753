//go:build unix

package tree

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func TestExcludes(t *testing.T) {
	base := t.TempDir()
	t.Chdir(base)
	t.Setenv("HOME", base)
	const dir = "top[1]"
	all := strings.Fields("a.tmp build/x src/.b.tmp src/build src/deep/build/y src/deep/\xff.go {a,b}")
	for _, path := range all {
		path = filepath.Join(dir, path)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, nil, 0o600))
	}
	for patterns, want := range map[string]string{
		"*.tmp":                 "a.tmp src/.b.tmp",
		"*.TMP":                 "",
		"build":                 "build/x src/build src/deep/build/y",
		"build/":                "build/x src/deep/build/y",
		"/build":                "build/x",
		"./build":               "build/x",
		"/*.tmp":                "a.tmp",
		"deep/build":            "src/deep/build/y",
		"src/*.go":              "",
		"src/**/*.go":           "src/deep/\xff.go",
		"**/build/?":            "build/x src/deep/build/y",
		"[!a-z]*":               "src/.b.tmp src/deep/\xff.go {a,b}",
		"{a,b}":                 "{a,b}",
		"{a,b}.tmp":             "",
		"*.tmp !a.*":            "src/.b.tmp",
		"!a.* *.tmp":            "a.tmp src/.b.tmp",
		"build/ !x":             "build/x src/deep/build/y",
		"build/** !x":           "src/deep/build/y",
		"top*":                  "",
		"*/a.tmp":               "",
		dir + "/build":          "build/x",
		"./" + dir + "/build":   "build/x",
		"~/" + dir + "/build":   "build/x",
		base + "/*/src/build":   "src/build",
		base + "/**/*.tmp":      "a.tmp src/.b.tmp",
		base + "/other/a.tmp":   "",
		base + "/" + dir + "/*": strings.Join(all, " "),
	} {
		var out bytes.Buffer
		check(t, Pack(t.Context(), &out, dir, Filter{Excludes: must(ParseExcludes(dir, strings.Fields(patterns)))}, nil))
		packed := slices.Collect(maps.Keys(filesOf(&out)))
		gone := slices.DeleteFunc(slices.Clone(all), func(path string) bool { return slices.Contains(packed, path) })
		if got := strings.Join(gone, " "); got != want {
			t.Errorf("%q left out %q, not %q", patterns, got, want)
		}
	}
	for _, bad := range []string{"", "/", "!", "a[", `a\`} {
		_, err := ParseExcludes(dir, []string{bad})
		wantKind(t, err, fault.Malformed)
	}
}
