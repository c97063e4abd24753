package membership

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// surveyor gives this node's report, and asks for those of others.
type surveyor struct {
	*env
	epochs   *epochs
	syncer   *syncer
	reporter atomic.Pointer[func() health.Report]

	mu sync.Mutex
	// levels holds the Level of each member that answered when it was last asked.
	levels map[sign.PublicKey]int
}

// account is a Report with the node's settings. An empty name keeps the listed
// one, so that a host name that changes does not rename the node.
type account struct {
	health.Report
	Name string `cbor:"name"`
	Zone string `cbor:"zone"`
	// Level is the highest format level that the node knows. At 1 it sends none.
	Level int `cbor:"level,omitempty"`
}

var reportMethod = rpc.Method[struct{}, account]{Op: 2, Name: "report", Access: p2p.Guest, MaxRequest: 64, MaxReply: maxReportBytes}

func (s *surveyor) answerReport(context.Context, sign.PublicKey, struct{}, rpc.Body) (account, *pool.Buffer, error) {
	return s.ownAccount(), nil, nil
}

func (s *surveyor) ownAccount() account {
	a := account{Report: health.Report{State: "syncing"}, Name: s.settings.Name, Zone: s.settings.Zone, Level: swarm.NewestLevel}
	if report := s.reporter.Load(); report != nil {
		a.Report = tidy((*report)())
	}
	return a
}

func (s *surveyor) accountOf(ctx context.Context, node sign.PublicKey) (account, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timing.Call)
	defer cancel()
	a, _, err := reportMethod.Call(ctx, s.host, node, struct{}{})
	if err != nil {
		return account{}, err
	}
	if !a.valid() {
		return account{}, fault.Unavailable.Errorf("%s sent a malformed report", s.epochs.current().Name(node))
	}
	a.Report = tidy(a.Report)
	if a.Epoch != 0 && a.Epoch != s.epochs.current().Epoch() && node != s.self {
		s.syncer.startSync(node)
	}
	return a, nil
}

func (a account) valid() bool {
	return swarm.ValidLabel(a.State) && swarm.ValidLabel(a.Name) && swarm.ValidLabel(a.Zone) &&
		len(a.Filled)+len(a.Stuck) <= swarm.MaxGroups && len(a.Former) <= maxFormer &&
		!slices.ContainsFunc(a.Former, func(s health.Seat) bool {
			return s.Group >= swarm.MaxGroups || s.Index < 0 || s.Index >= encoding.MaxSeats
		}) &&
		min(a.Capacity, a.Used, a.Stripes, a.Missing) >= 0
}

// tidy returns r with its lists in order and short enough to send. A group that
// is listed as both is Stuck. Former seats beyond the limit show as earlier ones go.
func tidy(r health.Report) health.Report {
	r.Stuck = slices.Compact(slices.Sorted(slices.Values(r.Stuck)))
	r.Filled = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(r.Filled))), func(g swarm.GroupID) bool {
		_, stuck := slices.BinarySearch(r.Stuck, g)
		return stuck
	})
	r.Former = slices.Compact(slices.SortedFunc(slices.Values(r.Former), func(a, b health.Seat) int {
		return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Index, b.Index))
	}))
	r.Former = r.Former[:min(len(r.Former), maxFormer)]
	return r
}

func (s *surveyor) reports(ctx context.Context, patience time.Duration) health.Reports {
	reports := make(health.Reports)
	for node, a := range s.survey(ctx, s.epochs.current(), patience, stores).up {
		reports[node] = a.Report
	}
	reports[s.self] = s.ownAccount().Report
	return reports
}

// survey is the accounts of the members that are up, set against one epoch.
type survey struct {
	*swarm.Descriptor
	up map[sign.PublicKey]account
}

func (s *surveyor) survey(ctx context.Context, d *swarm.Descriptor, patience time.Duration, wanted func(swarm.Member) bool) survey {
	var nodes []sign.PublicKey
	for _, m := range d.Members() {
		if wanted(m) {
			nodes = append(nodes, m.Node)
		}
	}
	answers := askAll(ctx, nodes, patience, s.accountOf)
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.levels, func(node sign.PublicKey, _ int) bool { return !isMember(d, node) })
	for _, node := range nodes {
		if a, ok := answers[node]; ok {
			s.levels[node] = a.Level
		} else if ctx.Err() == nil {
			delete(s.levels, node)
		}
	}
	return survey{d, answers}
}

func (s *surveyor) lastLevels() map[sign.PublicKey]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.levels)
}

func everyone(swarm.Member) bool { return true }

func stores(m swarm.Member) bool { return m.Role == swarm.RoleStorage }

func (v survey) faults() int { return avid.ThresholdsOf(v.Seats()).Faults }

func (v survey) down(node sign.PublicKey) bool {
	_, ok := v.up[node]
	return !ok
}

// filled reports whether node has caught up in the group, as of epoch or later.
func (v survey) filled(node sign.PublicKey, g swarm.GroupID, epoch uint64) bool {
	a := v.up[node]
	_, found := slices.BinarySearch(a.Filled, g)
	return found && a.Epoch >= epoch
}

// weak returns the holders of the group's seats that are down or not filled.
func (v survey) weak(g swarm.GroupID) []sign.PublicKey {
	group := v.Group(g)
	return slices.DeleteFunc(slices.Clone(group.Seats), func(node sign.PublicKey) bool { return v.filled(node, g, group.View) })
}

// obstacle says why a learner cannot take its seat yet, or is empty if it can.
func (v survey) obstacle(g swarm.GroupID, l swarm.Learner) string {
	weak := v.weak(g)
	switch m, _ := v.Member(l.Node); {
	case m.Leaving:
		return fmt.Sprintf("another node, since %s is leaving", m.Name)
	// Only a report on this very epoch is sure to be about this seat.
	case !v.filled(l.Node, g, v.Epoch()):
		weak = []sign.PublicKey{l.Node}
	// The new holder lacks the latest writes until it has caught up once more, so
	// the switch costs the group a seat, unless that seat is weak already.
	case len(weak) < v.faults() || slices.Contains(weak, v.Group(g).Seats[l.Seat]):
		return ""
	}
	if i := slices.IndexFunc(weak, v.down); i >= 0 {
		return fmt.Sprintf("%s, which is down, to return or be removed", v.Name(weak[i]))
	}
	return fmt.Sprintf("%s to catch up", v.Name(weak[0]))
}

// endangered returns the other dead seats of a group that would have too many
// if node lost its shares for good, or nil if there is no such group.
func (v survey) endangered(node sign.PublicKey) []sign.PublicKey {
	for g := range swarm.GroupID(v.Groups()) {
		if seats := v.Group(g).Seats; slices.Contains(seats, node) {
			dead := slices.DeleteFunc(slices.Clone(seats), func(other sign.PublicKey) bool { return other == node || !v.down(other) })
			if len(dead) >= v.faults() {
				return dead
			}
		}
	}
	return nil
}
