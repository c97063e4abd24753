package rules

import (
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Rights returns what a writer may do in an epoch, or Forbidden.
func Rights(d *swarm.Descriptor, writer sign.PublicKey) (swarm.Writer, error) {
	rights, ok := d.Writer(writer)
	if d.IsPurged(writer) {
		return rights, fault.Forbidden.Errorf("the admin has purged the writer %v, whose key can never write again; join from an empty home", writer)
	} else if !ok {
		return rights, fault.Forbidden.Errorf("the writer %v may not write to this swarm; its admin can allow that with `avidp2p swarm writer add`", writer)
	}
	return rights, nil
}

// NodeShare scales a limit for the whole swarm to a node that has so many groups. Stripes
// fall into groups by chance, hence the margin.
func NodeShare(d *swarm.Descriptor, groups int, bytes int64) int64 {
	part := float64(groups) / float64(d.Groups())
	return int64(min(float64(bytes), 1.1*part*float64(bytes)+2*encoding.MaxStripeSize))
}

// OpenRoom returns what an unlisted writer may hold on a node, where the other unlisted
// writers hold so many bytes.
func OpenRoom(d *swarm.Descriptor, groups int, others int64) (int64, error) {
	left := NodeShare(d, groups, d.Open().Cap) - others
	if left <= 0 {
		return 0, fault.Quota.Errorf("the space for writers that are not listed is used up; ask the admin to list this one")
	}
	return min(NodeShare(d, groups, d.Open().Quota), left), nil
}

// TakenOnTrust reports whether a seal or a head from a peer's journal is stored whatever its
// writer's quota. It may have been made under rights that have shrunk since, and losing it
// would lose a pin. Only writers that anyone can become, or that have nothing stored here,
// are held to their present rights, and only until t+1 seats are known to have the record.
func TakenOnTrust(d *swarm.Descriptor, writer sign.PublicKey, stored int64) bool {
	rights, mayWrite := d.Writer(writer)
	return rights.Listed || !mayWrite && stored > 0
}
