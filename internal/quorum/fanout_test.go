package quorum

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/p2p"
)

type nameless struct{ rpc.Network }

func (nameless) Self() sign.PublicKey { return sign.PublicKey{} }

func TestFanOutFitsTheLine(t *testing.T) {
	// On a line that does not move, the bodies in flight are stuck and all others get a try.
	for perSecond, want := range map[int64]int64{125_000: 4, 320_000: 6, 12_500_000: 10, 0: 10} {
		synctest.Test(t, func(t *testing.T) {
			start, peer := time.Now(), sign.PublicKey{1}
			c := &Client{net: nameless{}, line: &line{flows: map[sign.PublicKey]*flow{}, moved: func(sign.PublicKey) p2p.Traffic {
				return p2p.Traffic{Sent: perSecond * time.Since(start).Milliseconds() / 1000}
			}}}
			c.line.of(peer)
			fanOut := c.FanOut(Up)
			var started atomic.Int64
			var group sync.WaitGroup
			for range 10 {
				group.Go(func() {
					fanOut.Move(t.Context(), peer, 1<<20, func() { started.Add(1); time.Sleep(20 * time.Second) })
				})
			}
			if time.Sleep(10 * time.Second); started.Load() != want {
				t.Errorf("at %d bytes a second, %d bodies move at once, want %d", perSecond, started.Load(), want)
			}
			group.Wait()
		})
	}
}
