package rules

import (
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// After more than t disks are lost, too few seats remember a stripe for the others to believe
// them. An old database may still show that it was stored, but proves nothing: every seat
// has seen every grant, and could make up a stripe under it to spend the writer's quota.
//
// So a seat takes an old database's word only from its own operator, who could as well have
// put that disk back, or from the admin's node, which already decides who holds seats. One
// operator thus adds one vote, and t+1 of them are enough for the rest. The lines themselves
// need nobody's word, since the header verifies them.

// RescueLevel is the format level from which seats take salvage, or a write-off, from other nodes.
const RescueLevel = 2

// CheckVoucher returns nil if a seat takes a node's word on what an old database holds.
func CheckVoucher(d *swarm.Descriptor, seat, from sign.PublicKey) error {
	if from != seat && (from != d.AdminNode() || d.Level() < RescueLevel) {
		return fault.Forbidden.Errorf("only a seat's own operator and the admin's node can vouch for an old database")
	}
	return nil
}

// CheckWriteOff returns nil if a node may have the seats give up on a stripe. That deletes no
// share, but nobody looks after those that are left.
func CheckWriteOff(d *swarm.Descriptor, from sign.PublicKey) error {
	if from != d.AdminNode() {
		return fault.Forbidden.Errorf("only the admin's node, %s, can write a stripe off", d.Name(d.AdminNode()))
	}
	if d.Level() < RescueLevel {
		return fault.Conflict.Errorf("writing a stripe off needs format level %d: run `avidp2p swarm upgrade`", RescueLevel)
	}
	return nil
}

// IsLost reports whether a stripe stays unreadable even if each silent seat has its share.
func IsLost(intact, silent, needed int) bool { return intact+silent < needed }
