package tree

import (
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Excludes says which paths of one folder to leave out. The zero value leaves out none.
type Excludes []exclusion

type exclusion struct {
	// A path matches if its last name matches name, or all of it one of the paths.
	name  string
	paths []string

	foldersOnly, negated bool
}

// ParseExcludes reads patterns for the folder dir. docs/directories.md has their rules.
func ParseExcludes(dir string, patterns []string) (Excludes, error) {
	spellings := spellingsOf(dir)
	var all Excludes
	for _, text := range patterns {
		var e exclusion
		var glob string
		glob, e.negated = strings.CutPrefix(filepath.ToSlash(text), "!")
		if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(glob, "~/") {
			glob = filepath.ToSlash(home) + glob[1:] // in quotes, no shell expands it
		}
		anchored := strings.HasPrefix(glob, "/") || strings.HasPrefix(glob, "./")
		e.foldersOnly = strings.HasSuffix(glob, "/")
		glob = path.Clean(glob)
		switch {
		case glob == "." || glob == "/" || !doublestar.ValidatePattern(plainGlob(glob)):
			return nil, fault.Malformed.Errorf(`%.200q is not a pattern such as '*.tmp' or 'build/'; write a literal [ as \[`, text)
		case anchored:
			e.paths = []string{plainGlob(strings.TrimPrefix(glob, "/"))}
		case strings.Contains(glob, "/"):
			e.paths = []string{"**/" + plainGlob(glob)}
		default:
			e.name = plainGlob(glob)
		}
		for _, spelling := range spellings {
			if rest, ok := cutFolder(glob, spelling); ok {
				e.paths = append(e.paths, plainGlob(rest))
			}
		}
		all = append(all, e)
	}
	return all, nil
}

// spellingsOf returns the ways in which a pattern may begin with a folder's own path.
func spellingsOf(dir string) []string {
	spellings := []string{filepath.Clean(dir)}
	if absolute, err := filepath.Abs(dir); err == nil {
		spellings = append(spellings, absolute)
		if resolved, err := filepath.EvalSymlinks(absolute); err == nil {
			spellings = append(spellings, resolved)
		}
	}
	return slices.Compact(spellings)
}

// cutFolder returns the rest of a pattern that begins with a folder's path, or with
// wildcards that match it. A ** is left in the rest, since it may go on below.
func cutFolder(glob, folder string) (rest string, ok bool) {
	for name := range strings.SplitSeq(strings.TrimSuffix(filepath.ToSlash(folder), "/"), "/") {
		first, more, found := strings.Cut(glob, "/")
		if first == "**" && ok {
			break
		}
		// The first name must be literal, or */x would also mean /x.
		if !found || first != name && (!ok || !doublestar.MatchUnvalidated(plainGlob(first), name)) {
			return "", false
		}
		glob, ok = more, true
	}
	return glob, ok
}

// plainGlob makes doublestar read a pattern as git does: braces are ordinary
// characters, and a/** is what is in a, but not a itself.
func plainGlob(glob string) string {
	if strings.HasSuffix(glob, "/**") {
		glob += "/*"
	}
	return literalBraces.Replace(glob)
}

var literalBraces = strings.NewReplacer(`\\`, `\\`, `\{`, `\{`, `\}`, `\}`, `{`, `\{`, `}`, `\}`)

// has lets the last pattern that matches decide.
func (x Excludes) has(path string, isFolder bool) bool {
	_, name := Split(path)
	for _, e := range slices.Backward(x) {
		if e.foldersOnly && !isFolder {
			continue
		}
		if e.name != "" && doublestar.MatchUnvalidated(e.name, name) ||
			slices.ContainsFunc(e.paths, func(glob string) bool { return doublestar.MatchUnvalidated(glob, path) }) {
			return !e.negated
		}
	}
	return false
}
