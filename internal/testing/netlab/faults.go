package netlab

import (
	"fmt"
	"net/netip"
	"strings"
)

// SetLoss makes every host drop this percentage of the packets that reach it
// from others. Its loopback loses nothing. 0 ends the loss.
func (l *Lab) SetLoss(percent float64) {
	l.t.Helper()
	l.lossPercent = percent
	l.applyFaults()
}

// Partition silently drops all packets between these hosts and the rest, in
// place of any partition before. A host behind a NAT takes its neighbors along.
func (l *Lab) Partition(side ...*Host) {
	l.t.Helper()
	l.cutOff = map[netip.Addr]bool{}
	for _, h := range side {
		l.cutOff[h.PublicIP] = true
	}
	l.applyFaults()
}

// Heal ends the partition.
func (l *Lab) Heal() {
	l.t.Helper()
	l.Partition()
}

// applyFaults drops packets on arrival, since a sender is told of its own drops.
func (l *Lab) applyFaults() {
	l.t.Helper()
	for _, h := range l.hosts {
		var rules strings.Builder
		const scale = 1_000_000
		if threshold := int(l.lossPercent * scale / 100); threshold > 0 {
			fmt.Fprintf(&rules, "iifname \"eth0\" numgen random mod %d <= %d drop\n", scale, min(threshold, scale)-1)
		}
		for _, other := range l.hosts {
			if l.cutOff[other.PublicIP] != l.cutOff[h.PublicIP] {
				fmt.Fprintf(&rules, "ip saddr %v drop\n", other.PublicIP)
			}
		}
		l.nft(h.namespace, "table ip faults {\nchain input {\ntype filter hook input priority filter\n"+rules.String()+"}\n}")
	}
}
