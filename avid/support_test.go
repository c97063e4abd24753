package avid

import (
	"crypto/ed25519"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func seatsOf(indices ...int) (s Seats) {
	for _, i := range indices {
		s.Add(i)
	}
	return s
}

// fixture is a stripe on seven seats: t is 2 and k is 5.
type fixture struct {
	Group
	keys    []ed25519.PrivateKey
	id      Instance
	payload []byte
	stripe  *kzgfree.Stripe
	header  *kzgfree.Header
	shelves []*shelf
}

var (
	inOrder = []int{0, 1, 2, 3, 4, 5, 6}
	classes = []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}
)

func newFixture(class encoding.Class) *fixture {
	f := &fixture{Group: Group{Swarm: sign.SwarmID{1}}, payload: make([]byte, 4090)} // enough for Clay
	_, _ = rand.NewChaCha8([32]byte{}).Read(f.payload)
	f.stripe = must(kzgfree.Commit(must(encoding.Choose(class, len(inOrder), 0)), kzgfree.Data, f.payload))
	f.header = f.stripe.Header()
	f.id = Instance{CID: f.header.CID(), Pin: PinID{2}}
	for _, i := range inOrder {
		seed := [ed25519.SeedSize]byte{byte(i)}
		f.keys = append(f.keys, ed25519.NewKeyFromSeed(seed[:]))
		f.Seats = append(f.Seats, sign.Public(f.keys[i]))
		f.shelves = append(f.shelves, &shelf{seat: i, header: f.header, lines: must(f.header.VerifyShare(i, slices.Concat(f.stripe.Share(i)...)))})
	}
	return f
}

func (f *fixture) receipt(seat int, claim Claim) Receipt {
	return f.Sign(f.keys[seat], seat, claim, f.id)
}

func (f *fixture) whole() Holding {
	return Holding{Header: f.header, Row: true, Column: f.header.HasColumns()}
}

// writerWithout returns a writer whose S leaves out the late seats.
func (f *fixture) writerWithout(late Seats) *Writer {
	w := NewWriter(f.Group, f.id)
	for seat := range f.Thresholds().All().Without(late).Each() {
		must(0, w.UponAck(seat, f.receipt(seat, Ack)))
	}
	w.Close()
	return w
}

func (f *fixture) spread(to int, late Seats) *Spread {
	acks, elements := f.writerWithout(late).Spread(f.stripe, to)
	return must(f.VerifySpread(f.header, f.id.Pin, to, acks, elements))
}

type shelf struct {
	seat   int
	header *kzgfree.Header
	lines  []*kzgfree.Line
	kept   *Spread
}

func (s *shelf) Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error {
	for _, line := range s.lines {
		if line.Axis() == axis {
			return use(must(s.header.OpenLine(axis, s.seat, line.Data(), line.Digest())))
		}
	}
	return ErrLacks
}

func (s *shelf) Kept(late int) ([]byte, error) {
	if s.kept == nil || !s.kept.Late().Has(late) {
		return nil, ErrLacks
	}
	return s.kept.Elements(late), nil
}

func (s *shelf) Fraud() ([]byte, error) { return nil, ErrLacks }

func (f *fixture) answer(ask Ask) (Answer, []byte) {
	data, err := ask.Reply(nil, f.header, f.shelves[ask.Seat])
	if errors.Is(err, ErrLacks) {
		return Lacks, nil
	}
	return Have, must(data, err)
}

// conduct names the seats that do not answer truthfully.
type conduct struct{ frozen, lying, denying Seats }

// drive runs one attempt. It returns how many good answers came, by part, and who was caught.
func (f *fixture) drive(machine Fetcher, c conduct) (got map[Part]int, caught Seats) {
	got = map[Part]int{}
	var queue, stuck []Ask
	for delayed := false; ; {
		if queue = append(queue, machine.Next()...); machine.Finished() {
			return got, caught
		}
		switch {
		case len(queue) == 0 && !delayed:
			machine.UponDelay()
			delayed = true
			continue
		case len(queue) == 0:
			must(0, machine.UponAnswer(stuck[0], Silence, nil))
			stuck = stuck[1:]
			continue
		}
		ask := queue[0]
		queue, delayed = queue[1:], false
		answer, data := f.answer(ask)
		switch {
		case c.frozen.Has(ask.Seat):
			stuck = append(stuck, ask)
			continue
		case c.denying.Has(ask.Seat):
			answer, data = Unknown, nil
		case c.lying.Has(ask.Seat) && answer == Have:
			data[0] ^= 1
		}
		if machine.UponAnswer(ask, answer, data) != nil {
			caught.Add(ask.Seat)
		} else if answer == Have {
			got[ask.Part]++
		}
	}
}
