package membership

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

const (
	storedVersion = 1
	// maxLineageBytes adds room for the CBOR around a lineage.
	maxLineageBytes = swarm.MaxLineageBytes + 4<<10
)

type stored struct {
	Version uint         `cbor:"v"`
	Swarm   sign.SwarmID `cbor:"swarm"`
	Lineage [][]byte     `cbor:"lineage"`
	Own     bool         `cbor:"own"`
}

// epoch is a descriptor as this node holds it.
type epoch struct {
	*swarm.Descriptor // nil until the node has joined
	// own is true if this node signed it. An admin that had to be told of the
	// current epoch cannot be sure that there is no later one.
	own bool
}

func swarmFile(home config.Home, name string) string { return filepath.Join(home.SwarmDir(), name) }

func descriptorsFile(home config.Home) string { return swarmFile(home, "descriptors") }

func saveEpoch(home config.Home, e epoch) error {
	raw := codec.Marshal(stored{Version: storedVersion, Swarm: e.ID(), Lineage: e.Lineage(), Own: e.own})
	if err := durable.Replace(descriptorsFile(home), raw); err != nil {
		return fmt.Errorf("cannot save epoch %d: %w", e.Epoch(), err)
	}
	return nil
}

// loadEpoch returns no descriptor if there is none, or only a damaged one, which
// it sets aside: peers have it too.
func loadEpoch(home config.Home, id sign.SwarmID, log *slog.Logger) (epoch, error) {
	path := descriptorsFile(home)
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return epoch{}, nil
	} else if err != nil {
		return epoch{}, err
	}
	var d *swarm.Descriptor
	file, err := codec.UnmarshalVersioned[stored](raw, maxLineageBytes, storedVersion)
	if err == nil {
		d, err = swarm.VerifyLineage(file.Swarm, file.Lineage)
	}
	switch {
	case errors.Is(err, codec.ErrVersion):
		return epoch{}, fmt.Errorf("%s: %w", path, err)
	case err != nil:
		log.Warn("the swarm's descriptors are damaged; setting them aside to fetch them again", "file", path, "error", err)
		return epoch{}, durable.Rename(path, path+".damaged")
	case d.ID() != id:
		return epoch{}, fault.Conflict.Errorf("wrong swarm: %s is of swarm %s, but keys/ is of swarm %s; restore the matching keys/, or move swarm/ away and start with --peer", home.SwarmDir(), d.ID(), id)
	}
	return epoch{d, file.Own}, nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
