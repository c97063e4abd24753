package membership

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// Overview asks every member how it is, and counts a slow one as down.
func (s *Service) Overview(ctx context.Context) (api.Swarm, error) {
	v := s.surveyor.survey(ctx, s.epochs.current(), s.timing.Glance, everyone)
	if err := ctx.Err(); err != nil {
		return api.Swarm{}, fault.Unavailable.Errorf("cut short while asking the members: %w", err)
	}
	open, shown := v.Open(), v
	shown.Reports = s.Shown(v.Descriptor, v.Reports)
	out := api.Swarm{
		ID: v.ID().String(), Epoch: v.Epoch(), Seats: v.Seats(), Groups: v.Groups(), Public: v.Public(),
		Forming: v.Forming(), Tolerates: health.FullMargin(v.Descriptor), Settled: v.Settled(), AdminKey: v.Admin().String(),
		Level: v.Level(), Upgrade: upgradeOf(v.Descriptor, v.levels),
		Generations: v.DescribeGenerations(shown.Reports), MoreSeats: v.MoreSeats(),
		Members: s.describeMembers(shown), Moves: []api.Move{}, Writers: []api.Writer{},
		Open:    api.OpenWriting{Enabled: open.Cap > 0, Quota: open.Quota, Cap: open.Cap},
		Invites: []api.PendingInvite{}, Offers: []api.Offer{},
	}
	if v.Forming() {
		out.Needed = v.Seats() - len(v.Placeable())
	} else {
		out.Margin = shown.Reports.Weakest(v.Descriptor, health.Any)
		out.Available = v.Reports.Weakest(v.Descriptor, health.Absent) >= 0
	}
	for g := range v.GroupIDs() {
		for _, l := range v.Group(g).Learners {
			move := api.Move{Group: int(g), Seat: l.Seat, From: v.Name(v.Group(g).Seats[l.Seat]), To: v.Name(l.Node), Waiting: v.Obstacle(g, l)}
			if move.Waiting == "" {
				move.Waiting = "the admin's node, " + v.Name(v.AdminNode())
			}
			out.Moves = append(out.Moves, move)
		}
	}
	members := v.Members()
	for _, key := range v.Writers() {
		w, _ := v.Writer(key)
		out.Writers = append(out.Writers, api.Writer{Key: key.String(), Name: writerName(members, key), Quota: w.Quota, State: api.WriterListed})
	}
	for _, t := range liveTickets(v.Descriptor, s.now()) {
		out.Invites = append(out.Invites, api.PendingInvite{ID: t.ID(), Role: t.Role.String(), Expires: time.Unix(t.Expires, 0).UTC()})
	}
	for _, o := range s.offers.open(v.Descriptor) {
		out.Offers = append(out.Offers, api.Offer{PeerID: swarm.PeerID(o.Node), Name: o.Name, Zone: o.Zone, Capacity: o.Capacity, Seen: o.seen.UTC()})
	}
	return out, nil
}

// Shown returns reports as they count for a margin that is shown to people.
func (s *Service) Shown(d *swarm.Descriptor, reports health.Reports) health.Reports {
	return reports.Shown(d, s.epochs.lastRenewal(), time.Now())
}

func (s *Service) describeMembers(v survey) (members []api.Member) {
	seats, learning := v.Load()
	twice, accusations := map[sign.PublicKey]bool{}, v.Reports.Accusations(v.Descriptor)
	var audits map[sign.PublicKey]api.Audits
	if counts := s.audits.Load(); counts != nil {
		audits = (*counts)()
	}
	if host, ok := s.host.(interface{ Duplicates() []p2p.Duplicate }); ok {
		for _, duplicate := range host.Duplicates() {
			twice[duplicate.Node] = true
		}
	}
	for _, m := range v.Members() {
		a, up := v.Reports[m.Node]
		if !up {
			a.State, a.Capacity = "down", m.Capacity
		}
		faults := []string{}
		if stores(m) {
			for _, f := range v.Faults(m.Node) {
				faults = append(faults, f.String())
			}
		}
		_, writes := v.Writer(m.Writer)
		place, benched := v.Benched(m.Node)
		members = append(members, api.Member{
			PeerID: swarm.PeerID(m.Node), Name: m.Name, Zone: m.Zone, Role: m.Role.String(),
			WriterKey: m.Writer.String(), MayWrite: writes, Admin: m.Node == v.AdminNode(), Self: m.Node == s.self,
			Leaving: m.Leaving, Seats: seats[m.Node], Learning: learning[m.Node],
			Up: up, Level: v.levels[m.Node], Faults: faults, State: a.State, Epoch: a.Epoch, Capacity: a.Capacity, Used: a.Used, Stripes: a.Stripes, Missing: a.Missing,
			Audits: audits[m.Node], Accusers: namesOf(v.Descriptor, accusations[m.Node]), Forgotten: a.Forgotten, Duplicate: twice[m.Node],
			Benched: benched, Replaced: place.Replaced, Probation: int64(place.Wait),
			Addrs: append([]string{}, s.host.AddrsOf(m.Node)...),
		})
	}
	return members
}
