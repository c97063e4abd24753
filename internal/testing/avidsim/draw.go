package avidsim

import (
	"math/rand/v2"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Clay needs a long payload, and a longer one than this would slow the runs down.
const maxClayBytes = 70 << 10

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d dice) some(seats []int, count int) (set avid.Seats) {
	for _, i := range d.Perm(len(seats))[:count] {
		set.Add(seats[i])
	}
	return set
}

// draw returns the seed's scenario for a class on n seats.
func draw(seed uint64, class encoding.Class, n int) scenario {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	s := scenario{Seed: seed, Hostile: map[int]mischief{}}
	s.Code, s.Length = d.stripe(class, n)
	s.weather = weather{
		NoGossip: d.oneIn(6), HealAt: 1 + d.IntN(15*retryEvery),
		Drop: pick(d, 0, 5, 20, 40), Repeat: pick(d, 0, 10), Straggle: pick(d, 0, 5, 20), Restart: pick(d, 0, 1, 5),
	}
	s.ReadsAt = []int{d.IntN(s.HealAt)}

	// Thresholds fail at their edges, which chance alone seldom finds. So in some
	// runs t seats side with the writer, which reaches as few others as it can.
	t, seats, tight := encoding.Faults(n), d.Perm(n), d.oneIn(3)
	faulty := pick(d, t, t, d.IntN(t+1))
	if tight {
		faulty = t
	}
	honest := seats[faulty:]
	for _, seat := range seats[:faulty] {
		if !tight && d.oneIn(2) {
			s.Losses = append(s.Losses, loss{seat, d.IntN(2 * s.HealAt), !d.oneIn(3), pick(d, kzgfree.Row, kzgfree.Column)})
		} else {
			s.Hostile[seat] = d.mischief(honest, s.HealAt, tight)
		}
	}
	if tight && d.oneIn(3) { // they all vote to the same t seats, one too few to convince the rest
		snubs := d.some(honest, len(honest)-t)
		for seat, drawn := range s.Hostile {
			s.Hostile[seat] = mischief{conduct: drawn.conduct, Snubs: snubs}
		}
	}
	if layout := must(s.Code.Layout(s.Length)); layout.Regenerates() && t > 1 && !tight && d.oneIn(4) {
		return d.badHelper(s, layout, seats)
	}
	late := d.some(honest, pick(d, 0, t, d.IntN(t+1)))
	if tight {
		late = d.some(honest, t)
	}
	switch {
	case d.oneIn(2):
		s.writerPlan = d.hostileWriter(must(s.Code.Layout(s.Length)), honest, late)
	case d.oneIn(3):
		s.CutOff = late
	default:
		s.Shunned = late
	}
	return s
}

// badHelper wipes a seat once the stripe is stored, and spoils a helper that its
// repair cannot do without.
func (d dice) badHelper(s scenario, layout encoding.Layout, seats []int) scenario {
	lost := seats[0]
	s.Losses, s.Hostile = []loss{{Seat: lost, At: s.HealAt + 2*timeout, Wipe: true}}, map[int]mischief{}
	if i := slices.IndexFunc(seats, func(helper int) bool { return layout.MustHelp(helper, lost) }); i >= 0 {
		s.Hostile[seats[i]] = mischief{conduct: pick(d, silent, lying, lying)}
	}
	return s
}

func (d dice) stripe(class encoding.Class, n int) (encoding.Code, int) {
	if class != encoding.Regenerating {
		return must(encoding.Choose(class, n, 0)), pick(d, 0, 1, d.IntN(100), d.IntN(3000), d.IntN(3000), d.IntN(3000))
	}
	for {
		code, err := encoding.NewCode(class, n, d.IntN(n))
		if err != nil {
			continue
		}
		if d.oneIn(10) {
			return code, d.IntN(300)
		}
		// Clay takes the lengths in a window of about 6%, so these steps cannot miss it.
		for length := 100 + d.IntN(100); length < maxClayBytes; length += length / 20 {
			if must(code.Layout(length)).Regenerates() {
				return code, length
			}
		}
	}
}

func (d dice) mischief(honest []int, healAt int, tight bool) mischief {
	m := mischief{conduct: pick(d, silent, silent, forgetful, denying, slandering, lying, lying, erratic)}
	if tight {
		m.conduct = pick(d, forgetful, denying, lying)
	}
	if d.oneIn(2) {
		m.Snubs = d.some(honest, d.IntN(len(honest)+1))
	}
	if d.oneIn(3) {
		m.QuitsAt = 1 + d.IntN(healAt)
	}
	return m
}

func (d dice) hostileWriter(layout encoding.Layout, honest []int, late avid.Seats) writerPlan {
	n := layout.Seats()
	w := writerPlan{Hostile: true, NoShare: late, Garble: pick(d, 0, 0, 10), Messages: pick(d, d.IntN(3*n), 8*n, 8*n)}
	if d.oneIn(8) {
		w.NoShare = d.some(honest, d.IntN(len(honest)+1))
	}
	w.NoSpread = pick(d, avid.Seats{}, late, late.With(d.some(honest, 1)), d.some(honest, d.IntN(len(honest)+1)))
	if !d.oneIn(3) {
		w.Flaw, w.Victim = pick(d, forge.Flaws(layout)...), pick(d, append(list(late), d.IntN(n))...)
	}
	return w
}
