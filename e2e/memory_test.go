package e2e

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/client"
)

// peakMemory returns the most anonymous memory, in MiB, that any node has while f runs.
func (c cluster) peakMemory(f func()) float64 {
	var peak int64
	var sampler sync.WaitGroup
	done := make(chan struct{})
	sampler.Go(func() {
		for ticks := time.Tick(20 * time.Millisecond); ; {
			c.each(func(n *node) { peak = max(peak, n.anonymousBytes()) })
			select {
			case <-ticks:
			case <-done:
				return
			}
		}
	})
	func() {
		defer close(done)
		f()
	}()
	sampler.Wait()
	return float64(peak) / mib
}

// BenchmarkHugeObject moves 10 GiB, between two objects of a tenth of that.
func BenchmarkHugeObject(b *testing.B) {
	eachBenchSize(b, func(b *testing.B, c cluster, s samples) {
		for _, size := range []int64{1, 1, 10, 1} {
			name := fmt.Sprint(size, "GiB")
			s.add(name+"-peak-MiB", c.peakMemory(func() {
				write, read := c[0].bench(size*gib, 1, "--read-from", c[1].url)
				s.add(name+"-write-MB/s", write.BytesPerSecond/1e6)
				s.add(name+"-read-MB/s", read.BytesPerSecond/1e6)
			}))
			c.tidy()
		}
		s.ratio("10x-write-cost", "1GiB-write-MB/s", "10GiB-write-MB/s")
		s.ratio("10x-read-cost", "1GiB-read-MB/s", "10GiB-read-MB/s")
	})
}

// BenchmarkCrowd sends 100 uploads, and then 100 slow readers, to one gateway. Any
// failure but a 503 fails it.
func BenchmarkCrowd(b *testing.B) {
	eachBenchSize(b, func(b *testing.B, c cluster, s samples) {
		crowd := func(name string, request func(i int) error) {
			var refused atomic.Int64
			s.add(name+"-peak-MiB", c.peakMemory(func() {
				var clients sync.WaitGroup
				for i := range 100 {
					clients.Go(func() {
						err := request(i)
						if e, ok := errors.AsType[*client.Error](err); ok && e.Status == 503 && e.RetryAfter > 0 {
							if refused.Add(1) == 1 {
								b.Log(err)
							}
						} else if err != nil {
							b.Error(err)
						}
					})
				}
				clients.Wait()
			}))
			s.add(name+"-503s", float64(refused.Load()))
		}
		for run := range *benchRuns {
			objects := make([]object, 100)
			crowd("uploads", func(i int) (err error) {
				objects[i], err = c[0].tryPut(content{fmt.Sprint("upload ", run, i), 100e6}, client.PutOptions{})
				return err
			})
			stored := slices.DeleteFunc(objects, func(o object) bool { return o.CID == "" })
			crowd("readers", func(i int) error {
				o := stored[i%len(stored)]
				body, err := c[1].api.Get(b.Context(), o.CID)
				if err != nil {
					return err
				}
				defer body.Close()
				return o.content.matches(&slowReader{Reader: body, pauses: 200})
			})
			c[0].unpin(stored...)
			c.tidy()
		}
		s.add("highest-MiB", slices.Max(slices.Concat(s["uploads-peak-MiB"], s["readers-peak-MiB"])))
	})
}

// slowReader takes 16 KiB every 100 ms, so many times, and then hurries.
type slowReader struct {
	io.Reader
	pauses int
}

func (r *slowReader) Read(p []byte) (int, error) {
	if r.pauses > 0 {
		r.pauses--
		time.Sleep(100 * time.Millisecond)
		p = p[:min(len(p), 16*kib)]
	}
	return r.Reader.Read(p)
}

// BenchmarkIdle watches nodes that hold 1 GiB for 20 s a run, from 20 s after the write.
func BenchmarkIdle(b *testing.B) {
	eachBenchSize(b, func(_ *testing.B, c cluster, s samples) {
		c[1].read(c[0].put(content{"held", gib}, ""))
		time.Sleep(20 * time.Second)
		cpu := func() (seconds []float64) {
			c.each(func(n *node) { seconds = append(seconds, n.metric("process_cpu_seconds_total")) })
			return seconds
		}
		for range *benchRuns {
			before, busiest := cpu(), 0.0
			s.add("peak-MiB", c.peakMemory(func() { time.Sleep(20 * time.Second) }))
			for i, after := range cpu() {
				busiest = max(busiest, after-before[i])
			}
			s.add("%-of-a-core", 100*busiest/20)
		}
	})
}
