// Package keyguard keeps an upload of local files from publishing a node's keys.
package keyguard

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// maxKeyFileBytes is more than any file of keys has, also with the most former archives.
const maxKeyFileBytes = 16 << 10

// maxSettingsBytes has room for the longest invite. A larger file is the user's own,
// whatever it quotes.
const maxSettingsBytes = 64 << 10

// Guard recognises nodes' homes and keys, so that put does not publish them. It
// goes by what a folder or a file holds, because links, mounts and copies give
// them any number of paths.
type Guard struct {
	// known holds the contents of the tokens and key files of the user's own homes.
	known map[string]bool
}

// New returns a guard that also knows the secrets of this home, which may be "", and of the default one.
func New(home string) Guard {
	k := Guard{known: map[string]bool{}}
	for _, dir := range []string{home, "", "~/.avidp2p"} {
		home, err := config.Resolve(dir)
		if err != nil {
			continue
		}
		files := []string{home.TokenFile(), home.AccessFile()}
		if settings, err := home.Settings(); err == nil && settings.TLSKey != "" {
			files = append(files, home.Locate(settings.TLSKey))
		}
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

func (k Guard) isSecret(contents []byte) bool {
	return len(contents) <= maxKeyFileBytes && k.known[string(contents)] || isKeyFile(contents) || config.IsExport(contents) || holdsInvite(contents)
}

// inviteSetting does not ask for a valid invite, since one that is cut short may still hold the keys.
var inviteSetting = regexp.MustCompile(`(AVIDP2P_JOIN|--join)\W+(?i:avidp2p-([\s\\]*[a-z2-7]){64})`)

// holdsInvite recognises a file that gives a daemon its invite, such as /etc/default/avidp2p,
// and one that is an invite with a key. Either may hold the swarm's pre-shared key.
func holdsInvite(contents []byte) bool {
	if len(contents) > maxSettingsBytes || !bytes.Contains(contents, []byte("avidp2p-")) || bytes.IndexByte(contents, 0) >= 0 {
		return false
	}
	invite, err := swarm.ParseInvite(string(contents))
	return err == nil && invite.Key != nil || inviteSetting.Match(contents)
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

// isNodesOwn reports whether a node makes something of this name in its home.
var isNodesOwn = regexp.MustCompile(`^(keys|swarm|data|data\.mounted|daemon\.lock|` +
	`config\.toml|access\.json|api\.(token|url|crt)|\.(config\.toml|access\.json|api\.(token|url|crt)|data\.mounted)\.\d+)$`).MatchString

// isBareHome reports whether dir is a home with none of the user's files in it.
func isBareHome(dir string) bool {
	if !isHome(dir) {
		return false
	}
	entries, _ := os.ReadDir(dir) // what cannot be read cannot be pinned either
	return !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !isNodesOwn(e.Name()) })
}

func hasNodeKey(dir string) bool { return isKeyFile(readSmall(filepath.Join(dir, "node.json"))) }

// Filter leaves nodes' own files and keys out of a folder, and says so.
func (k Guard) Filter(excludes tree.Excludes, say func(message string)) tree.Filter {
	warn := func(format string, args ...any) { say(fmt.Sprintf(format, args...)) }
	return tree.Filter{
		Excludes: excludes,
		Choose: func(path string, names []string) []string {
			// Most folders are spared a walk down their whole path.
			if !slices.Contains(names, "keys") || !isHome(path) {
				return names
			}
			others := slices.DeleteFunc(slices.Clone(names), isNodesOwn)
			if len(others) == 0 {
				warn("left out %s: it is a node's home; back up its keys/ outside the swarm", fault.Printable(path))
			} else {
				own := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !isNodesOwn(name) })
				warn("left out the node's own files in its home %s (%s); back up its keys/ outside the swarm",
					fault.Printable(path), fault.Printable(strings.Join(own, ", ")))
			}
			return others
		},
		SkipFile: func(path string, start []byte) bool {
			skip := k.isSecret(start)
			if skip {
				warn("left out %s: it holds a node's keys, token or invite", fault.Printable(path))
			}
			return skip
		},
	}
}

// Refuse returns an error if the user has named a home or its keys. Encryption does
// not help: the copy could be read only with the keys that it holds.
func (k Guard) Refuse(path string, file *os.File, info fs.FileInfo) error {
	var what string
	switch {
	case info.Mode().IsRegular() && info.Size() > 0:
		start := make([]byte, maxSettingsBytes+1)
		if n, _ := file.ReadAt(start, 0); k.isSecret(start[:n]) || isTokenFile(path) {
			what = "holds a node's keys, token or invite"
		}
	case !info.IsDir():
	case isBareHome(path):
		what = "is a node's home"
	case isKeysFolder(path):
		what = "holds a node's keys"
	}
	if what == "" {
		return nil
	}
	return fault.Forbidden.Errorf("%s %s, so nothing was pinned.\n"+
		"Others could read a plain copy, and an encrypted one is lost together with the keys.\n"+
		"Back up keys/ outside the swarm, such as on a USB stick; `avidp2p keys export` makes one file of them.", fault.Printable(file.Name()), what)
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
