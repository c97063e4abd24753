package swarmsim

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// operator is an actor that gives commands to the swarm and its nodes.
type operator struct{ *actor }

// command runs one of the admin's commands, if its node is up.
func (a operator) command(kind, what string, run func(context.Context, *membership.Service) error) error {
	p := a.machines[adminMachine].running()
	if p == nil {
		return errDied
	}
	return a.request(p, kind, what, client{}, func(ctx context.Context) error { return run(ctx, p.members) })
}

func second[T any](_ T, err error) error { return err }

// join brings in a spare machine, or one that was removed and still has its disk.
func (a operator) join() {
	var m *machine
	a.locked(func() { m = a.anyMachine(func(m *machine) bool { return m.retired && !m.joining }) })
	role := pick(a.rand, []string{api.RoleStorage, api.RoleStorage, api.RoleStorage, api.RoleWriter})
	var invite api.Invite
	if m == nil || a.command("invite", m.name, func(ctx context.Context, s *membership.Service) (err error) {
		invite, err = s.Invite(ctx, api.InviteRequest{Role: role})
		return err
	}) != nil {
		return
	}
	joining := false
	a.alter(func() {
		if joining = m.retired && !m.joining; joining {
			m.invite, m.joining, m.retired = invite.Invite, true, false
			m.switched.Send()
		}
	})
	if !joining {
		return
	}
	for m.running() == nil && pause(a.storm, time.Second) {
	}
	a.alter(func() {
		if m.joining = false; m.process != nil {
			a.reached("work: join")
		}
	})
}

// removable leaves one gateway in the swarm, to read what the two have written, and
// a hostile writer, to unpin its junk.
func removable(m *machine) bool {
	return !m.retired && m.index != firstGateway && (m.index != hostileMachine || !m.world.hasHostileWriter())
}

func absent(m *machine) bool { return removable(m) && (m.off > 0 || m.hampered > 0) }

// remove asks for the removal of any member, or of one that is merely off or cut off.
func (a operator) remove() { a.removeNext(pick(a.rand, []func(*machine) bool{removable, absent})) }

// removeInHaste is an admin who gives up on a node when the swarm looks sick.
func (a operator) removeInHaste() {
	a.removeNext(func(m *machine) bool {
		return absent(m) && a.count(func(other *machine) bool { return other != m && other.loss != nil }) > 0
	})
}

// removeNext waits for a machine that matches, and asks for its removal without force.
func (a operator) removeNext(matches func(*machine) bool) {
	for m := (*machine)(nil); m == nil && pause(a.storm, time.Second); {
		if a.locked(func() { m = a.anyMachine(matches) }); m != nil {
			_ = a.removeMachine(m)
		}
	}
}

// removeMachine drains a node, or gives up the disk of one that does not answer. That
// spends a fault. The swarm must refuse if it has none to spare, but it cannot know of a
// liar or of hidden damage. With those about, the admin does not wait for that step.
func (a operator) removeMachine(m *machine) error {
	var mayEvict bool
	a.alter(func() {
		if mayEvict = a.affordsAnywhere(m) || a.count(func(m *machine) bool { return m.liar != nil || m.hidesDamage() }) == 0; mayEvict {
			m.removing++
		}
	})
	defer a.alter(func() {
		if _, member := a.epoch().Member(m.self); mayEvict {
			if m.removing--; !member {
				a.lose(m, false)
			}
		}
	})
	return a.command("remove", m.name, func(ctx context.Context, s *membership.Service) error {
		if !mayEvict {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, a.Timing.Probe/2)
			defer cancel()
		}
		removal, err := s.Remove(ctx, api.RemoveRequest{Peer: swarm.PeerID(m.self)})
		if err == nil && removal.Draining {
			a.reached("work: drain")
		} else if err == nil {
			a.reached("work: evict")
		}
		return err
	})
}

func (a operator) rotate() {
	_ = a.command("rotate", "the admin key", func(ctx context.Context, s *membership.Service) error { return second(s.RotateAdminKey(ctx)) })
}

func (a operator) upgrade() {
	var level int
	if a.locked(func() { level = a.epoch().Level() }); level == swarm.NewestLevel {
		return
	}
	_ = a.command("upgrade", "the swarm", func(ctx context.Context, s *membership.Service) error { return second(s.Upgrade(ctx)) })
}

// quota limits a writer for a while, or takes it off the list.
func (a operator) quota() {
	m := a.machines[a.rand.IntN(hostileMachine+1)]
	if a.chance(0.3) {
		a.ban(m)
	} else {
		_ = a.allow(m, int64(1+a.rand.IntN(8*maxObject)))
	}
	if a.chance(0.7) && pause(a.storm, a.upTo(a.Storm/3)) {
		_ = a.allow(m, 0)
	}
}

func (a operator) ban(m *machine) {
	_ = a.command("remove writer", m.name, func(ctx context.Context, s *membership.Service) error {
		return second(s.RemoveWriter(ctx, api.WriterRequest{Writer: m.writer.String()}))
	})
}

func (a operator) allow(m *machine, quota int64) error {
	return a.command("quota", m.name, func(ctx context.Context, s *membership.Service) error {
		return second(s.AddWriter(ctx, api.WriterRequest{Writer: m.writer.String(), Quota: quota}))
	})
}

// upkeep runs gc or scrub on some node.
func (a operator) upkeep() {
	p := a.anyProcess(func(*machine) bool { return true })
	if p == nil {
		return
	}
	if a.chance(0.5) {
		_ = a.request(p, "gc", "", client{}, func(ctx context.Context) error { return second(p.node.GC(ctx)) })
	} else {
		_ = a.scrub(p)
	}
}

func (a operator) scrub(p *process) error {
	return a.request(p, "scrub", "", client{}, func(ctx context.Context) error { return second(p.node.Scrub(ctx)) })
}

// tidyUp has the hostile writer unpin its junk, and gives the writers their rights back.
func (a operator) tidyUp() {
	a.finish(as(func(a operator) {
		a.discardDrafts()
		if a.hasHostileWriter() {
			a.unpinJunk()
		}
		for _, m := range a.machines[:hostileMachine+1] {
			var rights swarm.Writer
			if a.locked(func() { rights, _ = a.epoch().Writer(m.writer) }); !rights.Listed || rights.Quota > 0 {
				a.insist("an admin's command", func() error { return a.allow(m, 0) })
			}
		}
		if a.has("s3") {
			service(a).readAllKeys()
		}
	}))
}
