package avidsim

import "github.com/avidp2p/avidp2p/avid"

// The parties that hold no seat.
const (
	theWriter = -1 - iota
	aReader
	aLearner
)

// A peer is a seat as others see it. It may reply late, twice or never.
type peer interface {
	disperse(header, share []byte, ack func(avid.Receipt))
	spread(header []byte, acks []avid.Receipt, elements []byte, done func(avid.Receipt))
	status(from int, reply func(avid.Votes))
	ask(from int, ask avid.Ask, reply func(answer))
	gossip(from int, votes avid.Votes)
	// life counts restarts. It is negative while the seat is down.
	life() int
}

type answer struct {
	kind avid.Answer
	data []byte
}

func (w *world) lifeOf(party int) int {
	if party < 0 {
		return 0
	}
	return w.peers[party].life()
}

// timer runs only if the party has not restarted since.
func (w *world) timer(party, ticks int, run func()) {
	life := w.lifeOf(party)
	w.after(ticks, func() {
		if w.lifeOf(party) == life {
			run()
		}
	})
}

func (w *world) delay() int {
	switch {
	case w.Calm:
		return 1
	case w.stormy() && w.chance(w.Straggle):
		return 1 + w.rng.IntN(straggle)
	}
	return 1 + w.rng.IntN(latency)
}

func (w *world) send(from, to int, deliver func()) {
	copies := 1
	switch {
	case from == to || !w.stormy():
	case w.CutOff.Has(from) || w.CutOff.Has(to) || from == theWriter && w.Shunned.Has(to) || w.chance(w.Drop):
		copies = 0
	case w.chance(w.Repeat):
		copies = 2
	}
	for range copies {
		w.after(w.delay(), func() {
			if w.lifeOf(to) >= 0 {
				deliver()
			}
		})
	}
}

// call sends a request. Unless the caller restarts, it then hears exactly once:
// the reply, or the zero value if none came in time.
func call[R any](w *world, from, to int, serve func(p peer, reply func(R)), hear func(R)) {
	life, heard := w.lifeOf(from), false
	once := func(reply R) {
		if !heard && w.lifeOf(from) == life {
			heard = true
			hear(reply)
		}
	}
	w.send(from, to, func() {
		serve(w.peers[to], func(reply R) { w.send(to, from, func() { once(reply) }) })
	})
	w.after(timeout, func() {
		var silence R
		once(silence)
	})
}
