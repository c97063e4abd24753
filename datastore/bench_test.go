//go:build unix

package datastore

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

// benchShares runs a benchmark for a full stripe at n=4 and n=10, and for 4 KiB.
func benchShares(b *testing.B, run func(*testing.B, *fixture, share)) {
	for _, code := range []encoding.Code{codeOf(encoding.Standard, 4), codeOf(encoding.Standard, 10)} {
		for _, size := range []int{code.StripeSize(), 4 * kib} {
			s := shareIn(code, 1, size)
			b.Run(fmt.Sprintf("share=%d", s.ShareSize()), func(b *testing.B) {
				b.ReportAllocs()
				f := closedFixture(b)
				f.realDisk = true
				f.start()
				f.occupy()
				run(b, f, s)
			})
		}
	}
}

func BenchmarkSave(b *testing.B) {
	benchShares(b, func(b *testing.B, f *fixture, s share) {
		u := s.whole(grantOf(alice, 1))
		b.SetBytes(int64(s.ShareSize()))
		defer reportCPU(b)()
		for b.Loop() {
			// Each time as if the stripe were new.
			f.enqueue(false, func(t *tx) error {
				t.removeInstance(here.Group, s.id(u.Grant))
				return nil
			})
			f.wait(f.Save(u))
		}
	})
}

func BenchmarkAnswer(b *testing.B) {
	benchShares(b, func(b *testing.B, f *fixture, s share) {
		f.wait(f.Save(s.whole(grantOf(alice, 1))))
		b.SetBytes(int64(s.LineSize()))
		defer reportCPU(b)()
		for b.Loop() {
			_, data, err := f.Answer(here, s.CID(), avid.Ask{Seat: here.Seat, Part: avid.RunPart, To: s.Needed()})
			expect.OK(b, err)
			data.Release()
		}
	})
}

// reportCPU adds the processor time and page faults since the call to a benchmark's results.
func reportCPU(b *testing.B) (done func()) {
	var before, after syscall.Rusage
	expect.OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &before))
	return func() {
		expect.OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &after))
		spent := after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano()
		b.ReportMetric(float64(spent)/float64(b.N), "cpu-ns/op")
		b.ReportMetric(float64(after.Minflt+after.Majflt-before.Minflt-before.Majflt)/float64(b.N), "faults/op")
		b.ReportMetric(float64(after.Oublock-before.Oublock)*512/float64(b.N), "disk-B/op")
	}
}
