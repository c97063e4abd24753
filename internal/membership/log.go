package membership

import (
	"log/slog"
	"slices"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// logChanges logs what an epoch changed. After missed epochs, it logs their sum.
func (e *epochs) logChanges(prev, next *swarm.Descriptor) {
	log := e.log.With("epoch", next.Epoch())
	log.Debug("new epoch")
	if prev == nil {
		if isMember(next, e.self) {
			log.Info("this node is a member of the swarm", "node", next.Name(e.self))
		}
		return
	}
	logMembers(log, prev, next, e.self)
	logWriters(log, prev, next)
	logGenerations(log, prev, next)
	moved := 0
	for g := range next.GroupIDs() {
		if len(prev.Group(g).Seats) > 0 && !slices.Equal(prev.Group(g).Seats, next.Group(g).Seats) {
			moved++
		}
	}
	if prev.Forming() && !next.Forming() {
		log.Info("the swarm has formed", "seats", next.Seats())
	} else if moved > 0 {
		log.Info("seats have changed hands", "groups", moved)
	}
	if next.Admin() != prev.Admin() {
		log.Info("the admin key was rotated", "key", next.Admin().String())
	}
	if next.AdminNode() != prev.AdminNode() {
		log.Info("the admin has moved", "node", next.Name(next.AdminNode()))
	}
	if next.Level() != prev.Level() {
		log.Info("the swarm was upgraded", "format_level", next.Level())
	}
}

func logGenerations(log *slog.Logger, prev, next *swarm.Descriptor) {
	for _, gen := range next.Generations() {
		if prev.Generation(gen.ID) != gen {
			log.Info("a generation has reached a new stage", "generation", gen.ID.Number(), "seats", gen.Seats, "stage", gen.Stage.String())
		}
	}
	for _, gen := range prev.Generations() {
		if next.Generation(gen.ID).Seats == 0 {
			log.Info("an empty generation was retired", "generation", gen.ID.Number(), "seats", gen.Seats)
		}
	}
}

func logMembers(log *slog.Logger, prev, next *swarm.Descriptor, self sign.PublicKey) {
	say := func(what string, m swarm.Member) {
		log.Info(what, "node", m.Name, "role", m.Role.String(), "peer", swarm.PeerID(m.Node))
	}
	for _, is := range next.Members() {
		switch was, known := prev.Member(is.Node); {
		case !known:
			say("a node has joined", is)
		case is.Role != was.Role:
			say("a node has a new role", is)
		case is.Leaving && !was.Leaving && is.Node == self:
			say("this node is handing over its seats; keep it on until it has been removed", is)
		case is.Leaving && !was.Leaving:
			say("a node is being drained", is)
		case was.Leaving && !is.Leaving:
			say("a node is no longer being drained", is)
		case is.Name != was.Name || is.Zone != was.Zone:
			log.Info("a node has a new name or zone", "node", is.Name, "zone", is.Zone, "was", was.Name)
		}
	}
	for _, was := range prev.Members() {
		switch {
		case isMember(next, was.Node):
		case was.Node == self:
			log.Warn("this node has been removed from the swarm, and is safe to switch off")
		default:
			say("a node was removed", was)
		}
	}
}

func logWriters(log *slog.Logger, prev, next *swarm.Descriptor) {
	members := slices.Concat(next.Members(), prev.Members())
	say := func(what string, key sign.PublicKey, w swarm.Writer) {
		log.Info(what, "writer", key.String(), "node", writerName(members, key), "quota", w.Quota)
	}
	for _, key := range next.Writers() {
		is, _ := next.Writer(key)
		if was, _ := prev.Writer(key); !was.Listed {
			say("a writer was added", key, is)
		} else if is != was {
			say("a writer has a new quota", key, is)
		}
	}
	for _, key := range prev.Writers() {
		if is, _ := next.Writer(key); !is.Listed {
			was, _ := prev.Writer(key)
			say("a writer was removed", key, was)
		}
	}
	if open := next.Open(); open != prev.Open() {
		log.Info("open writing has changed", "enabled", open.Cap > 0, "quota", open.Quota, "cap", open.Cap)
	}
}
