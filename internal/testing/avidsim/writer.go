package avidsim

import (
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// writer holds what honest and hostile writers share: at most one disperse and one
// spread are under way to each seat.
type writer struct {
	*world
	dispersing, spreading avid.Seats
}

func (w *world) startWriter() {
	var advance func()
	if w.writerPlan.Hostile {
		advance = (&hostileWriter{writer: writer{world: w}, acks: make([]*avid.Receipt, len(w.peers))}).advance
	} else {
		stripe := must(kzgfree.Commit(w.Code, kzgfree.Data, w.payload))
		advance = (&honestWriter{writer: writer{world: w}, stripe: stripe, machine: avid.NewWriter(w.group, w.id)}).advance
	}
	var retry func()
	retry = func() {
		advance()
		w.after(retryEvery, retry)
	}
	retry()
}

func (w *writer) send(busy *avid.Seats, to int, serve func(peer, func(avid.Receipt)), hear func(avid.Receipt)) {
	busy.Add(to)
	call(w.world, theWriter, to, serve, func(receipt avid.Receipt) {
		if busy.Remove(to); receipt != (avid.Receipt{}) {
			hear(receipt)
		}
	})
}

func (w *writer) disperse(to int, header, share []byte, hear func(avid.Receipt)) {
	w.send(&w.dispersing, to, func(p peer, ack func(avid.Receipt)) { p.disperse(header, share, ack) }, hear)
}

func (w *writer) spread(to int, header []byte, acks []avid.Receipt, elements []byte, hear func(avid.Receipt)) {
	w.send(&w.spreading, to, func(p peer, done func(avid.Receipt)) { p.spread(header, acks, elements, done) }, hear)
}

type honestWriter struct {
	writer
	stripe  *kzgfree.Stripe
	machine *avid.Writer
	closing bool
}

// advance sends nothing once the stripe is stored: the seats are then on their own.
func (w *honestWriter) advance() {
	if w.stored {
		return
	}
	header := w.stripe.Header().Bytes()
	for to := range w.machine.Unacked().Without(w.dispersing).Each() {
		w.disperse(to, header, slices.Concat(w.stripe.Share(to)...), func(ack avid.Receipt) {
			if w.check(to, w.machine.UponAck(to, ack)); w.machine.CanClose() && !w.closing {
				w.closing = true
				w.after(w.delay(), w.close)
			}
		})
	}
	if !w.machine.Closed() {
		return
	}
	for to := range w.machine.Undone().Without(w.spreading).Each() {
		acks, elements := w.machine.Spread(w.stripe, to)
		w.spread(to, header, acks, elements, func(done avid.Receipt) {
			if w.check(to, w.machine.UponDone(to, done)); w.machine.Stored() && !w.stored {
				w.say(theWriter, "has k done, reports the stripe stored, and leaves")
				w.stored = true
			}
		})
	}
}

func (w *honestWriter) close() {
	w.machine.Close()
	w.say(theWriter, "spreads S, which leaves out seats %v", list(w.machine.Unacked()))
	w.advance()
}

func (w *honestWriter) check(seat int, lie error) {
	if lie == nil {
		w.progress() // the writer asks no seat for a receipt that it has
	}
	w.reach(receiptRefused, lie != nil)
	w.require(lie == nil || w.isHostile(seat), termination, "the writer refuses honest seat %d's receipt: %v", seat, lie)
}

type hostileWriter struct {
	writer
	acks     []*avid.Receipt // by seat
	answered avid.Seats      // spreads
	sent     int
	sets     []avid.Seats // the late seats of each S so far
}

func (w *hostileWriter) advance() {
	for _, to := range w.order() {
		if w.acks[to] == nil && !w.writerPlan.NoShare.Has(to) && !w.dispersing.Has(to) && w.goesOn() {
			w.disperse(to, w.truth.Header, w.garble(w.truth.Share(to)), func(ack avid.Receipt) {
				if ack.Seat == to && w.group.Verify(ack, avid.Ack, w.id) {
					w.acks[to] = &ack
				}
			})
		}
	}
	for _, to := range w.order() {
		if w.writerPlan.NoSpread.With(w.spreading).With(w.answered).Has(to) {
			continue
		}
		if acks, late := w.chooseS(); acks != nil && w.goesOn() {
			w.noteS(late)
			if w.chance(w.writerPlan.Garble) {
				acks = acks[1:]
			}
			elements := w.garble(w.truth.Spread(to, list(late)))
			w.spread(to, w.truth.Header, acks, elements, func(avid.Receipt) { w.answered.Add(to) })
		}
	}
}

func (w *hostileWriter) goesOn() bool {
	w.sent++
	return w.sent <= w.writerPlan.Messages
}

func (w *hostileWriter) garble(data []byte) []byte {
	if len(data) > 0 && w.chance(w.writerPlan.Garble) {
		data[w.rng.IntN(len(data))] ^= 1
	}
	return data
}

// chooseS returns another valid S each time, if there are acks to spare.
func (w *hostileWriter) chooseS() (acks []avid.Receipt, late avid.Seats) {
	thresholds := w.group.Thresholds()
	late = thresholds.All()
	for _, seat := range w.order() {
		if w.acks[seat] != nil && (late.Len() > thresholds.Faults || w.chance(50)) {
			late.Remove(seat)
		}
	}
	if late.Len() > thresholds.Faults {
		return nil, late
	}
	for seat := range thresholds.All().Without(late).Each() {
		acks = append(acks, *w.acks[seat])
	}
	return acks, late
}

func (w *hostileWriter) noteS(late avid.Seats) {
	if !slices.Contains(w.sets, late) {
		w.say(theWriter, "spreads an S that leaves out seats %v", list(late))
		w.sets = append(w.sets, late)
		w.reach(differentSets, len(w.sets) > 1)
	}
}
