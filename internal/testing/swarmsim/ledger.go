package swarmsim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// moment orders events, also those at one instant of simulated time. 0 is never.
type moment int64

// ledger is what honest writers have done, and what the swarm has promised them.
// The world's lock guards it.
type ledger struct {
	last     moment
	pins     []*pin
	byID     map[avid.PinID]*pin
	promises []*promise
	removals []*removal
	// moves holds the pins that a conversion has begun to remove.
	moves []move
	// drafts holds when each was last written to.
	drafts map[draftOn]time.Time
	// forfeited is a writer that may lose any pin that is not retained.
	forfeited sign.PublicKey
	// writing holds when each write began that is under way.
	writing map[moment]bool
}

func (l *ledger) now() moment {
	l.last++
	return l.last
}

// pin is one upload of an honest gateway.
type pin struct {
	id          avid.PinID
	gateway     *machine
	retainUntil time.Time
	// tried holds every stripe that may have been sent under it, and stored those
	// that were acknowledged.
	tried  []kzgfree.CID
	stored []storedStripe
	// subject is known once the pin's seal may have been sent.
	subject subject
	sealed  bool
	// sealedIn is the generation that acknowledged its seal, or a later one.
	sealedIn swarm.GenerationID
	// Its Seal ran between these times.
	sealBegan, sealEnded time.Time
	// gone is when an unpin of it was acknowledged.
	gone moment
	// orphaned is set if its gateway has no note of it any more.
	orphaned bool
	// draft is the one that keeps it, if any.
	draft draftOn
	// It is under way until life ends, or it is aborted or sealed.
	life    context.Context
	aborted bool
	// twinned is set if a clone of its gateway has used its number too.
	twinned bool
	// original is the pin that a put made, if this one is a conversion's copy.
	original *pin
	// needless is when its Seal began, if the original and all other copies were gone by then.
	needless moment
}

func (p *pin) first() *pin { return cmp.Or(p.original, p) }

// move says that a conversion counts on one subject to stand for another.
type move struct {
	from, to subject
	at       moment
}

// noteCopy is for a pin whose Seal is about to begin.
func (l *ledger) noteCopy(made, original *pin) {
	made.original = original
	if !slices.ContainsFunc(l.pins, func(p *pin) bool { return p != made && p.first() == original && p.gone == 0 }) {
		made.needless = l.now()
	}
	for _, rival := range l.pins { // neither can tell who has removed the original
		if rival != made && rival.original == original {
			rival.needless = 0
		}
	}
}

// noteMove lets the other pins of the same original stand for one that a conversion removes.
func (l *ledger) noteMove(old *pin) {
	for _, p := range l.pins {
		if p.first() == old.first() && p.subject != old.subject {
			l.moves = append(l.moves, move{old.subject, p.subject, l.now()})
		}
	}
}

// heirs returns a subject, and all that stand for it.
func (l *ledger) heirs(s subject) []subject {
	all := []subject{s}
	for i := 0; i < len(all); i++ {
		for _, m := range l.moves {
			if m.from == all[i] && !slices.Contains(all, m.to) {
				all = append(all, m.to)
			}
		}
	}
	return all
}

// movedSince reports whether a conversion has set about removing a promised pin after some moment.
func (l *ledger) movedSince(p *promise, since moment) bool {
	heirs := l.heirs(p.pin.subject)
	return slices.ContainsFunc(l.moves, func(m move) bool { return m.at > since && slices.Contains(heirs, m.from) })
}

// readable reports whether a promise must be kept under its own CID.
func (l *ledger) readable(p *promise) bool {
	return p.retained() || l.binding(p) && !l.movedSince(p, 0)
}

type storedStripe struct {
	cid   kzgfree.CID
	group swarm.GroupID
	at    time.Time
	epoch uint64 // the swarm's latest, at that time
}

// subject is what a promise is about. For a user, any pin of the same bytes and
// name will do. A service needs the very pin that it made.
type subject struct {
	writer sign.PublicKey
	space  string
	root   kzgfree.CID
	name   string
	pin    avid.PinID
}

func subjectOf(writer sign.PublicKey, id avid.PinID, label stripe.Label) subject {
	s := subject{writer: writer, space: label.Space, root: label.Root, name: label.Name}
	if label.Space != "" {
		s.pin = id
	}
	return s
}

// promise is an acknowledged put.
type promise struct {
	pin     *pin
	began   moment
	content *content // nil for a service's pin
}

// removal is an unpin that the owner of a pin asked for.
type removal struct {
	subject subject
	// ended is 0 while it is under way.
	ended moment
	// refused is set if the owner was told that it did nothing.
	refused bool
	// pruned is the pin, if a prune chose it.
	pruned *pin
}

// retained reports whether nobody at all may remove the promised pin yet.
func (p *promise) retained() bool { return time.Now().Before(p.pin.retainUntil) }

// binding reports whether the swarm must still keep a promise. Only its owner can
// release it, by an unpin that was not refused and that ended after the put began.
func (l *ledger) binding(p *promise) bool {
	heirs := l.heirs(p.pin.subject)
	return p.retained() || p.pin.subject.writer != l.forfeited && !slices.ContainsFunc(l.removals, func(r *removal) bool {
		return slices.Contains(heirs, r.subject) && !r.refused && (r.ended == 0 || r.ended > p.began)
	})
}

func (l *ledger) bindingPromises() []*promise {
	return slices.DeleteFunc(slices.Clone(l.promises), func(p *promise) bool { return !l.binding(p) })
}

// orphan notes that a gateway has lost the notes of its open uploads, or its place
// in the swarm. Only a search of the seats can find those uploads.
func (l *ledger) orphan(gateway *machine) {
	for _, p := range l.pins {
		p.orphaned = p.orphaned || p.gateway == gateway && !p.sealed
	}
}

func (l *ledger) writingSince(before moment) bool {
	for began := range l.writing {
		if began < before {
			return true
		}
	}
	return false
}
