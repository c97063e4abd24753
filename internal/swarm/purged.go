package swarm

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/internal/sign"
)

// PurgeLevel is the format level from which a descriptor can purge writers.
const PurgeLevel = 2

// maxPurged keeps a descriptor within maxDescriptorBytes.
const maxPurged = 8192

func compareKeys(a, b sign.PublicKey) int { return bytes.Compare(a[:], b[:]) }

// Purged returns a copy of the writer keys whose data the seats delete, in byte order.
func (d *Descriptor) Purged() []sign.PublicKey { return slices.Clone(d.body.Purged) }

// IsPurged reports whether a writer key is one of those.
func (d *Descriptor) IsPurged(key sign.PublicKey) bool {
	_, found := slices.BinarySearchFunc(d.body.Purged, key, compareKeys)
	return found
}

func (d *Descriptor) checkPurged() error {
	if len(d.body.Purged) > maxPurged {
		return fmt.Errorf("a swarm can purge at most %d writers", maxPurged)
	}
	for i, key := range d.body.Purged {
		if _, listed := d.writers[key]; listed || d.Level() < PurgeLevel || i > 0 && compareKeys(d.body.Purged[i-1], key) >= 0 {
			return errors.New("purged writers need format level 2, and must be in order and not listed")
		}
	}
	return nil
}
