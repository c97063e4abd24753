package p2p

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
)

const bookVersion = 1

type bookFile struct {
	Version uint     `json:"version"`
	Addrs   []string `json:"addrs"`
}

// addrBook holds addresses for longer than libp2p's peerstore does.
type addrBook struct {
	path string
	log  *slog.Logger
	// saving is held while the file is written.
	saving sync.Mutex

	mu      sync.Mutex
	given   map[peer.ID][]ma.Multiaddr // through AddAddrs, newest first
	learned map[peer.ID][]ma.Multiaddr // from members themselves; these are saved
	dirty   bool
}

// openAddrBook starts afresh if the file is damaged, since it is only a cache.
func openAddrBook(path string, log *slog.Logger) (*addrBook, error) {
	b := &addrBook{path: path, log: log, given: map[peer.ID][]ma.Multiaddr{}, learned: map[peer.ID][]ma.Multiaddr{}}
	if path == "" {
		return b, nil
	}
	switch err := b.load(); {
	case errors.Is(err, codec.ErrVersion):
		return nil, fmt.Errorf("the address book %s has an %w", path, err)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		log.Warn("ignoring the address book", "path", path, "error", printable{err})
	}
	return b, nil
}

func (b *addrBook) load() error {
	f, err := os.Open(b.path)
	if err != nil {
		return err
	}
	defer f.Close()
	var file bookFile
	err = json.NewDecoder(io.LimitReader(f, maxBookBytes)).Decode(&file)
	if file.Version != 0 && file.Version != bookVersion {
		return codec.CheckVersion(file.Version, bookVersion)
	}
	for _, text := range file.Addrs {
		full, _ := parseAddr(text)
		if addr, id := peer.SplitAddr(full); id != "" {
			b.learned[id] = bestAddrs(append(b.learned[id], addr))
		}
	}
	return err
}

// save writes the file if it is out of date.
func (b *addrBook) save() {
	b.saving.Lock()
	defer b.saving.Unlock()
	b.mu.Lock()
	file, dirty := bookFile{Version: bookVersion, Addrs: []string{}}, b.dirty && b.path != ""
	if dirty {
		for id, addrs := range b.learned {
			file.Addrs = append(file.Addrs, format(id, addrs)...)
		}
	}
	b.dirty = false
	b.mu.Unlock()
	if !dirty {
		return
	}
	slices.Sort(file.Addrs)
	text, _ := json.MarshalIndent(file, "", "  ") // strings and a number always encode
	if err := durable.Replace(b.path, append(text, '\n')); err != nil {
		b.log.Warn("cannot save the address book", "path", b.path, "error", err)
	}
}

// give reports whether any of addrs is new.
func (b *addrBook) give(id peer.ID, addrs []ma.Multiaddr) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	addrs = slices.DeleteFunc(bestAddrs(addrs), func(a ma.Multiaddr) bool { return ma.Contains(b.given[id], a) })
	all := slices.Concat(addrs, b.given[id])
	b.given[id] = all[:min(len(all), maxAddrsPerPeer)]
	return len(addrs) > 0
}

func (b *addrBook) wasGiven(id peer.ID) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.given[id]) > 0
}

// learn saves the first address at once: a node that was killed with none on disk
// could not find its swarm again. It asks isMember under the lock, so that it cannot
// undo the forget of a member that has just been removed.
func (b *addrBook) learn(id peer.ID, addrs []ma.Multiaddr, isMember func() bool) {
	addrs = bestAddrs(addrs)
	b.mu.Lock()
	first := len(b.learned) == 0
	if len(addrs) > 0 && isMember() && !slices.EqualFunc(b.learned[id], addrs, ma.Multiaddr.Equal) {
		b.learned[id], b.dirty = addrs, true
	}
	b.mu.Unlock()
	if first {
		b.save()
	}
}

func (b *addrBook) forget(id peer.ID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.dirty = b.dirty || b.learned[id] != nil
	delete(b.given, id)
	delete(b.learned, id)
}

func (b *addrBook) addrs(id peer.ID) []ma.Multiaddr {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Concat(b.given[id], b.learned[id])
}

// entryPoints returns the peers through which to look for the swarm.
func (b *addrBook) entryPoints(p *policy) []peer.ID {
	b.mu.Lock()
	defer b.mu.Unlock()
	var ids []peer.ID
	for id := range b.given {
		ids = append(ids, id)
	}
	for id := range b.learned {
		if p.standing(id) == Member {
			ids = append(ids, id)
		}
	}
	return ids
}
