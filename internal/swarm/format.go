package swarm

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/sign"
)

const descriptorDomain sign.Domain = "avidp2p/descriptor/1"

// A signed descriptor is its body in CBOR, followed by the signature.
type body struct {
	// Level stands where every format has its version, so a release that does not
	// know the level refuses the descriptor, and says that it needs upgrading.
	Level uint     `cbor:"v"`
	Epoch uint64   `cbor:"epoch"`
	Prev  [32]byte `cbor:"prev"`
	// Era counts the rotations of the admin key, up to and including this epoch.
	Era       int              `cbor:"era"`
	Admin     sign.PublicKey   `cbor:"admin"`
	AdminNode sign.PublicKey   `cbor:"admin_node"`
	Seats     int              `cbor:"seats"`
	Public    bool             `cbor:"public"`
	Open      Open             `cbor:"open"`
	Members   []Member         `cbor:"members,omitempty"`
	Writers   []listedWriter   `cbor:"writers,omitempty"`
	Purged    []sign.PublicKey `cbor:"purged,omitempty"`
	Tickets   []Ticket         `cbor:"tickets,omitempty"`
	Groups    []packedGroup    `cbor:"groups"`
	// Seats and Groups are those of the newest generation, which has this id and stage.
	Generation GenerationID       `cbor:"generation,omitempty"`
	Stage      Stage              `cbor:"stage,omitempty"`
	Older      []packedGeneration `cbor:"older,omitempty"`
}

type packedGeneration struct {
	_      struct{} `cbor:",toarray"`
	ID     GenerationID
	Seats  int
	Stage  Stage
	Groups []packedGroup
}

type listedWriter struct {
	_     struct{} `cbor:",toarray"`
	Key   sign.PublicKey
	Quota int64
}

// packedGroup names nodes by their index in the members.
type packedGroup struct {
	_        struct{} `cbor:",toarray"`
	View     uint64
	Seats    []uint16
	Learners [][2]uint16 // seat, member
}

// split cuts a signed descriptor in two, and hashes the body.
func split(signed []byte) (raw []byte, hash [32]byte, sig sign.Signature, err error) {
	if len(signed) <= len(sig) || len(signed) > maxDescriptorBytes {
		return nil, hash, sig, fmt.Errorf("a descriptor cannot have %d bytes", len(signed))
	}
	raw = signed[:len(signed)-len(sig)]
	return raw, blake3.Sum256(raw), sign.Signature(signed[len(raw):]), nil
}

// unpack checks all that can be checked of one body alone, and indexes it.
func unpack(raw []byte) (*Descriptor, error) {
	claim, err := codec.Unmarshal[struct {
		Level uint `cbor:"v"`
	}](raw, maxDescriptorBytes)
	if err != nil {
		return nil, err
	}
	if claim.Level < 1 || claim.Level > NewestLevel {
		return nil, codec.CheckVersion(claim.Level, NewestLevel)
	}
	b, err := codec.UnmarshalCanonical[body](raw, maxDescriptorBytes)
	if err != nil {
		return nil, err
	}
	switch {
	case b.Epoch == 0 || b.Epoch > math.MaxInt64:
		return nil, fmt.Errorf("there is no epoch %d", b.Epoch)
	case len(b.Groups) < 1 || len(b.Groups) > MaxGroups:
		return nil, fmt.Errorf("a swarm has 1 to %d groups, not %d", MaxGroups, len(b.Groups))
	case len(b.Members) > MaxMembers:
		return nil, fmt.Errorf("a swarm has at most %d members", MaxMembers)
	case len(b.Writers) > maxWriters:
		return nil, fmt.Errorf("a swarm lists at most %d writers", maxWriters)
	case len(b.Tickets) > maxTickets:
		return nil, fmt.Errorf("a swarm has at most %d unused invites: revoke some, or let them expire", maxTickets)
	case b.Open != Open{} && !b.Public:
		return nil, errors.New("only a public swarm can open writing to everyone")
	case b.Open != Open{} && (b.Open.Quota <= 0 || b.Open.Cap <= 0):
		return nil, errors.New("open writing needs a quota for each writer and a cap for all together, both above zero")
	}
	d := &Descriptor{body: b}
	if err := errors.Join(d.indexMembers(), d.indexWriters(), d.checkPurged()); err != nil {
		return nil, err
	}
	if err := d.indexGroups(); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *Descriptor) indexMembers() error {
	d.members = make(map[sign.PublicKey]int, len(d.body.Members))
	names := make(map[string]bool, len(d.body.Members))
	for i, m := range d.body.Members {
		_, twice := d.members[m.Node]
		switch {
		case m.Name == "" || !ValidLabel(m.Name) || !ValidLabel(m.Zone):
			return fmt.Errorf("a member's name and zone must each be at most %d bytes of printable text", maxLabelBytes)
		case twice || names[strings.ToLower(m.Name)]:
			return fmt.Errorf("member %s is listed twice", m.Name)
		case !m.Role.valid() || m.Capacity < 0:
			return fmt.Errorf("member %s has an impossible role or capacity", m.Name)
		}
		d.members[m.Node], names[strings.ToLower(m.Name)] = i, true
	}
	if _, ok := d.members[d.body.AdminNode]; !ok {
		return errors.New("the admin's node is not a member")
	}
	for _, t := range d.body.Tickets {
		if !t.Role.valid() || t.Quota < 0 {
			return errors.New("an invite has an impossible role or quota")
		}
	}
	return nil
}

