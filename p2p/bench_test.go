package p2p

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// BenchmarkCall has both ends in one process, so it shows their costs together.
func BenchmarkCall(b *testing.B) {
	share := random(5 << 20)
	for _, c := range []struct {
		name, listen string
		callers      int // for each core, or 0 for one in all
		body         [][]byte
	}{
		{"tiny", loopbackTCP, 0, [][]byte{random(100)}},
		{"tiny-parallel", loopbackTCP, 32, [][]byte{random(100)}},
		{"share", loopbackTCP, 0, [][]byte{share}},
		{"share-parallel", loopbackTCP, 2, [][]byte{share}},
		{"share-in-segments", loopbackTCP, 2, slices.Collect(slices.Chunk(share, 48<<10))},
		{"share-over-quic", loopbackQUIC, 2, [][]byte{share}},
	} {
		b.Run(c.name, func(b *testing.B) {
			cfg := config(1)
			cfg.Listen = []string{c.listen}
			server := start(b, cfg, members(0, 1))
			client := start(b, config(0, server), members(0, 1))
			upload.Handle(server, func(_ context.Context, _ sign.PublicKey, req note, body *Body) (note, *pool.Buffer, error) {
				buffer, err := body.Read()
				buffer.Release()
				return req, nil, err
			})
			awaitConnected(b, client, server)
			to := server.Self()
			call := func() {
				if _, _, err := upload.Call(b.Context(), client, to, note{}, c.body...); err != nil {
					b.Error(err)
				}
			}
			b.SetBytes(int64(len(slices.Concat(c.body...))))
			b.ReportAllocs()
			if c.callers == 0 {
				for b.Loop() {
					call()
				}
				return
			}
			b.SetParallelism(c.callers)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					call()
				}
			})
		})
	}
}

// BenchmarkGossip times one vote, from Publish to deliver.
func BenchmarkGossip(b *testing.B) {
	x, y := pair(b)
	from, to := join(b, x, "votes", 0, 1), join(b, y, "votes", 0, 1)
	from.awaitAudience(b, 1)
	vote := random(100)
	b.ReportAllocs()
	for b.Loop() {
		must(b, from.Publish(vote))
		<-to.heard
	}
}

// BenchmarkRates echoes 20 seconds' worth under each limit, on all routes at once.
func BenchmarkRates(b *testing.B) {
	const seconds = 20
	var all sync.WaitGroup
	for route := range throttledPairs {
		for _, limit := range []int64{16 << 10, 128 << 10, 1 << 20} {
			for way, rates := range map[string][2]int64{"up": {limit, 0}, "down": {0, limit}} {
				all.Go(func() {
					took, slowest := echoUnderRate(b, route, rates[0], rates[1], seconds*int(limit))
					fmt.Printf("%s, %s at %d KiB/s: %.0f%% of that rate, slowest ping %.2f s\n", route, way, limit>>10, 100*seconds/took.Seconds(), slowest.Seconds())
				})
			}
		}
	}
	all.Wait()
}
