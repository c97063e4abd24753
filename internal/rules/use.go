package rules

import (
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// SwarmUse returns what each writer holds in one generation, given some nodes' answers. For each
// group it takes the figure that t+1 seats reach, so liars can neither raise it nor invent a
// writer. Every node has a writer's tombstones, and they count once, in the writer's own group.
// known is false if a group had fewer than k answers, since liars could then lower its figure.
func SwarmUse(d *swarm.Descriptor, gen swarm.Generation, answers map[sign.PublicKey][]wire.Use) (used map[sign.PublicKey]int64, known bool) {
	type part struct {
		writer sign.PublicKey
		group  swarm.GroupID
	}
	claims := map[part]map[sign.PublicKey]int64{}
	for node, rows := range answers {
		for _, row := range rows {
			g := row.Group
			if g == wire.TombstoneLog {
				g = d.Home(row.Writer)
			}
			if p := (part{row.Writer, row.Group}); row.Bytes > 0 && d.GenerationOf(g) == gen && slices.Contains(d.Group(g).Seats, node) {
				if claims[p] == nil {
					claims[p] = map[sign.PublicKey]int64{}
				}
				claims[p][node] = row.Bytes
			}
		}
	}
	q, used := gen.Thresholds(), map[sign.PublicKey]int64{}
	for p, byNode := range claims {
		if figures := slices.Sorted(maps.Values(byNode)); len(figures) >= q.OneHonest {
			used[p.writer] += figures[len(figures)-q.OneHonest]
		}
	}
	known = true
	for g := range gen.GroupIDs() {
		answered := slices.DeleteFunc(slices.Clone(d.Group(g).Seats), func(node sign.PublicKey) bool { _, ok := answers[node]; return !ok })
		known = known && (d.Forming() || len(answered) >= q.Quorum)
	}
	return used, known
}
