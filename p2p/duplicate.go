package p2p

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Duplicate is an identity under which two daemons run at once.
type Duplicate struct {
	Node PublicKey
	// Witness is connected to both. It is this host, unless Node is.
	Witness PublicKey
	// Addrs are where the witness sees the daemons.
	Addrs []string
}

// duplicate tells a daemon that another one uses its identity. The two cannot find
// that out by themselves, since a host never connects to its own identity.
var duplicate = Method[duplicateNotice, struct{}]{Op: 243, Name: "duplicate", Access: Member, MaxRequest: 256 + 2*maxAddrBytes, MaxReply: 256}

type duplicateNotice struct {
	Addrs []string `cbor:"addrs"`
}

type duplicateReport struct {
	Duplicate
	at time.Time
}

const duplicateRemedy = "stop one of them, and if both machines should stay, join it again from an empty home"

// Duplicates returns the members that this host sees running twice, and the host itself
// if a member has just said so of it. A node that merely restarted is never among them.
func (h *Host) Duplicates() []Duplicate {
	var found []Duplicate
	h.mu.Lock()
	if time.Since(h.duplicate.at) < duplicateMemory {
		found = append(found, h.duplicate.Duplicate)
	}
	h.mu.Unlock()
	for _, l := range h.connectedMembers() {
		if pair := l.duplicates(); pair != nil {
			found = append(found, Duplicate{Node: l.key, Witness: h.self, Addrs: addrsOf(pair)})
		}
	}
	slices.SortFunc(found, func(a, b Duplicate) int { return slices.Compare(a.Node[:], b.Node[:]) })
	return found
}

func (h *Host) answerDuplicate(_ context.Context, from PublicKey, notice duplicateNotice, _ *Body) (struct{}, *Buffer, error) {
	report := duplicateReport{Duplicate{Node: h.self, Witness: from}, time.Now()}
	for _, addr := range notice.Addrs[:min(len(notice.Addrs), 2)] {
		report.Addrs = append(report.Addrs, fault.Printable(addr))
	}
	h.mu.Lock()
	h.duplicate = report
	h.mu.Unlock()
	h.duplicateWarning.Do(func() {
		h.log.Error("another daemon runs with this node's identity; "+duplicateRemedy,
			"seen_by", h.policy.Load().name(from), "addresses", strings.Join(report.Addrs, " and "))
	})
	return struct{}{}, nil, nil
}

// displacedRun is a run of a peer whose connections were closed because a later run
// had connected.
type displacedRun struct {
	run uint64
	at  time.Time
}

// displace is called, with l.mu held, for a handshake that has just succeeded. It returns
// the connections to earlier runs of the peer, which must be closed: a machine that
// crashed leaves connections that look alive.
//
// A run that has ended cannot connect again. So if a displaced one does, it was alive both
// before and after another, and there are two daemons. Both then stay connected, and calls
// go to the first. To close the other would only make the two take turns.
func (l *link) displace(g *handshake) (stale []network.Conn) {
	if slices.ContainsFunc(l.displaced, func(d displacedRun) bool { return d.run == g.run && g.started.After(d.at) }) {
		g.returned = true
		return nil
	}
	for _, earlier := range l.handshakes[:max(slices.Index(l.handshakes, g), 0)] {
		if earlier.usable() && earlier.run != g.run {
			earlier.ok, earlier.err = false, errors.New("it restarted")
			stale = append(stale, earlier.conn)
			l.displaced = append(l.displaced[max(len(l.displaced)+1-maxConnsPerPeer, 0):], displacedRun{earlier.run, time.Now()})
		}
	}
	return stale
}

// watchDuplicates reports two daemons for as long as g leads to one of them.
func (l *link) watchDuplicates(g *handshake) {
	// An invitee's key is a throwaway, which two machines may well try at once.
	for pair := l.duplicates(); slices.Contains(pair, g) && l.standing() > Invitee; pair = l.duplicates() {
		l.reportDuplicates(pair)
		if !wake.Sleep(l.host.ctx, duplicateInterval) {
			return
		}
	}
}

func (l *link) reportDuplicates(pair []*handshake) {
	notice := duplicateNotice{addrsOf(pair)}
	if l.standing() == Member {
		l.duplicateWarning.Do(func() {
			l.host.log.Error("two daemons run with one identity; "+duplicateRemedy, "node", l.name(), "addresses", strings.Join(notice.Addrs, " and "))
		})
	}
	for _, daemon := range pair {
		ctx, cancel := context.WithTimeout(l.host.ctx, handshakeTimeout)
		_, _ = l.exchange(ctx, daemon.conn, newRequest(spec(duplicate), codec.Marshal(notice), nil)) // it is repeated
		cancel()
	}
}

// duplicates returns a connection to each of two daemons, or nil.
func (l *link) duplicates() []*handshake {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, first := range l.handshakes {
		for _, second := range l.handshakes {
			if first.returned && first.usable() && second.usable() && first.run != second.run {
				return []*handshake{first, second}
			}
		}
	}
	return nil
}

func addrsOf(handshakes []*handshake) (addrs []string) {
	for _, g := range handshakes {
		addrs = append(addrs, fault.Printable(g.conn.RemoteMultiaddr().String()))
	}
	return addrs
}
