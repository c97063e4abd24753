package avidsim

import (
	"bytes"
	"errors"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func (w *world) request(from int, ask avid.Ask, hear func(answer)) {
	call(w, from, ask.Seat, func(p peer, reply func(answer)) { p.ask(from, ask, reply) }, func(a answer) {
		w.require(len(a.data) <= ask.Limit(w.header) || w.isHostile(ask.Seat), availability,
			"seat %d answers %+v with %d bytes, over its limit", ask.Seat, ask, len(a.data))
		w.sayAnswer(from, ask, a.kind)
		hear(a)
	})
}

// fetch runs one attempt of a Fetcher. It ends with the asks that were answered
// well, and the seats that sent false Clay help.
func (w *world) fetch(party int, f avid.Fetcher, end func(used []avid.Ask, falseHelp avid.Seats)) {
	var used []avid.Ask
	var falseHelp avid.Seats
	var advance func()
	over, answers := false, 0
	hear := func(ask avid.Ask, a answer) {
		if over {
			return
		}
		answers++
		if lie := f.UponAnswer(ask, a.kind, a.data); lie != nil {
			w.say(party, "catches seat %d lying: %v", ask.Seat, lie)
			w.reach(lieCaught, true)
			w.require(w.isHostile(ask.Seat), availability, "honest seat %d is taken for a liar: %v", ask.Seat, lie)
			if ask.Part == avid.HelpPart {
				falseHelp.Add(ask.Seat)
			}
		} else if a.kind == avid.Have {
			used = append(used, ask)
		}
		advance()
	}
	advance = func() {
		for _, ask := range f.Next() {
			w.request(party, ask, func(a answer) { hear(ask, a) })
		}
		if over = f.Finished(); over {
			end(used, falseHelp)
			return
		}
		before := answers
		w.timer(party, hedgeAfter, func() {
			if !over && answers == before {
				w.reach(hedged, true)
				f.UponDelay()
				advance()
			}
		})
	}
	advance()
}

// read retrieves the stripe from scratch, and then a part of it.
func (w *world) read(mustEnd bool) {
	w.reads++
	stored := w.stored
	judge := func(part avid.Range, got []byte, err error) {
		w.reads--
		w.progress()
		w.sayRead(part, err)
		w.checkRead(part, got, err, stored, mustEnd)
	}
	retrieve := func(header *kzgfree.Header, part avid.Range, then func()) {
		reader := avid.NewReader(header, part, w.order(), avid.Seats{})
		w.fetch(aReader, reader, func(used []avid.Ask, _ avid.Seats) {
			out, err := reader.Result()
			defer out.Release()
			w.reach(readElements, err == nil && len(used) < header.Needed())
			if judge(part, out.Bytes(), err); err == nil {
				then()
			}
		})
	}
	search := avid.NewHeaderSearch(w.id.CID, w.order())
	w.fetch(aReader, search, func([]avid.Ask, avid.Seats) {
		header, err := search.Result()
		if err != nil {
			judge(avid.Range{}, nil, err)
			return
		}
		retrieve(header, avid.Range{Length: header.Length()}, func() {
			if header.Length() > 0 && !w.Calm {
				offset := w.rng.IntN(header.Length())
				w.reads++
				retrieve(header, avid.Range{Offset: offset, Length: 1 + w.rng.IntN(header.Length()-offset), Checked: w.chance(80)}, func() {})
			}
		})
	})
}

func (w *world) checkRead(part avid.Range, got []byte, err error, stored, mustEnd bool) {
	switch valid := w.writerPlan.Flaw == ""; {
	case err == nil:
		w.reach(readPayload, true)
		w.require(valid && bytes.Equal(got, w.payload[part.Offset:][:part.Length]), correctness, "a reader got other bytes for %+v", part)
	case errors.Is(err, avid.ErrInvalid):
		w.reach(readInvalid, true)
		w.require(!valid, correctness, "a reader found a valid stripe invalid")
	case errors.Is(err, avid.ErrNotFound):
		w.reach(readNotFound, true)
		w.require(!stored && !mustEnd, availability, "a reader was told that a stored stripe does not exist")
	default:
		w.require(errors.Is(err, avid.ErrUnavailable) && !mustEnd, availability, "a reader failed: %v", err)
	}
}

// learn fills a new node that is to take over a seat, whether or not its holder helps.
func (w *world) learn(seat int) {
	w.reads++
	recovery := avid.NewRecovery(avid.Holding{Header: w.header}, seat, true, w.order())
	w.fetch(aLearner, recovery, func(used []avid.Ask, _ avid.Seats) {
		w.reads--
		w.reach(shareCopied, uses(used, avid.SharePart))
		lines, fraud := recovery.Result()
		disk := newDisk(seat)
		disk.header = w.header
		disk.putLines(lines)
		w.require(fraud != nil && w.writerPlan.Flaw != "" || w.holdsTrueShare(disk), availability, "a learner did not get seat %d's share", seat)
	})
}

// finalReads demands, of a healed group in which all have ended, that the first
// attempt of every reader and learner succeeds.
func (w *world) finalReads() {
	w.progress()
	w.read(true)
	if !w.Calm {
		w.read(true)
		w.learn(w.rng.IntN(len(w.peers)))
	}
	w.runUntil(func() bool { return w.reads == 0 })
	w.require(w.reads == 0, availability, "a read never ends")
}
