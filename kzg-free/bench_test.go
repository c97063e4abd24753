//go:build unix

package kzgfree

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/klauspost/reedsolomon"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/encoding"
)

func cpuTime() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func wallTime() time.Duration { return time.Duration(time.Now().UnixNano()) }

// race runs the jobs in turn, so that a busy machine slows them alike, and returns
// the median seconds of each.
func race(b *testing.B, clock func() time.Duration, jobs ...func()) []float64 {
	times := make([][]time.Duration, len(jobs))
	for b.Loop() {
		for i, job := range jobs {
			start := clock()
			job()
			times[i] = append(times[i], clock()-start)
		}
	}
	b.ReportMetric(0, "ns/op")
	medians := make([]float64, len(jobs))
	for i, all := range times {
		slices.Sort(all)
		medians[i] = all[len(all)/2].Seconds()
	}
	return medians
}

func megabytes(code encoding.Code) float64 { return float64(code.StripeSize()) / 1e6 }

func eachCode(b *testing.B, classes []encoding.Class, sizes []int, run func(b *testing.B, code encoding.Code)) {
	for _, class := range classes {
		for _, n := range sizes {
			b.Run(fmt.Sprintf("%v/n=%d", class, n), func(b *testing.B) { run(b, must(encoding.Choose(class, n, 0))) })
		}
	}
}

func committer(code encoding.Code) func() {
	payload := payloadOf(code.StripeSize())
	return func() { must(Commit(code, Data, payload)).Release() }
}

// libraryCalls returns the Reed-Solomon calls and the BLAKE3 calls that a full
// stripe needs, on memory that is already there.
func libraryCalls(code encoding.Code) (coding, hashing func()) {
	y := must(code.Layout(code.StripeSize()))
	n, l := y.Seats(), y.Needed()
	encoder := func(parity int) func([][]byte) {
		goroutines := 1
		if max(l, parity) > 10 { // the library's faster way for wide codes
			goroutines = 2
		}
		e := must(reedsolomon.New(l, parity, reedsolomon.WithMaxGoroutines(goroutines)))
		return func(shards [][]byte) { must(0, e.Encode(shards)) }
	}
	down, left, right := encoder(n-l), encoder(n-l), encoder(n)
	rows := slices.Collect(slices.Chunk(payloadOf(n*y.LineSize()), y.LineSize()))
	rest := slices.Collect(slices.Chunk(payloadOf((2*n-l)*y.ElementSize()), y.ElementSize()))
	var lefts, rights, wholes [][][]byte
	for _, row := range rows {
		stored := slices.Collect(slices.Chunk(row, y.ElementSize()))
		lefts, rights = append(lefts, slices.Concat(stored, rest[:n-l])), append(rights, slices.Concat(stored, rest[n-l:]))
		wholes = append(wholes, slices.Concat(stored, rest))
	}
	coding = func() {
		down(rows)
		for i := range n {
			left(lefts[i])
			right(rights[i])
		}
	}
	hashing = func() {
		for _, row := range wholes {
			for _, element := range row {
				blake3.Sum256(element)
			}
		}
	}
	return coding, hashing
}

// The target for commit/calls is at most 1.15.
func BenchmarkCommitAgainstItsLibraryCalls(b *testing.B) {
	eachCode(b, []encoding.Class{encoding.Standard}, []int{4, 10, 16, 31, 100}, func(b *testing.B, code encoding.Code) {
		coding, hashing := libraryCalls(code)
		took := race(b, cpuTime, committer(code), coding, hashing)
		b.ReportMetric(took[0]/(took[1]+took[2]), "commit/calls")
		b.ReportMetric(took[2]/(took[1]+took[2]), "hashing/calls")
		b.ReportMetric(megabytes(code)/took[0], "MB/cpu-s")
	})
}

// An object's stripes are committed side by side. This compares wall times, so it
// needs an idle machine; the target for speedup is close to the number of cores.
func BenchmarkCommitOnAllCores(b *testing.B) {
	eachCode(b, []encoding.Class{encoding.Standard}, []int{4, 10}, func(b *testing.B, code encoding.Code) {
		const stripesEach = 4
		cores := runtime.GOMAXPROCS(0)
		defer runtime.GOMAXPROCS(cores)
		var workers []func()
		for range cores {
			commit := committer(code)
			workers = append(workers, func() {
				for range stripesEach {
					commit()
				}
			})
		}
		on := func(procs int) func() {
			return func() {
				runtime.GOMAXPROCS(procs)
				var group sync.WaitGroup
				for _, worker := range workers[:procs] {
					group.Go(worker)
				}
				group.Wait()
			}
		}
		took := race(b, wallTime, on(1), on(cores))
		b.ReportMetric(float64(cores)*took[0]/took[1], "speedup")
		b.ReportMetric(float64(cores)*stripesEach*megabytes(code)/took[1], "MB/s")
	})
}

// The target for clay/standard is at least 1/3.
func BenchmarkClayAgainstStandard(b *testing.B) {
	eachCode(b, []encoding.Class{encoding.Regenerating}, []int{10, 16}, func(b *testing.B, clay encoding.Code) {
		standard := must(encoding.Choose(encoding.Standard, clay.Seats(), 0))
		took := race(b, cpuTime, committer(clay), committer(standard))
		b.ReportMetric(megabytes(clay)/took[0]/(megabytes(standard)/took[1]), "clay/standard")
		b.ReportMetric(megabytes(clay)/took[0], "MB/cpu-s")
	})
}

// Rates are in payload bytes: for all n seats checking their shares, and for a
// reader with the first l rows, with the last l, and of a stripe that it knows.
func BenchmarkSeatsAndReaders(b *testing.B) {
	eachCode(b, []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}, []int{4, 10}, func(b *testing.B, code encoding.Code) {
		stripe := must(Commit(code, Data, payloadOf(code.StripeSize())))
		h, n, l := stripe.Header(), code.Seats(), code.Needed()
		var shares, runs [][]byte
		for seat := range n {
			shares = append(shares, slices.Concat(stripe.Share(seat)...))
			runs = append(runs, slices.Concat(stripe.rows.Row(seat), stripe.digests[seat]))
		}
		dst := make([]byte, h.Length())
		rowsFrom := func(first int) (rows []Run) {
			for seat := first; seat < first+l; seat++ {
				rows = append(rows, must(h.VerifyRun(seat, 0, l, runs[seat])))
			}
			return rows
		}
		read := func(first int) func() {
			return func() {
				if must(h.Retrieve(dst, rowsFrom(first))) != nil {
					b.Fatal("an honest stripe reads as invalid")
				}
			}
		}
		b.ReportAllocs()
		took := race(b, cpuTime, func() {
			for seat, share := range shares {
				must(h.VerifyShare(seat, share))
			}
		}, read(0), read(n-l), func() { must(0, h.Assemble(dst, rowsFrom(0))) })
		for i, name := range []string{"seats", "read", "degraded", "reread"} {
			b.ReportMetric(megabytes(code)/took[i], name+"-MB/cpu-s")
		}
	})
}