func (d *Descriptor) indexWriters() error {
	d.writers = make(map[sign.PublicKey]int64, len(d.body.Writers))
	for i, w := range d.body.Writers {
		if w.Quota < 0 {
			return errors.New("a quota cannot be negative")
		}
		if i > 0 && bytes.Compare(d.body.Writers[i-1].Key[:], w.Key[:]) >= 0 {
			return errors.New("the writers are out of order")
		}
		d.writers[w.Key] = w.Quota
	}
	return nil
}

func (d *Descriptor) indexGroups() error {
	b := d.body
	packed := append(slices.Clone(b.Older), packedGeneration{ID: b.Generation, Seats: b.Seats, Stage: b.Stage, Groups: b.Groups})
	for _, p := range packed {
		if len(p.Groups) != d.Groups() {
			return errors.New("every generation must have as many groups as the first")
		}
		d.generations = append(d.generations, Generation{ID: p.ID, Seats: p.Seats, Stage: p.Stage, groups: d.Groups()})
	}
	if err := checkGenerations(d.generations, d.Level()); err != nil {
		return err
	}
	d.groups = make([]Group, d.Newest().ID.Number()*d.Groups())
	for i, gen := range d.generations {
		want := gen.Seats
		if d.Forming() && b.Generation == 0 {
			want = 0
		}
		for g := range gen.GroupIDs() {
			var err error
			if d.groups[g], err = d.unpackGroup(packed[i].Groups[g-gen.first()], want); err != nil {
				return fmt.Errorf("group %d: %w", g, err)
			}
		}
	}
	return nil
}

func (d *Descriptor) unpackGroup(p packedGroup, want int) (Group, error) {
	if len(p.Seats) != want || p.View > d.body.Epoch {
		return Group{}, fmt.Errorf("%d seats at view %d do not fit the swarm", len(p.Seats), p.View)
	}
	seen := make(map[uint16]bool, want)
	node := func(i uint16) (sign.PublicKey, error) {
		if int(i) >= len(d.body.Members) || d.body.Members[i].Role != RoleStorage || seen[i] {
			return sign.PublicKey{}, errors.New("seats and learners must be distinct storage members")
		}
		seen[i] = true
		return d.body.Members[i].Node, nil
	}
	g := Group{View: p.View}
	for _, i := range p.Seats {
		key, err := node(i)
		if err != nil {
			return Group{}, err
		}
		g.Seats = append(g.Seats, key)
	}
	for i, l := range p.Learners {
		key, err := node(l[1])
		if err != nil {
			return Group{}, err
		}
		if int(l[0]) >= want || i > 0 && l[0] <= p.Learners[i-1][0] {
			return Group{}, errors.New("learners must be for distinct seats, in order")
		}
		g.Learners = append(g.Learners, Learner{Seat: int(l[0]), Node: key})
	}
	return g, nil
}
