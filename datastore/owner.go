package datastore

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

const (
	formatVersion = 1
	ownerFile     = "owner.json"
)

// owner is kept outside the database, so that another node's data, or a later
// release's, is refused and never mistaken for damage. Check keeps damage from
// being mistaken for those.
type owner struct {
	Format uint   `json:"format"`
	Swarm  string `json:"swarm"`
	Node   string `json:"node"`
	Check  uint32 `json:"check"`
}

func (o owner) checked() owner {
	o.Check = crc32.ChecksumIEEE(fmt.Appendf(nil, "%d %s %s", o.Format, o.Swarm, o.Node))
	return o
}

func (s *Store) owner() owner {
	return owner{Format: formatVersion, Swarm: s.options.Swarm.String(), Node: swarm.PeerID(s.options.Node)}.checked()
}

// checkOwner refuses data that is not this node's. If the file is missing or
// damaged, it returns false and the database must speak for itself.
func (s *Store) checkOwner() (known bool, err error) {
	raw, err := os.ReadFile(s.path(ownerFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	var got owner
	switch dir, want := s.options.Dir, s.owner(); {
	case json.Unmarshal(raw, &got) != nil || got != got.checked():
		return false, nil
	case got.Format != want.Format:
		return false, fmt.Errorf("%s: %w", dir, codec.CheckVersion(got.Format, want.Format))
	case got.Swarm != want.Swarm:
		return false, fault.Conflict.Errorf("%s holds data of another swarm, %.60q; move it away, or use the home that it came from", dir, got.Swarm)
	case got.Node != want.Node:
		return false, fault.Conflict.Errorf("%s holds the data of another node, %.60q; move it away, and this node rebuilds its own", dir, got.Node)
	}
	return true, nil
}

func (s *Store) writeOwner() error {
	raw, _ := json.Marshal(s.owner()) // of strings and numbers
	return durable.Replace(s.path(ownerFile), append(raw, '\n'))
}
