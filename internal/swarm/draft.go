package swarm

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"slices"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// Genesis describes a new swarm.
type Genesis struct {
	Seats  int
	Groups int // 0: DefaultGroups
	Level  int // 0: NewestLevel
	Public bool
	// Members starts with the admin's node. A zero Role means storage. Each
	// Writer key that is not zero may write without a quota, except a reader's.
	Members []Member
}

// CheckShape refuses a number of seats or groups, or a level, that no swarm can have.
func (g Genesis) CheckShape() error {
	switch {
	case g.Seats < encoding.MinSeats || g.Seats > encoding.MaxSeats:
		return fault.Malformed.Errorf("a group has %d to %d seats, not %d", encoding.MinSeats, encoding.MaxSeats, g.Seats)
	case g.Groups < 0 || g.Groups > MaxGroups:
		return fault.Malformed.Errorf("a swarm has 1 to %d groups, not %d", MaxGroups, g.Groups)
	case g.Level < 0 || g.Level > NewestLevel:
		return fault.Malformed.Errorf("the format levels are 1 to %d, not %d", NewestLevel, g.Level)
	}
	return nil
}

// New signs a swarm's first descriptor. With enough storage members it is formed
// at once; with exactly Seats of them, member i holds seat i of group 0.
func New(admin ed25519.PrivateKey, g Genesis) (*Descriptor, error) {
	if err := g.CheckShape(); err != nil {
		return nil, err
	}
	if len(g.Members) == 0 {
		return nil, fault.Malformed.Errorf("a swarm needs a first member")
	}
	r := &Draft{
		Admin: sign.Public(admin), AdminNode: g.Members[0].Node, Level: cmp.Or(g.Level, NewestLevel),
		Writers: make(map[sign.PublicKey]int64), Groups: make([]Group, cmp.Or(g.Groups, DefaultGroups)),
	}
	r.generations = []Generation{{Seats: g.Seats, groups: len(r.Groups)}}
	for _, m := range g.Members {
		m.Role = cmp.Or(m.Role, RoleStorage)
		r.SetMember(m)
		if m.Writer != (sign.PublicKey{}) && m.Role != RoleReader {
			r.Writers[m.Writer] = 0
		}
	}
	r.Plan()
	b := r.pack(body{Epoch: 1, Public: g.Public})
	raw := codec.Marshal(b)
	if _, err := unpack(raw); err != nil {
		return nil, fault.Malformed.Errorf("%w", err)
	}
	id := sign.SwarmID(blake3.Sum256(raw))
	return VerifyLineage(id, [][]byte{signBody(admin, id, raw)})
}

// Draft is the next epoch while it is being edited. Sign checks the result.
type Draft struct {
	// Admin signs the epochs after this one. Change it to rotate the key.
	Admin     sign.PublicKey
	AdminNode sign.PublicKey
	Level     int // may only rise
	Members   []Member
	Writers   map[sign.PublicKey]int64 // to quotas
	Purged    []sign.PublicKey         // may only grow
	Open      Open
	Tickets   []Ticket
	Groups    []Group // by id; Sign sets each View
	// Skip leaves out so many epoch numbers and renews every View, which
	// overrules any epochs that the admin issued and then lost.
	Skip uint64

	generations []Generation
	prev        *Descriptor
}

// Draft starts the epoch after d.
func (d *Descriptor) Draft() *Draft {
	r := &Draft{
		Admin: d.Admin(), AdminNode: d.AdminNode(), Level: d.Level(), Members: d.Members(), Writers: maps.Clone(d.writers),
		Purged: d.Purged(), Open: d.Open(), Tickets: d.Tickets(), generations: slices.Clone(d.generations), prev: d,
	}
	for _, g := range d.groups {
		r.Groups = append(r.Groups, Group{View: g.View, Seats: slices.Clone(g.Seats), Learners: slices.Clone(g.Learners)})
	}
	return r
}

// SetMember adds m, or replaces the member with its Node. It numbers a name
// that is taken, and returns the member as listed.
func (r *Draft) SetMember(m Member) Member {
	m.Name = freeName(r.Members, m.Node, m.Name)
	if i := r.index(m.Node); i >= 0 {
		r.Members[i] = m
	} else {
		r.Members = append(r.Members, m)
	}
	return m
}

// RemoveMember drops a node that holds no seat, and its writer key unless
// another member has that too.
func (r *Draft) RemoveMember(node sign.PublicKey) {
	i := r.index(node)
	if i < 0 {
		return
	}
	writer := r.Members[i].Writer
	r.Members = slices.Delete(r.Members, i, i+1)
	if !slices.ContainsFunc(r.Members, func(m Member) bool { return m.Writer == writer }) {
		delete(r.Writers, writer)
	}
	for g := range r.Groups {
		r.Groups[g].Learners = slices.DeleteFunc(r.Groups[g].Learners, func(l Learner) bool { return l.Node == node })
	}
}

// Switch gives a seat to its learner, and reports whether it had one.
func (r *Draft) Switch(id GroupID, seat int) bool {
	g := &r.Groups[id]
	i := slices.IndexFunc(g.Learners, func(l Learner) bool { return l.Seat == seat })
	if i >= 0 {
		g.Seats[seat] = g.Learners[i].Node
		g.Learners = slices.Delete(g.Learners, i, i+1)
	}
	return i >= 0
}

