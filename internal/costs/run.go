package costs

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// CBOR spends more bytes on larger numbers. These are those of a swarm in use.
var route = wire.Route{Group: 31, View: 100}

const journalLength = 100_000

// run is one stripe's life in one group.
type run struct {
	Costs
	worst   bool
	group   avid.Group
	id      avid.Instance
	header  *kzgfree.Header
	request wire.Disperse
	seats   []*seat
	order   []int
}

func runStripe(code encoding.Code, length int, c Case) (Costs, error) {
	payload := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{}).Read(payload) // it never fails
	stripe, err := kzgfree.Commit(code, kzgfree.Data, payload)
	if err != nil {
		return Costs{}, err
	}
	defer stripe.Release()
	r, err := newRun(stripe.Header(), c)
	if err != nil {
		return Costs{}, err
	}
	if err := r.disperse(stripe); err != nil {
		return Costs{}, fmt.Errorf("dispersal: %w", err)
	}
	for _, s := range r.seats {
		stored := s.stored()
		r.Storage.addTimes(stored, 1)
		r.SeatOverhead = max(r.SeatOverhead, stored.Overhead)
	}
	if err := r.retrieve(payload); err != nil {
		return Costs{}, fmt.Errorf("retrieval: %w", err)
	}
	if err := r.rebuild(r.seats[0]); err != nil {
		return Costs{}, fmt.Errorf("recovery: %w", err)
	}
	return r.Costs, nil
}

func newRun(header *kzgfree.Header, c Case) (*run, error) {
	r := &run{worst: c == Worst, header: header}
	for i := range header.Seats() {
		seed := [ed25519.SeedSize]byte{byte(i)}
		s := &seat{run: r, index: i, key: ed25519.NewKeyFromSeed(seed[:])}
		s.machine = avid.NewSeat(avid.ThresholdsOf(header.Seats()), i, avid.State{})
		r.seats, r.order, r.group.Seats = append(r.seats, s), append(r.order, i), append(r.group.Seats, sign.Public(s.key))
	}
	grant, err := record.Sign(r.seats[0].key, r.group.Swarm, record.Grant{})
	r.id = avid.Instance{CID: header.CID(), Pin: record.PinOf(grant)}
	r.request = wire.Disperse{Route: route, Grant: grant.Bytes(), Header: header.Bytes()}
	return r, err
}

func (r *run) disperse(stripe *kzgfree.Stripe) error {
	h, writer, punctual := r.header, avid.NewWriter(r.group, r.id), len(r.seats)
	if r.worst {
		punctual = r.group.Thresholds().Quorum
	}
	for _, s := range r.seats {
		if h.ShareSize() > wire.InlineShareBytes { // the writer first asks whether the seat has it
			r.Dispersal.add(0, framed(r.request, 0)+framed(wire.Receipt{}, 0))
		}
		r.Dispersal.add(h.ShareSize(), framed(r.request, h.SentShareSize()))
		if s.index == punctual {
			writer.Close()
		}
		lines, err := h.VerifyShare(s.index, slices.Concat(stripe.Share(s.index)...))
		if err != nil {
			return err
		}
		s.store(lines)
		if err := writer.UponAck(s.index, r.receipt(s, avid.Ack)); err != nil {
			return err
		}
	}
	writer.Close()
	for _, s := range r.seats {
		acks, elements := writer.Spread(stripe, s.index)
		spread, err := r.group.VerifySpread(h, r.id.Pin, s.index, acks, elements)
		if err != nil {
			return err
		}
		perLateSeat := 3 - len(h.Axes()) // a column holds one of the two
		r.Dispersal.add(spread.Late().Len()*perLateSeat*h.ElementSize(), framed(wire.Spread{Disperse: r.request, Acks: acks}, len(elements)))
		s.apply(s.machine.UponSpread(spread))
	}
	for _, s := range r.seats[punctual:] {
		if err := r.recover(s, &r.Dispersal); err != nil {
			return err
		}
	}
	return r.finish(writer)
}

