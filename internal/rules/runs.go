package rules

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
)

// Every unpin starts as a tombstone of its own. Later, any machine of the writer replaces the
// tombstones of consecutive numbers by one run. History then costs one record for each gap
// between live pins, however many were removed.
//
// A run is signed only over numbers for which the gateway has seen a signed tombstone. A listing
// that misses a live pin thus cannot end it. And a run names the latest retention that it ends,
// so seats treat it as the unpin of one pin that is retained until then.
//
// One number can still have two pins. A gateway that goes on with a series after a restart first
// asks the seats whether its next number is used, but two copies of one disk can both hear no.
// The tombstone of one pin must then not become a run that ends the other. Two rules prevent it:
//
//   - A seat acknowledges no seal whose number has a tombstone there.
//   - A seat offers no tombstone for merging whose number has a seal there.
//
// An acknowledged seal is at k seats, and a run needs the offers of k. The two share an honest
// seat, and whichever record reached that seat first keeps it from vouching for the other.

// RunLevel is the format level from which grants have numbers, and tombstones can be runs.
const RunLevel = 2

// offer is one tombstone from one seat.
type offer struct {
	record.Run
	grant record.Grant
	seat  int
}

// Merges returns the runs to sign, given the tombstones that each of some seats has offered.
// Only the Grant and Last of each are set. It also reports whether the runs hold all that was
// offered, so that further seats could add nothing.
func Merges(replies [][]Tombstone, q avid.Thresholds, now time.Time) (runs []record.Tombstone, complete bool) {
	bySeries := map[record.Series][]offer{}
	for seat, reply := range replies {
		for _, unpin := range reply {
			// A date that is still ahead would keep the seats from taking the whole run.
			if grant := unpin.Body().Grant; grant.Number != 0 && CheckEnded(grant, now) == nil {
				run := record.RunOf(unpin)
				bySeries[run.Series] = append(bySeries[run.Series], offer{run, grant, seat})
			}
		}
	}
	complete = true
	for _, series := range slices.SortedFunc(maps.Keys(bySeries), func(a, b record.Series) int { return bytes.Compare(a[:], b[:]) }) {
		offers := bySeries[series]
		agreed, all := agreedOn(offers, q.Quorum)
		complete = complete && all
		for _, run := range agreed {
			for _, o := range offers {
				if o.First <= run.Last && run.First <= o.Last {
					run.Until = max(run.Until, o.Until)
				}
			}
			like := offers[0].grant
			runs = append(runs, record.Tombstone{
				Grant: record.Grant{Node: like.Node, Series: like.Series, Number: run.First, RetainUntil: run.Until}, Last: run.Last,
			})
		}
	}
	return runs, complete
}

// agreedOn returns the stretches of numbers that so many seats have each offered, and whether
// no other number was offered at all.
func agreedOn(offers []offer, needed int) (stretches []record.Run, all bool) {
	type edge struct {
		at           uint64
		seat, change int
	}
	var edges []edge
	for _, o := range offers {
		edges = append(edges, edge{uint64(o.First), o.seat, 1}, edge{uint64(o.Last) + 1, o.seat, -1})
	}
	slices.SortFunc(edges, func(a, b edge) int { return cmp.Compare(a.at, b.at) })
	depth, open := map[int]int{}, false
	all = true
	for i, e := range edges {
		if depth[e.seat] += e.change; depth[e.seat] == 0 {
			delete(depth, e.seat)
		}
		if i+1 < len(edges) && edges[i+1].at == e.at {
			continue
		}
		agreed := len(depth) >= needed
		if agreed && !open {
			stretches = append(stretches, record.Run{First: uint32(e.at)})
		} else if open && !agreed {
			stretches[len(stretches)-1].Last = uint32(e.at - 1)
		}
		open, all = agreed, all && (agreed || len(depth) == 0)
	}
	return stretches, all
}
