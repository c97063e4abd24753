// Package risk says which failures a swarm of a given shape survives, and how likely it is to
// lose data within a year. It seats the nodes with the placement that a real swarm uses.
package risk

import (
	"crypto/ed25519"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

const (
	year = 365 * 24 * time.Hour
	// The formula takes rebuilds to be short beside a disk's life. This is the longest that it
	// accepts, as a part of that life.
	maxRebuildPart = 0.1
	// Each further seat slows small writes. Beyond so many, MoreSeats suggests only the next step.
	ampleSeats = 16
)

// Disks says how disks fail. Each node has one.
type Disks struct {
	// FailureRate is the failures of one disk in a year.
	FailureRate float64
	// Rebuild is the time from a failure until the seats have their shares again.
	Rebuild time.Duration
}

// Check refuses figures for which YearlyLoss would mean nothing.
func (d Disks) Check() error {
	switch {
	case !(d.FailureRate > 0 && d.FailureRate <= 1):
		return fault.Malformed.Errorf("the failure rate must be above 0%% and at most 100%% a year, not %.4g%%", 100*d.FailureRate)
	case d.Rebuild <= 0:
		return fault.Malformed.Errorf("a rebuild takes some time: give one such as 12h or 3d")
	case d.rebuildPart() > maxRebuildPart:
		return fault.Malformed.Errorf("at a failure rate of %.4g%%, the estimate holds only for a rebuild of up to %d days, a tenth of a disk's life",
			100*d.FailureRate, int(365*maxRebuildPart/d.FailureRate))
	}
	return nil
}

func (d Disks) rebuildPart() float64 { return d.FailureRate * float64(d.Rebuild) / float64(year) }

// MoreSeats returns a number of seats that so many nodes are enough for, and that tolerates more
// failures than the present number, or else 0. It wastes no seat: one fewer would tolerate less.
func MoreSeats(nodes, seats int) int {
	if most := encoding.Faults(min(nodes, max(ampleSeats, seats+3), encoding.MaxSeats)); most > encoding.Faults(seats) {
		return 3*most + 1
	}
	return 0
}

// Layout is which nodes sit together. Nodes are numbered from 0.
type Layout struct {
	nodes, seats int
	// groups has each different group once, with its nodes in order.
	groups [][]int
}

// Place seats equal nodes without zones, as a swarm does that has all of them from the start.
func Place(nodes, seats, groups int) (Layout, error) {
	genesis := swarm.Genesis{Seats: seats, Groups: groups}
	switch err := genesis.CheckShape(); {
	case err != nil:
		return Layout{}, err
	case groups == 0:
		return Layout{}, fault.Malformed.Errorf("a swarm has 1 to %d groups, not 0", swarm.MaxGroups)
	case nodes < seats:
		return Layout{}, fault.Malformed.Errorf("%d seats need at least %[1]d nodes, not %d: each seat of a group is on another node", seats, nodes)
	case nodes > swarm.MaxMembers:
		return Layout{}, fault.Malformed.Errorf("a swarm has at most %d nodes, not %d", swarm.MaxMembers, nodes)
	}
	numbers := map[sign.PublicKey]int{}
	for i := range nodes {
		node := sign.PublicKey{1, byte(i >> 8), byte(i)}
		numbers[node], genesis.Members = i, append(genesis.Members, swarm.Member{Node: node, Name: fmt.Sprint("n", i)})
	}
	d, err := swarm.New(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), genesis)
	if err != nil {
		return Layout{}, err
	}
	l := Layout{nodes: nodes, seats: seats, groups: make([][]int, groups)}
	for g := range l.groups {
		for _, node := range d.Group(swarm.GroupID(g)).Seats {
			l.groups[g] = append(l.groups[g], numbers[node])
		}
		slices.Sort(l.groups[g])
	}
	slices.SortFunc(l.groups, slices.Compare)
	l.groups = slices.CompactFunc(l.groups, slices.Equal)
	return l, nil
}

// Fatal returns the chance that so many nodes, picked at random, all sit in one group. That is
// the chance that they harm a group which can take one failure fewer.
func (l Layout) Fatal(failures int) float64 {
	return min(l.fatalSets(failures)/choose(l.nodes, failures), 1)
}

// YearlyLoss returns the chance that, within a year, some group lacks more disks at once than its
// data outlives.
//
// The first loss comes when one disk of a fatal set fails while the others of that set are being
// rebuilt, and the rest of their group is not, since else it would not be the first. Adding that up
// over all sets counts a failure twice if it completes two, so the figure errs on the high side.
func (l Layout) YearlyLoss(outlives int, d Disks) float64 {
	out := d.rebuildPart() / (1 + d.rebuildPart()) // the part of its time for which a disk is out
	moments := math.Pow(out, float64(outlives)) * math.Pow(1-out, float64(l.seats-outlives))
	losses := l.fatalSets(outlives+1) * float64(outlives+1) * d.FailureRate * moments
	return -math.Expm1(-losses)
}