// Changed reports whether the draft differs from the descriptor that it follows.
func (r *Draft) Changed() bool {
	return !bytes.Equal(codec.Marshal(r.pack(r.prev.body)), codec.Marshal(r.prev.body))
}

// Sign makes the draft a descriptor. admin is the key that the one before names.
func (r *Draft) Sign(admin ed25519.PrivateKey) (*Descriptor, error) {
	prev := r.prev
	b := r.pack(body{Epoch: prev.Epoch() + 1 + r.Skip, Prev: prev.hash, Era: prev.body.Era, Public: prev.Public()})
	if r.Admin != prev.Admin() {
		b.Era++
	}
	next, err := prev.follow(signBody(admin, prev.id, codec.Marshal(b)))
	if err != nil {
		return nil, fault.Malformed.Errorf("%w", err)
	}
	for g := range next.GroupIDs() {
		if err := checkStep(prev.Group(g), next.Group(g)); err != nil {
			return nil, fault.Malformed.Errorf("group %d: %w", g, err)
		}
	}
	return next, nil
}

func signBody(admin ed25519.PrivateKey, id sign.SwarmID, raw []byte) []byte {
	hash := blake3.Sum256(raw)
	sig := descriptorDomain.Sign(admin, id, hash[:])
	return append(raw, sig[:]...)
}

func checkStep(before, after Group) error {
	if len(before.Seats) == 0 {
		return nil
	}
	if len(after.Seats) == 0 {
		return errors.New("a formed swarm cannot go back to forming")
	}
	switched := 0
	for seat := range before.Seats {
		if before.Seats[seat] != after.Seats[seat] {
			switched++
		}
	}
	if switched > 1 {
		return fmt.Errorf("%d seats change hands in one epoch", switched)
	}
	was := before.seatIndexes()
	for node, seat := range after.seatIndexes() {
		if old, ok := was[node]; ok && old != seat {
			return fmt.Errorf("a node moves from seat %d to seat %d", old, seat)
		}
	}
	return nil
}

// seatIndexes returns the seat index of each holder and learner.
func (g Group) seatIndexes() map[sign.PublicKey]int {
	indexes := make(map[sign.PublicKey]int, len(g.Seats)+len(g.Learners))
	for seat, node := range g.Seats {
		indexes[node] = seat
	}
	for _, l := range g.Learners {
		indexes[l.Node] = l.Seat
	}
	return indexes
}

func (r *Draft) index(node sign.PublicKey) int {
	return slices.IndexFunc(r.Members, func(m Member) bool { return m.Node == node })
}

// pack fills in the rest of b, whose Epoch, Prev, Era and Public are set.
func (r *Draft) pack(b body) body {
	b.Level, b.Admin, b.AdminNode = uint(r.Level), r.Admin, r.AdminNode
	b.Open, b.Members, b.Tickets, b.Writers, b.Older = r.Open, r.Members, r.Tickets, nil, nil
	b.Purged = slices.SortedFunc(slices.Values(r.Purged), compareKeys)
	for key, quota := range r.Writers {
		if _, purged := slices.BinarySearchFunc(b.Purged, key, compareKeys); !purged { // whoever joins with it only reads
			b.Writers = append(b.Writers, listedWriter{Key: key, Quota: quota})
		}
	}
	slices.SortFunc(b.Writers, func(x, y listedWriter) int { return bytes.Compare(x.Key[:], y.Key[:]) })

	// Counting from 1 makes an unknown node wrap to an index that unpack refuses.
	number := make(map[sign.PublicKey]uint16, len(r.Members))
	for i, m := range r.Members {
		number[m.Node] = uint16(i + 1)
	}
	for _, gen := range r.generations {
		packed := packedGeneration{ID: gen.ID, Seats: gen.Seats, Stage: gen.Stage}
		renewed := r.prev == nil || r.Skip > 0 || r.renews(gen)
		for id := range gen.GroupIDs() {
			p := packGroup(r.Groups[id], b.Epoch, number)
			if !renewed && slices.Equal(r.Groups[id].Seats, r.prev.Group(id).Seats) {
				p.View = r.prev.Group(id).View
			}
			packed.Groups = append(packed.Groups, p)
		}
		b.Older = append(b.Older, packed)
	}
	newest := b.Older[len(b.Older)-1]
	b.Generation, b.Seats, b.Stage, b.Groups, b.Older = newest.ID, newest.Seats, newest.Stage, newest.Groups, b.Older[:len(b.Older)-1]
	return b
}

func packGroup(g Group, view uint64, number map[sign.PublicKey]uint16) packedGroup {
	p := packedGroup{View: view, Seats: []uint16{}, Learners: [][2]uint16{}}
	for _, node := range g.Seats {
		p.Seats = append(p.Seats, number[node]-1)
	}
	for _, l := range g.Learners {
		p.Learners = append(p.Learners, [2]uint16{uint16(l.Seat), number[l.Node] - 1})
	}
	slices.SortFunc(p.Learners, func(x, y [2]uint16) int { return cmp.Compare(x[0], y[0]) })
	return p
}
