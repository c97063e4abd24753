package membership

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/moves"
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
	bench    atomic.Pointer[[]health.Benched]

	mu sync.Mutex
	// levels holds the Level of each member that answered when it was last asked, for as
	// long as the swarm can be upgraded.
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
		a.Report = (*report)()
	}
	if bench := s.bench.Load(); bench != nil {
		a.Bench = *bench
	}
	a.Report = tidy(a.Report)
	return a
}

func (s *surveyor) accountOf(ctx context.Context, node sign.PublicKey) (account, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timing.Call)
	defer cancel()
	a, _, err := reportMethod.Call(ctx, s.host, node, struct{}{})
	if err == nil && !a.valid() {
		err = fault.Unavailable.Errorf("%s sent a malformed report", s.epochs.current().Name(node))
	}
	if !errors.Is(ctx.Err(), context.Canceled) {
		s.noteLevel(node, a.Level, err == nil)
	}
	if err != nil {
		return account{}, err
	}
	// A node of level 1 goes on calling a group filled after it has lost shares of it.
	if a.Level == 0 && a.Missing > 0 {
		a.Filled = nil
	}
	a.Report = tidy(a.Report)
	if a.Epoch != 0 && a.Epoch != s.epochs.current().Epoch() && node != s.self {
		s.syncer.startSync(node)
	}
	return a, nil
}

func (a account) valid() bool {
	return swarm.ValidLabel(a.State) && swarm.ValidLabel(a.Name) && swarm.ValidLabel(a.Zone) &&
		len(a.Filled)+len(a.Stuck)+len(a.Renewing) <= swarm.MaxAllGroups && len(a.Holds) <= encoding.MaxSeats && len(a.Former) <= maxFormer &&
		!slices.ContainsFunc(a.Former, func(s health.Seat) bool {
			return s.Group > swarm.MaxGroupID || s.Index < 0 || s.Index >= encoding.MaxSeats
		}) &&
		min(a.Capacity, a.Used, a.Stripes, a.Missing, a.Informed, a.Forgotten) >= 0
}

// tidy returns r with its lists in order and short enough to send. A group that
// is listed as both is Stuck. Former seats beyond the limit show as earlier ones go.
func tidy(r health.Report) health.Report {
	r.Stuck = slices.Compact(slices.Sorted(slices.Values(r.Stuck)))
	stuck := func(g swarm.GroupID) bool {
		_, found := slices.BinarySearch(r.Stuck, g)
		return found
	}
	r.Filled = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(r.Filled))), stuck)
	r.Renewing = slices.DeleteFunc(slices.Clone(r.Renewing), stuck)
	r.Former = slices.Compact(slices.SortedFunc(slices.Values(r.Former), func(a, b health.Seat) int {
		return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Index, b.Index))
	}))
	r.Accused, r.Unheard, r.Bench = upTo(r.Accused, health.MaxNamed), upTo(r.Unheard, health.MaxNamed), upTo(r.Bench, maxBench)
	r.Evasive = upTo(r.Evasive, health.MaxNamed-len(r.Accused))
	r.Former = upTo(r.Former, maxFormer-formerPerNode*(len(r.Accused)+len(r.Evasive)+len(r.Unheard)+len(r.Bench)))
	return r
}

func upTo[T any](list []T, most int) []T { return list[:min(len(list), most)] }

// survey is what the members that are up say, with the format levels that they know.
type survey struct {
	moves.Survey
	levels map[sign.PublicKey]int
}

func (s *surveyor) survey(ctx context.Context, d *swarm.Descriptor, patience time.Duration, wanted func(swarm.Member) bool) survey {
	var nodes []sign.PublicKey
	for _, m := range d.Members() {
		if wanted(m) {
			nodes = append(nodes, m.Node)
		}
	}
	v := survey{moves.Survey{Descriptor: d, Reports: health.Reports{}, Labels: map[sign.PublicKey]moves.Label{}}, map[sign.PublicKey]int{}}
	for node, a := range askAll(ctx, nodes, patience, s.accountOf) {
		v.Reports[node], v.Labels[node], v.levels[node] = a.Report, moves.Label{Name: a.Name, Zone: a.Zone}, max(a.Level, 1)
	}
	v.Reports.Convict(d)
	v.Bench = v.Reports[d.AdminNode()].Bench
	if own := s.bench.Load(); own != nil && d.AdminNode() == s.self { // which no limit has cut short
		v.Bench = *own
	}
	return v
}

func (s *surveyor) noteLevel(node sign.PublicKey, level int, answered bool) {
	d := s.epochs.current()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !answered || d.Level() == swarm.NewestLevel {
		delete(s.levels, node)
	} else if isMember(d, node) {
		s.levels[node] = level
	}
}

func (s *surveyor) lastLevels() map[sign.PublicKey]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.levels)
}

func everyone(swarm.Member) bool { return true }

func stores(m swarm.Member) bool { return m.Role == swarm.RoleStorage }
