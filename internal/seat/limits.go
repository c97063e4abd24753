package seat

import (
	"time"

	"github.com/avidp2p/avidp2p/internal/wire"
)

// Limits holds the limits that the simulator shrinks until they are reached.
type Limits struct {
	// Instances bounds those in memory, and InstancesPerPeer those that one peer can put
	// there by voting or writing. Beyond that, votes are dropped: the journals bring them again.
	Instances, InstancesPerPeer int
	// JournalPage is the number of entries in a full page. All nodes must have the same.
	JournalPage int
}

// DefaultLimits are those of a daemon.
var DefaultLimits = Limits{Instances: 32768, InstancesPerPeer: 4096, JournalPage: wire.MaxBatch}

// Memory.
const (
	// Shares and spreads between the network and the disk, and one peer's part.
	// Whatever is beyond that waits with its sender.
	inboundBytes, inboundBytesPerPeer = 48 << 20, 32 << 20
	// Unproven stripes that wait for an attempt at recovery. Others get theirs when the
	// journal that names them is read again.
	maxUnproven = 1024
	// Small calls that one job keeps in flight.
	smallParallel = 16
	// A page of tombstones to merge has room for some, however short those of journals are.
	minHistoryPage = 8
)

// Time. None of it affects safety.
const (
	// A seat asks for the votes that gossip has not brought after these times, doubling.
	minPoll, maxPoll = 200 * time.Millisecond, 5 * time.Second
	// An instance stays in memory this long after its last event, or once it has ended.
	instanceLife, endedInstanceLife = 30 * time.Second, time.Second
	// A node that could not make ready for a seat tries again after this long.
	seatRetry = time.Second
)
