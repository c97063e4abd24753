// Package config is a node's home folder: its settings, its keys and the files
// through which commands find its daemon. Every write is atomic and synced, and
// no key is ever overwritten by accident.
package config

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// lockPatience outlasts a command that takes the lock only to see if it is free.
const lockPatience = 500 * time.Millisecond

// Home is the path of a home folder, which need not exist yet.
type Home string

// Resolve picks the home: flag if it is not empty, else $AVIDP2P_HOME, else
// ~/.avidp2p. The result is absolute.
func Resolve(flag string) (Home, error) {
	dir := flag
	if dir == "" {
		dir = os.Getenv("AVIDP2P_HOME")
	}
	if dir == "" {
		dir = "~/.avidp2p"
	}
	// No shell expands the tilde in --home=~/x or in a service's environment.
	if rest, ok := strings.CutPrefix(dir, "~"); ok && (rest == "" || os.IsPathSeparator(rest[0])) {
		user, err := os.UserHomeDir()
		if err != nil {
			return "", fault.Malformed.Errorf("cannot find your home folder (%w): pass --home DIR or set AVIDP2P_HOME", err)
		}
		dir = user + rest
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return "", fault.Malformed.Errorf("the home %s is a file: --home takes a folder", fault.Printable(dir))
	}
	return Home(dir), nil
}

// Dir returns the folder itself.
func (h Home) Dir() string { return string(h) }

// DataDir is the default of UseDataDir. It holds the shares. Losing it is losing a disk.
func (h Home) DataDir() string { return h.path("data") }

// CacheDir holds copies that the node can fetch again.
func (h Home) CacheDir() string { return h.path("cache") }

// SwarmDir holds descriptors and known addresses.
func (h Home) SwarmDir() string { return h.path("swarm") }

// KeysDir holds all that a user must back up.
func (h Home) KeysDir() string { return h.path("keys") }

// SettingsFile is the path of config.toml.
func (h Home) SettingsFile() string { return h.path("config.toml") }

// TokenFile is the path of api.token.
func (h Home) TokenFile() string { return h.path("api.token") }

// AccessFile is the path of access.json, which has the further tokens and the shared links.
func (h Home) AccessFile() string { return h.path("access.json") }

func (h Home) path(name string) string { return filepath.Join(string(h), name) }

// Lock claims the home, making it if need be, until unlock is called or the
// process ends. It fails if the home is claimed, even by this process.
// A daemon's membership service holds it, so the daemon must not take it too.
func (h Home) Lock() (unlock func() error, err error) {
	if err := durable.MkdirAll(h.Dir()); err != nil {
		return nil, fmt.Errorf("cannot make the home folder: %w", err)
	}
	lock := flock.New(h.path("daemon.lock"))
	ctx, cancel := context.WithTimeout(context.Background(), lockPatience)
	defer cancel()
	switch ok, err := lock.TryLockContext(ctx, lockPatience/25); {
	case err != nil && ctx.Err() == nil:
		return nil, fmt.Errorf("cannot lock the home folder: %w", err)
	case !ok:
		return nil, fault.Conflict.Errorf("another avidp2p daemon is already running on the home %s: stop it, or give this one its own --home", h)
	}
	// A daemon that was killed left its URL, and another may have its port now.
	if err := h.ClearAPIURL(); err != nil {
		return nil, errors.Join(err, lock.Unlock())
	}
	return lock.Unlock, nil
}

// Token reads the bearer token of the HTTP API.
func (h Home) Token() (string, error) {
	token, err := readLine(h.TokenFile())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", fault.Unauthorized.Errorf("no API token (%w): start `avidp2p daemon` on this home, or set AVIDP2P_TOKEN", err)
	case err != nil:
		return "", fmt.Errorf("cannot read the API token: %w", err)
	case token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", fault.Malformed.Errorf("%s must hold one word of ASCII: delete it and restart the daemon to get a new token", h.TokenFile())
	}
	return token, nil
}

// EnsureToken is Token, but first makes a random token if there is none.
func (h Home) EnsureToken() (string, error) {
	if _, err := os.Stat(h.TokenFile()); errors.Is(err, fs.ErrNotExist) {
		err := durable.Create(h.TokenFile(), []byte(rand.Text()+rand.Text()+"\n"))
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return "", fmt.Errorf("cannot save the API token: %w", err)
		}
	}
	return h.Token()
}

// SetAPIURL records where the running daemon serves its API, such as
// "http://127.0.0.1:7400". Call it once the listener is bound.
func (h Home) SetAPIURL(url string) error {
	return durable.Replace(h.path("api.url"), []byte(url+"\n"))
}

// ClearAPIURL undoes SetAPIURL.
func (h Home) ClearAPIURL() error {
	if err := os.Remove(h.path("api.url")); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// APIURL returns what SetAPIURL recorded, or an error that says that no daemon
// is running. The URL of a daemon that was killed does not count.
func (h Home) APIURL() (string, error) {
	url, err := readLine(h.path("api.url"))
	switch {
	case errors.Is(err, fs.ErrNotExist) || err == nil && h.abandoned():
		return "", fault.Unavailable.Errorf("no daemon is running on the home %s: start one with `avidp2p daemon`, or name another with --home or --api", h)
	case err != nil:
		return "", fmt.Errorf("cannot find the daemon: %w", err)
	}
	return url, nil
}

// abandoned reports whether the home was locked once and is not now.
func (h Home) abandoned() bool {
	lock := flock.New(h.path("daemon.lock"), flock.SetFlag(os.O_RDONLY))
	defer lock.Close()
	free, _ := lock.TryRLock()
	return free
}

func readLine(path string) (string, error) {
	text, err := readText(path)
	return strings.TrimSpace(text), err
}
