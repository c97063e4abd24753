package e2e

import (
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// delayLine forwards TCP, and holds every byte back for a while. It lengthens the
// round trips of the protocol and of stream windows, but not those of TCP itself.
type delayLine struct {
	oneWay  atomic.Int64 // a time.Duration
	carried atomic.Int64
}

// front returns an address that leads to target.
func (d *delayLine) front(b *testing.B, target string) *net.TCPAddr {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(b, err)
	b.Cleanup(func() { listener.Close() })
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			if out, err := net.Dial("tcp", target); err != nil {
				in.Close()
			} else {
				go d.carry(in, out)
				go d.carry(out, in)
			}
		}
	}()
	return listener.Addr().(*net.TCPAddr)
}

func (d *delayLine) carry(from, to net.Conn) {
	type chunk struct {
		*pool.Buffer
		due time.Time
	}
	queue := make(chan chunk, 1024)
	defer close(queue)
	go func() {
		defer to.Close()
		for c := range queue {
			time.Sleep(time.Until(c.due))
			_, _ = to.Write(c.B) // a broken connection ends the other direction too
			c.Release()
		}
	}()
	for {
		buffer := pool.Get(256 * kib)
		count, err := from.Read(buffer.B)
		if err != nil {
			return
		}
		buffer.B = buffer.B[:count]
		d.carried.Add(int64(count))
		queue <- chunk{buffer, time.Now().Add(time.Duration(d.oneWay.Load()))}
	}
}

// startBehind starts a cluster whose nodes are given each other's addresses through the line.
func (d *delayLine) startBehind(b *testing.B, seats int) cluster {
	c := newCluster(b, seats)
	var replacements []string
	for _, n := range c {
		settings, err := n.home.Settings()
		must(b, err)
		parts := strings.Split(settings.Listen[0], "/")
		front := d.front(b, net.JoinHostPort(parts[2], parts[4]))
		replacements = append(replacements, settings.Listen[0]+"/", fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/", front.Port))
	}
	c.each(func(n *node) {
		n.configure(func(s *config.Settings) {
			for i, peer := range s.Peers {
				s.Peers[i] = strings.NewReplacer(replacements...).Replace(peer)
			}
		})
	})
	c.start()
	c.awaitReady()
	return c
}

// BenchmarkDelay sends all traffic between nodes through a line with no delay, and
// with a round trip of 50 ms, in turn.
func BenchmarkDelay(b *testing.B) {
	const roundTrip = 50 * time.Millisecond
	for _, seats := range []int{4, 10} {
		b.Run(fmt.Sprint("n=", seats), func(b *testing.B) {
			var line delayLine
			c, s := line.startBehind(b, seats), samples{}
			for range *benchRuns {
				for _, delay := range []time.Duration{0, roundTrip} {
					line.oneWay.Store(int64(delay / 2))
					write, _ := c[0].bench(gib, 1)
					s.add(fmt.Sprint(delay, "-write-MB/s"), write.BytesPerSecond/1e6)
					c.tidy()
				}
				write, _ := c[0].bench(4*kib, 10)
				s.add("4KiB-round-trips", write.P50/float64(roundTrip.Milliseconds()))
			}
			if sent := c.sum((*node).sent); line.carried.Load() < sent {
				b.Fatalf("only %d of %d bytes went through the line", line.carried.Load(), sent)
			}
			s.ratio("delayed/undelayed", "50ms-write-MB/s", "0s-write-MB/s")
			s.report(b)
		})
	}
}
