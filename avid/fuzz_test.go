package avid

import (
	"bytes"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/internal/codec"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// fixtures returns one for each class, in which every seat keeps elements for seat 6.
func fixtures() (all []*fixture) {
	for _, class := range classes {
		f := newFixture(class)
		for seat, shelf := range f.shelves {
			shelf.kept = f.spread(seat, seatsOf(6))
		}
		all = append(all, f)
	}
	return all
}

func FuzzVerifySpread(fuzz *testing.F) {
	all := fixtures()
	for i, f := range all {
		acks, elements := f.writerWithout(seatsOf(1, 6)).Spread(f.stripe, 3)
		fuzz.Add(uint8(i), codec.Marshal(acks), elements)
	}
	fuzz.Fuzz(func(t *testing.T, which uint8, rawAcks, elements []byte) {
		f := all[int(which)%len(all)]
		acks, _ := codec.Unmarshal[[]Receipt](rawAcks, 1<<10)
		spread, err := f.VerifySpread(f.header, f.id.Pin, 3, acks, elements)
		if err != nil {
			return
		}
		if wantAcks, want := f.writerWithout(spread.Late()).Spread(f.stripe, 3); !slices.Equal(acks, wantAcks) || !bytes.Equal(elements, want) {
			t.Fatal("took a spread that no honest writer sends")
		}
	})
}

func FuzzReply(fuzz *testing.F) {
	all := fixtures()
	for i := range all {
		for part := range FraudPart + 2 {
			fuzz.Add(uint8(i), 2, uint8(part), 6, 1, 3)
			fuzz.Add(uint8(i), 2, uint8(part), -1, 3, 1)
		}
	}
	fuzz.Fuzz(func(t *testing.T, which uint8, seat int, part uint8, target, from, to int) {
		f := all[int(which)%len(all)]
		ask := Ask{Seat: seat, Part: Part(part), For: target, From: from, To: to}
		data, err := ask.Reply(nil, f.header, f.shelves[min(max(seat, 0), len(f.shelves)-1)])
		if limit := ask.Limit(f.header); err == nil && (len(data) > limit || len(data) < limit && ask.Part != HeaderPart) {
			t.Fatalf("%+v gives %d bytes, with a limit of %d", ask, len(data), limit)
		}
	})
}

// FuzzAnswers lets seats 0 and 1 say anything. No result may change.
func FuzzAnswers(fuzz *testing.F) {
	all := fixtures()
	for i, f := range all {
		for answer := range Invalid + 2 {
			_, data := f.answer(Ask{Part: RunPart, To: f.header.Needed()})
			fuzz.Add(uint8(i), uint8(answer), data)
		}
	}
	fuzz.Fuzz(func(t *testing.T, which, answer uint8, data []byte) {
		f := all[int(which)%len(all)]
		search := NewHeaderSearch(f.id.CID, inOrder)
		reader := NewReader(f.header, Range{Length: len(f.payload)}, inOrder, Seats{})
		recovery := NewRecovery(Holding{Header: f.header}, 6, false, inOrder)
		for _, machine := range []Fetcher{search, reader, recovery} {
			for queue := machine.Next(); !machine.Finished(); queue = append(queue[1:], machine.Next()...) {
				if ask := queue[0]; ask.Seat > 1 {
					answer, data := f.answer(ask)
					must(0, machine.UponAnswer(ask, answer, data))
				} else if ask.Part == FraudPart {
					_ = machine.UponAnswer(ask, Have, data)
				} else {
					_ = machine.UponAnswer(ask, Answer(answer), data)
				}
			}
		}
		lines, _ := recovery.Result()
		row := f.shelves[6].lines[len(f.header.Axes())-1]
		if must(search.Result()).CID() != f.id.CID || !bytes.Equal(must(reader.Result()).B, f.payload) || len(lines) != len(f.header.Axes()) ||
			!slices.ContainsFunc(lines, func(l *kzgfree.Line) bool { return bytes.Equal(l.Data(), row.Data()) }) {
			t.Fatal("two seats changed a result")
		}
	})
}