// finish collects every done, and lets the seats drop what they kept for late ones.
func (r *run) finish(writer *avid.Writer) error {
	for _, s := range r.seats {
		if !s.machine.Votes().Has(avid.VoteDone) {
			return fmt.Errorf("seat %d is not done", s.index)
		}
		if err := writer.UponDone(s.index, r.receipt(s, avid.Done)); err != nil {
			return err
		}
		for late := range s.state.Owed.Each() {
			votes := r.seats[late].machine.Votes()
			r.Dispersal.add(0, framed(wire.Status{Instances: []avid.Instance{r.id}}, 0)+framed(wire.StatusReply{Votes: []avid.Votes{votes}}, 0))
			s.apply(s.machine.UponVotes(late, votes))
		}
	}
	return nil
}

func (r *run) receipt(s *seat, claim avid.Claim) avid.Receipt {
	receipt := s.sign(claim)
	r.Dispersal.add(0, framed(wire.Receipt{Receipt: &receipt}, 0))
	return receipt
}

func (r *run) retrieve(payload []byte) error {
	search := avid.NewHeaderSearch(r.id.CID, r.order)
	if err := r.fetch(search, nil, &r.Retrieval); err != nil {
		return err
	}
	header, err := search.Result()
	if err != nil {
		return err
	}
	reader := avid.NewReader(header, avid.Range{Length: header.Length()}, r.order, avid.Seats{})
	if err := r.fetch(reader, nil, &r.Retrieval); err != nil {
		return err
	}
	got, err := reader.Result()
	defer got.Release()
	if err == nil && !bytes.Equal(got.B, payload) {
		return errors.New("the reader got other bytes")
	}
	return err
}

// rebuild wipes a seat. It hears of the stripe from every journal, confirms that
// with every peer, learns the header and the grant from one, and recovers its share.
func (r *run) rebuild(s *seat) error {
	s.lines = [2]*kzgfree.Line{}
	entry := len(codec.Marshal(wire.Entry{Group: route.Group, Sequence: journalLength, Ready: &r.id}))
	status := framed(wire.Status{Instances: []avid.Instance{r.id}}, 0) + framed(wire.StatusReply{Votes: []avid.Votes{s.machine.Votes()}}, 0)
	describe := framed(wire.Describe{Instance: r.id}, 0) + framed(wire.Description{Grant: r.request.Grant, Header: r.request.Header}, 0)
	r.Recovery.add(0, (len(r.seats)-1)*(entry+status)+describe)
	return r.recover(s, &r.Recovery)
}

func (r *run) recover(s *seat, cost *Bytes) error {
	recovery := avid.NewRecovery(avid.Holding{Header: r.header}, s.index, false, r.order)
	if err := r.fetch(recovery, s, cost); err != nil {
		return err
	}
	if lines, _ := recovery.Result(); len(lines) != len(r.header.Axes()) {
		return fmt.Errorf("seat %d did not get its share", s.index)
	}
	return nil
}

// fetch drives one attempt. What a seat asks of itself costs nothing.
func (r *run) fetch(f avid.Fetcher, self *seat, cost *Bytes) error {
	for asks := r.nextAsks(f); len(asks) > 0; asks = r.nextAsks(f) {
		for _, ask := range asks {
			answer, elements := avid.Have, elementBytes(r.header, ask)
			data, err := ask.Reply(nil, r.header, r.seats[ask.Seat])
			if errors.Is(err, avid.ErrLacks) {
				answer, elements = avid.Lacks, 0
			} else if err != nil {
				return err
			}
			if r.seats[ask.Seat] != self {
				cost.add(elements, framed(wire.Fetch{CID: r.id.CID, Ask: ask}, 0)+framed(wire.FetchReply{Answer: answer}, len(data)))
			}
			if err := f.UponAnswer(ask, answer, data); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *run) nextAsks(f avid.Fetcher) []avid.Ask {
	asks := f.Next()
	for sent := 0; r.worst && sent < len(asks); {
		sent = len(asks)
		f.UponDelay()
		asks = append(asks, f.Next()...)
	}
	return asks
}

func elementBytes(h *kzgfree.Header, ask avid.Ask) int {
	switch ask.Part {
	case avid.HeaderPart:
		return 0
	case avid.RunPart:
		return (ask.To - ask.From) * h.ElementSize()
	case avid.HelpPart:
		return h.HelpSize()
	}
	return h.ElementSize()
}
