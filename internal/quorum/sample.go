package quorum

import (
	"context"
	"math/rand/v2"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Sample asks a seat for a random element of each of its lines, and returns its condition as
// package stripe names it.
func (f *Fetch) Sample(ctx context.Context, seat int) string {
	if p := f.Client.Peers.Of(f.Seats[seat]); p.Lagging && p.Quiet(CallTimeout) {
		return stripe.Silent // or each stripe of an object would wait for it in turn
	}
	ctx, cancel := f.Client.Within(ctx, f.Seats[seat], CallTimeout, SampleBytes(f.Header))
	defer cancel()
	parts := []avid.Part{avid.ColumnInfo, avid.RowInfo}
	for _, part := range parts[:len(f.Header.Axes())] {
		result := f.One(ctx, avid.Ask{Seat: seat, Part: part, For: rand.IntN(len(f.Seats))})
		_, err := result.Ask.VerifyElement(f.Header, result.Data.Bytes())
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

// SampleBytes returns what a Sample moves.
func SampleBytes(header *kzgfree.Header) int { return len(header.Axes()) * header.ElementSize() }
