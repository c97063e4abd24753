package membership

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/moves"
	"github.com/avidp2p/avidp2p/internal/sign"
)

const (
	faultsVersion  = 1
	maxFaultsBytes = 1 << 20
	// A crash loses at most one part in so many of replace_after, and at most maxUnsaved.
	unsavedPart, maxUnsaved = 16, 5 * time.Minute
)

type storedFaults struct {
	Version uint          `cbor:"v"`
	Nodes   []storedFault `cbor:"nodes"`
}

type storedFault struct {
	Node sign.PublicKey `cbor:"node"`
	moves.Record
}

// faultsFile keeps the planner's records across a restart. Losing it only puts replacements off.
// The mover's lock guards it.
type faultsFile struct {
	*env
	saved   moves.Records
	savedAt time.Time
	failing bool
}

func (f *faultsFile) path() string { return swarmFile(f.home, "faults") }

func (f *faultsFile) load() moves.Records {
	var file storedFaults
	raw, err := os.ReadFile(f.path())
	if err == nil {
		file, err = codec.UnmarshalVersioned[storedFaults](raw, maxFaultsBytes, faultsVersion)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.log.Warn("cannot read how long nodes have been at fault, so that count starts again", "file", f.path(), "error", err)
	}
	f.saved = moves.Records{}
	for _, n := range file.Nodes {
		f.saved[n.Node] = n.Record
	}
	return f.saved
}

// save writes the records if they have changed. If only their times have, it may wait, unless now is set.
func (f *faultsFile) save(records moves.Records, now bool) {
	alike := maps.EqualFunc(records, f.saved, func(a, b moves.Record) bool {
		a.AtFault, a.Sound = b.AtFault, b.Sound
		return a == b
	})
	if maps.Equal(records, f.saved) || alike && !now && time.Since(f.savedAt) < min(f.settings.ReplaceAfter/unsavedPart, maxUnsaved) {
		return
	}
	err := durable.Replace(f.path(), encodeFaults(records))
	if err == nil {
		f.saved, f.savedAt = records, time.Now()
	} else if !f.failing {
		f.log.Warn("cannot save how long nodes have been at fault, so a restart would put their replacement off", "error", err)
	}
	f.failing = err != nil
}

func encodeFaults(records moves.Records) []byte {
	file := storedFaults{Version: faultsVersion, Nodes: []storedFault{}}
	for node, r := range records {
		file.Nodes = append(file.Nodes, storedFault{node, r})
	}
	slices.SortFunc(file.Nodes, func(a, b storedFault) int { return bytes.Compare(a.Node[:], b.Node[:]) })
	return codec.Marshal(file)
}
