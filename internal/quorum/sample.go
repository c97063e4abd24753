package quorum

import (
	"context"
	"math/rand/v2"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Sample asks a seat to prove a random chunk of each of its lines, and returns its condition as
// package stripe names it. To make the proof, the seat reads the chunk's whole element.
func (f *Fetch) Sample(ctx context.Context, seat int) string {
	if f.Client.Peers.Of(f.Seats[seat]).Frozen() {
		return stripe.Silent // or each stripe of an object would wait for it in turn
	}
	ctx, cancel := f.Client.Within(ctx, f.Seats[seat], CallTimeout, f.SampleBytes(seat))
	defer cancel()
	for _, ask := range f.samples(seat) {
		result := f.One(ctx, ask)
		err := ask.VerifySample(f.Header, result.Data.Bytes())
		result.Data.Release()
		switch {
		case result.Answer == avid.Silence:
			return stripe.Silent
		case result.Answer != avid.Have:
			return stripe.Missing
		case err != nil:
			_ = f.Client.Caught(f.Seats[seat], err)
			return stripe.Wrong
		}
	}
	return stripe.Intact
}

func (f *Fetch) samples(seat int) (asks []avid.Ask) {
	for _, part := range []avid.Part{avid.ColumnInfo, avid.RowInfo}[:len(f.Header.Axes())] {
		oneByte := kzgfree.Window{Offset: rand.IntN(f.Header.ElementSize()), Length: 1}
		asks = append(asks, avid.Ask{Seat: seat, Part: part, For: rand.IntN(len(f.Seats)), Window: oneByte})
	}
	return asks
}

// SampleBytes returns about what a Sample moves.
func (f *Fetch) SampleBytes(seat int) (bytes int) {
	for _, ask := range f.samples(seat) {
		bytes += f.size(ask)
	}
	return bytes
}
