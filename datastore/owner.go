package datastore

import (
	"encoding/json"
	"fmt"
	"hash/crc32"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Format 2 may hold kinds of record that a program for format 1 would mishandle. All
// else is the same, so moving on from 1 is one atomic write of the label.
const firstFormat, formatVersion = 1, 2

// owner is the engine's label. It is read before the database, so that another node's
// data, or a later release's, is refused and never mistaken for damage. Check keeps damage
// from being mistaken for those.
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

func (o owner) label() []byte {
	raw, _ := json.Marshal(o) // of strings and numbers
	return append(raw, '\n')
}

func (o Options) owner(format uint) owner {
	return owner{Format: format, Swarm: o.Swarm.String(), Node: swarm.PeerID(o.Node)}.checked()
}

// checkLabel refuses data that is not this node's. It lets a damaged label pass, and
// the database must then speak for itself.
func (o Options) checkLabel(label []byte) error {
	var got owner
	switch dir, want := o.Dir, o.owner(formatVersion); {
	case json.Unmarshal(label, &got) != nil || got != got.checked():
	case got.Format < firstFormat || got.Format > formatVersion:
		return fmt.Errorf("%s: %w", dir, codec.CheckVersion(got.Format, want.Format))
	case got.Swarm != want.Swarm:
		return fault.Conflict.Errorf("%s holds data of another swarm, %.60q; move it away, or use the home that it came from", dir, got.Swarm)
	case got.Node != want.Node:
		return fault.Conflict.Errorf("%s holds the data of another node, %.60q; move it away, and this node rebuilds its own", dir, got.Node)
	}
	return nil
}

// checkLedger is checkLabel for a database without one.
func (o Options) checkLedger(state ledger) error {
	if state.Owner != o.owner(firstFormat).Check {
		return fault.Conflict.Errorf("%s holds the database of another node; move it away, and this node rebuilds its own", o.Dir)
	}
	return nil
}

func (o Options) inspect(r kv.Reader) error {
	t := &tx{reader: r}
	if state, found := get[ledger](t, key(ledgerKey)); found && t.err == nil {
		return o.checkLedger(state)
	}
	return nil
}
