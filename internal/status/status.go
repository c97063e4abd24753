// Package status describes a node and its swarm, for `status`, the page and the metrics. Every
// margin in it comes from package health.
package status

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/moves"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/repair"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

const maxForgottenShown = 20

// Parts is what a status is read from.
type Parts struct {
	Client  *quorum.Client
	Store   *datastore.Store
	Seat    *seat.Seat
	Repair  *repair.Repair
	Writer  sign.PublicKey
	Members Members
}

// Members is what a status needs of package membership.
type Members interface {
	// FillStatus adds the format level, and what an upgrade waits for.
	FillStatus(*api.Status)
	Shown(*swarm.Descriptor, health.Reports) health.Reports
}

// Source describes one node.
type Source struct{ parts Parts }

// New returns the source of a node's status.
func New(parts Parts) *Source { return &Source{parts} }

// Ready returns nil if enough seats answer, and have working disks, to read and write. It goes by
// the active generation: what an older one cannot serve shows in Health.
func (s *Source) Ready() error {
	d, err := s.parts.Client.Formed()
	if err != nil {
		return err
	}
	reports := s.parts.Client.Survey(context.Background())
	if reports.WeakestOf(d, d.Active(), health.Absent) >= 0 {
		return nil
	}
	faults := faultsOf(d, reports)
	message := "too few seats can be reached"
	if silent := having(faults, health.Silent); len(silent) > 0 {
		message += "; " + fault.List(silent) + " did not answer"
	}
	if failing := having(faults, health.Failing); len(failing) > 0 {
		message += "; the disk fails on " + fault.List(failing)
	}
	return fault.Unavailable.Errorf("%s", message)
}

// faultsOf returns the worst fault of each holder of seats that has any, by name.
func faultsOf(d *swarm.Descriptor, reports health.Reports) map[string]health.Fault {
	faults := map[string]health.Fault{}
	for g := range d.GroupIDs() {
		for _, node := range reports.Faulty(d, g, health.Any) {
			f := reports.FaultOf(node, g, d.Group(g).View)
			faults[d.Name(node)] = min(f, cmp.Or(faults[d.Name(node)], f))
		}
	}
	return faults
}

func having(faults map[string]health.Fault, wanted health.Fault) []string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(faults)), func(name string) bool { return faults[name] != wanted })
	return append([]string{}, names...)
}

// Status describes the node.
func (s *Source) Status() api.Status {
	p, net := s.parts, s.parts.Client.Network()
	said := p.Client.Survey(context.Background())
	v := p.Seat.Views.Current()
	reports := p.Members.Shown(v.Descriptor, said)
	d, state, totals := v.Descriptor, p.Repair.Progress.State(v), p.Store.Totals()
	faults := faultsOf(d, reports)
	status := api.Status{
		PeerID: swarm.PeerID(net.Self()), Name: d.Name(net.Self()), Swarm: d.ID().String(), Writer: p.Writer.String(),
		Epoch: d.Epoch(), Addresses: net.Addrs(), State: state, Seats: d.Seats(), Groups: len(v.Assigned),
		Tolerates: reports.Weakest(d, health.Any), Available: reports.Weakest(d, health.Absent) >= 0,
		Unreachable: having(faults, health.Silent), Faults: map[string]string{},
		Stripes: totals.Stripes, ShareBytes: totals.ShareBytes, ExtraBytes: totals.ExtraBytes,
		Missing: totals.Missing, Unrecoverable: s.unrecoverable(), Rebuilt: p.Repair.Healer.Rebuilt(),
		FreeBytes: p.Store.Room(), LastScrub: p.Repair.Scrubber.Last(),
		SetAside: s.setAside(d, said), Duplicates: s.duplicates(d),
		Traffic: map[string]api.Traffic{}, Lies: map[string]int64{}, Audits: map[string]api.Audits{}, Accusers: map[string][]string{},
		Votes: map[string]int64{"gossip": p.Seat.Instances.ByGossip.Load(), "status": p.Seat.Instances.ByStatus.Load()},
	}
	for name, f := range faults {
		status.Faults[name] = f.String()
	}
	if trouble := p.Store.Trouble(); trouble != nil {
		status.Trouble = fault.Printable(trouble.Error())
	}
	for name, traffic := range net.Traffic() {
		status.Traffic[name] = api.Traffic(traffic)
	}
	for node, counts := range p.Repair.Auditor.Counts() {
		status.Audits[d.Name(node)] = counts
	}
	for node, accusers := range reports.Accusations(d) {
		for _, accuser := range accusers {
			status.Accusers[d.Name(node)] = append(status.Accusers[d.Name(node)], d.Name(accuser))
		}
	}
	for _, member := range d.Members() {
		peer := p.Client.Peers.Of(member.Node)
		if peer.Lies > 0 {
			status.Lies[member.Name] = peer.Lies
		}
		if peer.Refusing {
			status.RefusedBy = append(status.RefusedBy, member.Name)
		}
		// Waiting does not end a rebuild that has no room.
		if faults[member.Name] == health.Rebuilding && reports[member.Node].Full {
			status.Faults[member.Name] = health.Full.String()
		}
	}
	status.Health = s.observe(d, reports).health()
	survey := moves.Survey{Descriptor: d, Reports: said, Bench: said[d.AdminNode()].Bench}
	if status.Health.MoreSeats = survey.MoreSeats(); len(d.Generations()) > 1 {
		status.Health.Generations = survey.DescribeGenerations(reports)
	}
	p.Members.FillStatus(&status)
	return status
}

// unrecoverable names some of the stripes that the node cannot get, or that only it remembers.
func (s *Source) unrecoverable() []string {
	var forgotten []string
	for _, id := range s.parts.Repair.Census.Forgotten() {
		forgotten = append(forgotten, id.CID.String())
	}
	slices.Sort(forgotten)
	forgotten = slices.Compact(forgotten)
	return append(s.parts.Repair.Healer.Unrecoverable(), forgotten[:min(len(forgotten), maxForgottenShown)]...)
}

func (s *Source) setAside(d *swarm.Descriptor, reports health.Reports) []api.SetAside {
	found := []api.SetAside{}
	folders, _ := s.parts.Store.SetAsideFolders() // a disk that cannot be read shows as Trouble
	for _, f := range folders {
		found = append(found, api.SetAside{
			Path: f.Path, Time: f.Time.UTC(), Bytes: f.Bytes, Reason: fault.Printable(f.Reason),
			Disposable: !f.Time.IsZero() && reports.Outlived(d, time.Since(f.Time)),
		})
	}
	return found
}

func (s *Source) duplicates(d *swarm.Descriptor) []string {
	names := []string{}
	if net, ok := s.parts.Client.Network().(interface{ Duplicates() []p2p.Duplicate }); ok {
		for _, twice := range net.Duplicates() {
			names = append(names, d.Name(twice.Node))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
