// Package auth keeps the API tokens and the shared links that a gateway has
// given out. Both are in one file of the home, so that a token and the links
// made with it end in one write. A change takes effect once it is on disk.
package auth

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

const fileVersion = 1

// Store is the tokens and links of one gateway. It is safe for concurrent use.
type Store struct {
	// path is empty if nothing is saved.
	path string

	// changing orders the writers. Readers take current, which is never edited,
	// and so never wait for the disk.
	changing sync.Mutex
	current  atomic.Pointer[contents]
}

// contents is the form of the file.
type contents struct {
	Version uint    `json:"version"`
	Tokens  []Token `json:"tokens"`
	Shares  []Share `json:"shares"`
}

// InMemory returns an empty store that ends with the process.
func InMemory() *Store {
	s := new(Store)
	s.current.Store(new(contents))
	return s
}

// Open reads the file at path, which need not exist.
func Open(path string) (*Store, error) {
	s := &Store{path: path}
	c := &contents{Version: fileVersion}
	text, err := os.ReadFile(path)
	if err == nil {
		if c, err = parse(text); err != nil {
			return nil, fault.Malformed.Errorf("%s: %w", path, err)
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot read the tokens and shared links: %w", err)
	}
	s.current.Store(c)
	return s, nil
}

func parse(text []byte) (*contents, error) {
	c := new(contents)
	err := json.Unmarshal(text, c)
	if c.Version != 0 {
		if err := codec.CheckVersion(c.Version, fileVersion); err != nil {
			return nil, err
		}
	}
	if err != nil || c.Version == 0 || slices.ContainsFunc(c.Tokens, Token.incomplete) || slices.ContainsFunc(c.Shares, Share.incomplete) {
		return nil, errors.New("the file is damaged: restore it, or delete it, which ends all shared links and all tokens but the one in api.token")
	}
	return c, nil
}

// change applies edit to a copy that lacks the expired links, and saves it.
func (s *Store) change(now time.Time, edit func(*contents) error) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	next := &contents{Version: fileVersion, Tokens: s.Tokens(), Shares: s.Shares(now)}
	if err := edit(next); err != nil {
		return err
	}
	if err := s.save(next); err != nil {
		return fmt.Errorf("cannot save the tokens and shared links, so nothing has changed: %w", err)
	}
	s.current.Store(next)
	return nil
}

func (s *Store) save(c *contents) error {
	text, err := json.MarshalIndent(c, "", "  ")
	if err != nil || s.path == "" {
		return err
	}
	return durable.Replace(s.path, append(text, '\n'))
}

// ParseExpiry reads a duration from now, a date, or "never", which is the zero time.
func ParseExpiry(text string, now time.Time) (time.Time, error) {
	if strings.EqualFold(strings.TrimSpace(text), "never") {
		return time.Time{}, nil
	}
	expires, err := units.ParseDate(text, now)
	switch {
	case err != nil:
		return time.Time{}, fault.Malformed.Errorf("expires: %w", err)
	case !expires.After(now):
		return time.Time{}, fault.Malformed.Errorf("expires: %.64q is not in the future; write it like 7d, or never", text)
	}
	// Rounding up keeps even "1s" usable.
	return expires.Add(time.Second - 1).Truncate(time.Second), nil
}

func expired(expires, now time.Time) bool { return !expires.IsZero() && !now.Before(expires) }

func stamp(now time.Time) time.Time { return now.UTC().Truncate(time.Second) }
