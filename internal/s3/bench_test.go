package s3

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"sync"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
)

// These run over HTTP against the swarm in memory, so they show the cost of this
// layer and of the SDK, and none of a network or a disk.

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // empties the pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// withKeys returns a gateway with so many keys, in 2,000 folders.
func withKeys(b *testing.B, n int) *gateway {
	g, keys := start(b), make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%04d/%040d", i%2000, i)
	}
	g.setKeys(keys)
	g.held()
	return g
}

// BenchmarkCatalogSize shows that nothing costs more with ten times the keys.
func BenchmarkCatalogSize(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		// Every put is a commit of its own, which makes the most checkpoints.
		b.Run(fmt.Sprint("put/", n), func(b *testing.B) {
			g := withKeys(b, n)
			before, slowest, i := g.store.Counters().PutBytes, time.Duration(0), 0
			for ; b.Loop(); i++ {
				began, k := time.Now(), i*7919%n
				g.put(fmt.Sprintf("%04d/%040d", k%2000, k), nil)
				slowest = max(slowest, time.Since(began))
			}
			b.ReportMetric(float64(g.store.Counters().PutBytes-before)/float64(i), "stored-B/op")
			b.ReportMetric(slowest.Seconds()*1000, "slowest-ms")
		})
		for name, delimiter := range map[string]string{"list": "", "list-folders": "/"} {
			b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
				g := withKeys(b, n)
				for b.Loop() {
					page := must(g.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: bucket, Delimiter: &delimiter, StartAfter: new("0500")}))
					same(b, *page.KeyCount, 1000)
				}
			})
		}
	}
}

// BenchmarkStart also reports the memory of a key of 45 bytes with a small object.
func BenchmarkStart(b *testing.B) {
	const n = 100_000
	g := start(b)
	putConcurrently(g, n, 1)
	g.held()
	before := liveHeap()
	g = attach(b, g.store.Twin())
	perKey := (liveHeap() - before) / n
	for b.Loop() {
		attach(b, g.store.Twin()).server.Close()
	}
	b.ReportMetric(perKey, "heap-B/key")
}

func putConcurrently(g *gateway, n, size int) {
	const clients = 64
	data := noise(1, size)
	var running sync.WaitGroup
	for c := range clients {
		running.Go(func() {
			for i := c; i < n; i += clients {
				must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new(fmt.Sprintf("%045d", i)), Body: bytes.NewReader(data)}))
			}
		})
	}
	running.Wait()
}

func BenchmarkSmallPutsFrom64Clients(b *testing.B) {
	g := start(b)
	b.ResetTimer()
	putConcurrently(g, b.N, 4096)
	b.ReportMetric(float64(b.N)/float64(g.store.Counters().Puts), "puts/stripe")
}

func BenchmarkLarge(b *testing.B) {
	g, data := start(b), noise(1, 128<<20)
	g.put("key", data)
	b.Run("put", func(b *testing.B) {
		b.SetBytes(int64(len(data)))
		for b.Loop() {
			same(b, g.send(wire(g.sign("PUT", "/"+*bucket+"/key", unsigned), len(data), nil), data), "OK")
		}
	})
	b.Run("get", func(b *testing.B) {
		b.SetBytes(int64(len(data)))
		for b.Loop() {
			out := must(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("key")}))
			must(io.Copy(io.Discard, out.Body))
			out.Body.Close()
		}
	})
}
