package swarm

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// Lineage returns the short chain that proves d from the swarm id alone: the
// first descriptor, each one that rotated the admin key, and d. The caller must
// not change the bytes.
func (d *Descriptor) Lineage() [][]byte { return slices.Clone(d.lineage) }

// Anchors returns how many descriptors at the start of d's lineage will be in
// every later lineage too.
func (d *Descriptor) Anchors() int { return d.body.Era + 1 }

// VerifyLineage returns the last descriptor of a lineage of the swarm. It cannot
// tell whether a later one exists.
func VerifyLineage(id sign.SwarmID, lineage [][]byte) (*Descriptor, error) {
	d, err := verifyLineage(id, lineage)
	if err != nil {
		return nil, fault.Invalid.Errorf("invalid swarm descriptor: %w", err)
	}
	return d, nil
}

func verifyLineage(id sign.SwarmID, lineage [][]byte) (*Descriptor, error) {
	if len(lineage) == 0 {
		return nil, errors.New("there is none")
	}
	raw, hash, sig, err := split(lineage[0])
	if err != nil {
		return nil, err
	}
	if hash != id {
		return nil, fmt.Errorf("it belongs to another swarm than %s", id)
	}
	d, err := unpack(raw)
	if err != nil {
		return nil, err
	}
	if d.body.Epoch != 1 || d.body.Era != 0 || !descriptorDomain.Verify(d.Admin(), id, hash[:], sig) {
		return nil, errors.New("it does not start with a signed first epoch")
	}
	d.id, d.hash, d.lineage = id, hash, [][]byte{bytes.Clone(lineage[0])}
	for _, signed := range lineage[1:] {
		if len(d.lineage) != d.Anchors() {
			return nil, fmt.Errorf("epoch %d does not belong in the middle of a lineage", d.Epoch())
		}
		if d, err = d.follow(signed); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// Advance verifies the part of a later lineage that comes after d's Anchors, and
// returns its last descriptor. Epochs in between may be missing. It refuses an
// older epoch, and any signed by a key that d knows to be retired.
func (d *Descriptor) Advance(rest [][]byte) (*Descriptor, error) {
	if len(rest) == 0 || len(rest) > MaxLineage {
		return nil, fault.Invalid.Errorf("invalid swarm descriptor: a lineage cannot grow by %d", len(rest))
	}
	for _, signed := range rest {
		next, err := d.follow(signed)
		if err != nil {
			return nil, fault.Invalid.Errorf("invalid swarm descriptor: %w", err)
		}
		d = next
	}
	return d, nil
}

// Unseen returns the descriptors in tail from the first that claims a later
// epoch than d. It verifies nothing.
func (d *Descriptor) Unseen(tail [][]byte) [][]byte {
	for len(tail) > 0 {
		raw := tail[0][:max(len(tail[0])-len(sign.Signature{}), 0)]
		claim, err := codec.Unmarshal[struct {
			Epoch uint64 `cbor:"epoch"`
		}](raw, maxDescriptorBytes)
		if err != nil || claim.Epoch > d.Epoch() {
			break
		}
		tail = tail[1:]
	}
	return tail
}

// Conflicts reports whether d is, or directly follows, a descriptor of that
// epoch with another hash.
func (d *Descriptor) Conflicts(epoch uint64, hash [32]byte) bool {
	return epoch == d.Epoch() && hash != d.hash || epoch == d.Epoch()-1 && hash != d.body.Prev
}

// Rivals reports whether d and other are seen not to lie on one chain: they name
// different descriptors for an epoch, or the later one takes back a level or a step of growth.
func (d *Descriptor) Rivals(other *Descriptor) bool {
	if d.Epoch() < other.Epoch() {
		return other.Rivals(d)
	}
	return d.Conflicts(other.Epoch(), other.hash) || d.Level() < other.Level() || other.Outgrows(d)
}

// follow checks the signature first, so that a forgery costs one hash.
func (d *Descriptor) follow(signed []byte) (*Descriptor, error) {
	raw, hash, sig, err := split(signed)
	if err != nil {
		return nil, err
	}
	if !descriptorDomain.Verify(d.Admin(), d.id, hash[:], sig) {
		return nil, errors.New("it is not signed by this swarm's admin key")
	}
	next, err := unpack(raw)
	if err != nil {
		return nil, err
	}
	era := d.body.Era
	if next.Admin() != d.Admin() {
		era++
	}
	switch {
	case next.Epoch() <= d.Epoch():
		return nil, fmt.Errorf("epoch %d is not after epoch %d", next.Epoch(), d.Epoch())
	case next.Epoch() == d.Epoch()+1 && next.body.Prev != d.hash:
		return nil, fmt.Errorf("epoch %d follows a different epoch %d", next.Epoch(), d.Epoch())
	case next.body.Era != era:
		return nil, errors.New("it miscounts the rotations of the admin key")
	case next.Level() < d.Level():
		return nil, fmt.Errorf("it lowers the format level from %d to %d", d.Level(), next.Level())
	case next.Groups() != d.Groups() || next.Public() != d.Public():
		return nil, errors.New("it changes what was fixed when the swarm was created")
	}
	if err := d.checkGrowth(next); err != nil {
		return nil, err
	}
	next.id, next.hash = d.id, hash
	next.lineage = append(slices.Clone(d.lineage[:d.Anchors()]), bytes.Clone(signed))
	// Anchors stay for good, so they must leave room for any descriptor after them.
	size := 0
	for _, anchor := range next.lineage[:next.Anchors()] {
		size += len(anchor)
	}
	if next.Anchors() >= MaxLineage || size > MaxLineageBytes-maxDescriptorBytes {
		return nil, errors.New("the admin key has been rotated as often as a lineage has room for")
	}
	return next, nil
}
