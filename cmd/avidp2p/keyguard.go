package main

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// maxKeyFileBytes is far more than any file of keys has.
const maxKeyFileBytes = 4 << 10

// keyGuard recognises nodes' homes and keys, so that put does not publish them. It
// goes by what a folder or a file holds, because links, mounts and copies give
// them any number of paths.
type keyGuard struct {
	// known holds the contents of the tokens and key files of the user's own homes.
	known map[string]bool
}

func (g *globals) keyGuard() keyGuard {
	k := keyGuard{known: map[string]bool{}}
	for _, dir := range []string{g.homeFlag, "", "~/.avidp2p"} {
		home, err := config.Resolve(dir)
		if err != nil {
			continue
		}
		files := []string{home.TokenFile()}
		keys, _ := os.ReadDir(home.KeysDir()) // what cannot be read cannot be pinned either
		for _, key := range keys {
			files = append(files, filepath.Join(home.KeysDir(), key.Name()))
		}
		for _, file := range files {
			if text := readSmall(file); len(text) > 0 {
				k.known[string(text)] = true
			}
		}
	}
	return k
}

// readSmall returns nil for all but a regular file that is small enough to be a key.
func readSmall(path string) []byte {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxKeyFileBytes {
		return nil
	}
	text, _ := os.ReadFile(path)
	return text
}

func (k keyGuard) isSecret(contents []byte) bool {
	return len(contents) <= maxKeyFileBytes && k.known[string(contents)] || isKeyFile(contents)
}

// isKeyFile recognises any node's files in keys/.
func isKeyFile(contents []byte) bool {
	if len(contents) > maxKeyFileBytes || !bytes.Contains(contents, []byte(`"version"`)) {
		return false
	}
	var file struct {
		Version         uint
		Age, Admin, PSK string
	}
	if json.Unmarshal(bytes.TrimPrefix(contents, []byte("\ufeff")), &file) != nil || file.Version == 0 {
		return false
	}
	_, adminErr := sign.Parse("key", file.Admin)
	_, pskErr := sign.Parse("key", file.PSK)
	return strings.HasPrefix(file.Age, "AGE-SECRET-KEY-") || adminErr == nil || pskErr == nil
}

// isHome wants more than keys, so that a folder of documents is not left out for
// holding a copy of them.
func isHome(dir string) bool {
	home := config.Home(dir)
	return hasNodeKey(home.KeysDir()) && slices.ContainsFunc([]string{home.SwarmDir(), home.TokenFile()}, func(path string) bool {
		_, err := os.Lstat(path)
		return err == nil
	})
}

func hasNodeKey(dir string) bool { return isKeyFile(readSmall(filepath.Join(dir, "node.json"))) }

// filter leaves homes and keys out of a folder, and says so.
func (k keyGuard) filter(excludes tree.Excludes) tree.Filter {
	return tree.Filter{
		Excludes: excludes,
		SkipFolder: func(path string, folder *os.Root) bool {
			// Most folders are spared a walk down their whole path.
			_, err := folder.Lstat("keys")
			skip := err == nil && isHome(path)
			if skip {
				warn("left out %s: it is a node's home; back up its keys/ outside the swarm", fault.Printable(path))
			}
			return skip
		},
		SkipFile: func(path string, start []byte) bool {
			skip := k.isSecret(start)
			if skip {
				warn("left out %s: it holds a node's keys or token", fault.Printable(path))
			}
			return skip
		},
	}
}

// refuse returns an error if the user has named a home or its keys. Encryption does
// not help: the copy could be read only with the keys that it holds.
func (k keyGuard) refuse(path string, file *os.File, info fs.FileInfo) error {
	var what string
	switch {
	case info.Mode().IsRegular() && info.Size() > 0:
		start := make([]byte, maxKeyFileBytes+1)
		if n, _ := file.ReadAt(start, 0); k.isSecret(start[:n]) || isTokenFile(path) {
			what = "holds a node's keys or token"
		}
	case !info.IsDir():
	case isHome(path):
		what = "is a node's home"
	case isKeysFolder(path):
		what = "holds a node's keys"
	}
	if what == "" {
		return nil
	}
	return fault.Forbidden.Errorf("%s %s, so nothing was pinned.\n"+
		"Others could read a plain copy, and an encrypted one is lost together with the keys.\n"+
		"Back up keys/ outside the swarm, such as on a USB stick.", fault.Printable(file.Name()), what)
}

func isKeysFolder(dir string) bool {
	absolute, _ := filepath.Abs(dir)
	resolved, _ := filepath.EvalSymlinks(absolute)
	return (filepath.Base(absolute) == "keys" || filepath.Base(resolved) == "keys") && hasNodeKey(dir)
}

func isTokenFile(path string) bool {
	home := config.Home(filepath.Dir(path))
	return filepath.Clean(path) == home.TokenFile() && isHome(home.Dir())
}
