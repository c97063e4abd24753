package p2p

import (
	"io"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
)

func TestMovedCountsOnEveryTransport(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	for name, change := range map[string]func(*Config){
		"tcp":  func(*Config) {},
		"psk":  func(cfg *Config) { cfg.PSK = random(32) },
		"quic": func(cfg *Config) { cfg.Listen = []string{loopbackQUIC} },
	} {
		cfg := config(1)
		change(&cfg)
		server := start(t, cfg, members(0, 1))
		cfg = config(0, server)
		change(&cfg)
		client := start(t, cfg, members(0, 1))
		wantEcho(t, client, key(1), random(size))
		for _, h := range []*Host{client, server} {
			eventually(t, name+" to be counted", func() bool {
				moved := h.Moved(map[*Host]PublicKey{client: key(1), server: key(0)}[h])
				return min(moved.Sent, moved.Received) >= size && max(moved.Sent, moved.Received) < 2*size
			})
			var socket *batchedSocket
			if h.network.Conns()[0].As(&socket) && socket.kernel == nil {
				t.Errorf("%s: the kernel's socket was not found", name)
			}
		}
	}
}

func TestQueuedBytesHaveNotMoved(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs to know the kernel's queue")
	}
	t.Parallel()
	client, server, p := proxiedPair(t)
	shut(t, &p.toHost)
	uploads(t, 1, client, server, random(7<<20))
	var socket *batchedSocket
	client.network.Conns()[0].As(&socket)
	eventually(t, "bytes to queue in the kernel", func() bool {
		return socket.written.Load()-client.Moved(key(1)).Sent >= minMuxFrameBytes
	})
}

func TestFramesFitTheLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pacer
		for _, perSecond := range []int{100 << 20, 30 << 10, 300 << 10, 100 << 20, 10 << 10} {
			span := min(20*time.Second, time.Duration(4<<20)*time.Second/time.Duration(perSecond)+2*time.Second)
			for start := time.Now(); time.Since(start) < span; {
				frame := p.frameSize()
				time.Sleep(time.Duration(frame) * time.Second / time.Duration(perSecond))
				p.wrote(frame)
			}
			low, high := min(perSecond/50, muxFrameBytes), max(perSecond/6, minMuxFrameBytes)
			if got := p.frameSize(); got < low || got > high {
				t.Errorf("at %d bytes a second, frames have %d", perSecond, got)
			}
		}
	})
}

func TestChunkWaitsItsTurnButNotForEver(t *testing.T) {
	const stall = time.Minute
	for perSecond, want := range map[int64]time.Duration{0: stall, 100: stall, 10 << 10: maxStallFactor * stall} {
		synctest.Test(t, func(t *testing.T) {
			start, gaveUp := time.Now(), make(chan struct{})
			timer := stallTimer{
				period: stall / 2, giveUp: func() { close(gaveUp) },
				moved: func() int64 { return perSecond * int64(time.Since(start)/time.Second) },
			}
			timer.start()
			if <-gaveUp; time.Since(start) != want {
				t.Errorf("at %d bytes a second it gave up after %v, want %v", perSecond, time.Since(start), want)
			}
		})
	}
}

func TestOnlyBodiesExcuseAStalledRead(t *testing.T) {
	const stall = time.Minute
	for name, c := range map[string]struct {
		other func(w *callStream, size int) error
		want  time.Duration
	}{
		"heads":         {func(w *callStream, size int) error { _, err := w.readHead(size); return err }, stall},
		"refused calls": {(*callStream).discard, stall},
		"early bodies":  {(*callStream).discardBody, maxStallFactor * stall},
		"bodies":        {func(w *callStream, size int) error { _, err := w.readBody(size); return err }, maxStallFactor * stall},
	} {
		synctest.Test(t, func(t *testing.T) {
			var l link
			// No chunk of the other stream ends within the limit, as on a crowded line.
			line := &trickle{}
			other := newCallStream(nil, line, 1000*stall, &l.bodyBytes)
			go func() { _ = c.other(other, 16*chunkBytes) }()

			start, gaveUp := time.Now(), make(chan struct{})
			stalled := newCallStream(nil, nil, stall, &l.bodyBytes)
			stalled.readTimer.giveUp = func() { close(gaveUp) }
			stalled.readTimer.start()
			if <-gaveUp; time.Since(start) != c.want {
				t.Errorf("beside %s it gave up after %v, want %v", name, time.Since(start), c.want)
			}
			time.Sleep(time.Hour) // simulated; the other stream ends
		})
	}
}

// trickle gives 1 KiB a second.
type trickle struct{ io.Writer }

func (*trickle) Read(b []byte) (int, error) {
	time.Sleep(time.Second)
	return min(len(b), 1<<10), nil
}

func TestChatterDoesNotKeepAStalledBody(t *testing.T) {
	t.Parallel()
	client, server := pair(t, tighten(func(l *limits) { l.stall = patience / 20 }))
	mine, theirs := join(t, client, "chatter", 0, 1), join(t, server, "chatter", 0, 1)
	insist(t, mine, theirs, "hello")
	go func() {
		for ticks := time.Tick(100 * time.Millisecond); t.Context().Err() == nil; <-ticks {
			_ = mine.Publish(make([]byte, 2*minProgressBytes))
		}
	}()
	w := rawStream(t, client, server)
	must(t, w.write(unhex(t, "01 01 01 00 00000001 00100000 a0 00"))) // half a body
	wantReset(t, w.rw)                                                // within patience, which is less than the extended limit
}
