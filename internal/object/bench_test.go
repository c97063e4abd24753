package object

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

// These measure this package alone: the store does next to nothing with large stripes.

func eachCipher(b *testing.B, run func(b *testing.B, encrypt bool)) {
	for _, encrypt := range []bool{false, true} {
		b.Run(fmt.Sprint("encrypt=", encrypt), func(b *testing.B) {
			b.ReportAllocs()
			run(b, encrypt)
		})
	}
}

func BenchmarkPut(b *testing.B) {
	eachCipher(b, func(b *testing.B, encrypt bool) {
		s, size := must(New(&nullStore{Store: stripetest.New(4)}, Options{Identity: testKey})), int64(16*stripeSize)
		b.SetBytes(size)
		for b.Loop() {
			must(s.Put(b.Context(), io.LimitReader(zeros{}, size), PutOptions{Encrypt: encrypt}))
		}
	})
}

func BenchmarkRead(b *testing.B) {
	eachCipher(b, func(b *testing.B, encrypt bool) {
		s, _ := newService()
		o := must(s.Open(b.Context(), put(b, s, random(1, 8*stripeSize), PutOptions{Encrypt: encrypt}).Root))
		b.SetBytes(o.Size)
		for b.Loop() {
			r := must(o.Range(b.Context(), 0, o.Size))
			must(r.WriteTo(io.Discard))
			r.Close()
		}
	})
}

func smallFiles() []byte {
	var members []member
	for i := range 5000 {
		members = append(members, file(fmt.Sprintf("%03d/%d", i/100, i), random(byte(i), 10_000)))
	}
	return tarOf(members...)
}

func BenchmarkPutTree(b *testing.B) {
	archive := smallFiles()
	eachCipher(b, func(b *testing.B, encrypt bool) {
		s := must(New(&nullStore{Store: stripetest.New(4)}, Options{Identity: testKey}))
		b.SetBytes(int64(len(archive)))
		for b.Loop() {
			must(s.PutTree(b.Context(), bytes.NewReader(archive), PutOptions{Encrypt: encrypt}))
		}
	})
}

func BenchmarkWriteTar(b *testing.B) {
	archive := smallFiles()
	eachCipher(b, func(b *testing.B, encrypt bool) {
		s, _ := newService()
		o := putTree(b, s, archive, encrypt)
		b.SetBytes(int64(len(archive)))
		for b.Loop() {
			check(b, o.WriteTar(b.Context(), io.Discard))
		}
	})
}
