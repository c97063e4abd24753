package bench

import (
	"bytes"
	"compress/flate"
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func contents(p payload) []byte {
	data, _ := io.ReadAll(&p) // a payload never fails
	return data
}

func TestPayloadsNeitherRepeatNorCompress(t *testing.T) {
	n := newNoise()
	seen := map[string]int64{}
	for block := range int64(3 * tableStarts) {
		var start [16]byte
		_, _ = (&payload{noise: n, firstBlock: block, size: blockBytes}).Read(start[:])
		if other, ok := seen[string(start[:])]; ok {
			t.Fatalf("blocks %d and %d start alike", other, block)
		}
		seen[string(start[:])] = block
	}
	// Short objects lie close enough together for deflate's window.
	var all, packed bytes.Buffer
	for block := range int64(200) {
		all.Write(contents(payload{noise: n, firstBlock: block, size: 4096}))
	}
	w, _ := flate.NewWriter(&packed, flate.DefaultCompression)
	if _, err := w.Write(all.Bytes()); err != nil || w.Close() != nil || packed.Len() < all.Len() {
		t.Errorf("%d bytes compress to %d: %v", all.Len(), packed.Len(), err)
	}
}

func TestVerifyAcceptsOnlyThePayload(t *testing.T) {
	p := payload{noise: newNoise(), firstBlock: 7, size: 2*blockBytes + 5}
	data := contents(p)
	if err := errors.Join(iotest.TestReader(new(p), data), p.verify(iotest.HalfReader(bytes.NewReader(data)))); err != nil {
		t.Fatal(err)
	}
	flipped := bytes.Clone(data)
	flipped[blockBytes] ^= 1
	for name, wrong := range map[string][]byte{"flipped": flipped, "short": data[:len(data)-1], "long": append(bytes.Clone(data), 0), "empty": nil} {
		if err := p.verify(bytes.NewReader(wrong)); !fault.Invalid.Is(err) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestPercentiles(t *testing.T) {
	times := make([]time.Duration, 200)
	for i := range times {
		times[i] = time.Duration(i+1) * time.Millisecond
	}
	for _, c := range [][3]int{{200, 50, 100}, {200, 99, 198}, {200, 100, 200}, {3, 50, 2}, {3, 90, 3}, {1, 50, 1}} {
		if got := percentile(times[:c[0]], c[1]); got != float64(c[2]) {
			t.Errorf("percentile %d of 1 to %d is %v", c[1], c[0], got)
		}
	}
}

// shelf is a target in memory. Its hook runs after each write has taken effect.
type shelf struct {
	mu      sync.Mutex
	objects map[string][]byte
	writes  int
	hook    func(write int, data []byte) error
}

func (s *shelf) prepare(context.Context, string) error {
	s.objects = map[string][]byte{}
	return nil
}

func (s *shelf) write(_ context.Context, name string, body io.Reader, _ int64) (handle, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.objects[name], _ = io.ReadAll(body)
	s.writes++
	return handle{name, name}, s.hook(s.writes, s.objects[name])
}

func (s *shelf) read(_ context.Context, h handle) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(s.objects[h.toRead])), nil
}

func (s *shelf) remove(ctx context.Context, h handle) error {
	return s.finish(ctx, []string{h.toRemove})
}

func (s *shelf) finish(ctx context.Context, names []string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		delete(s.objects, name)
	}
	return nil
}

func TestRun(t *testing.T) {
	distinct := map[string]bool{}
	s := &shelf{hook: func(write int, data []byte) error {
		if distinct[string(data)] = true; write == 3 {
			return busyError{errors.New("busy")}
		}
		return nil
	}}
	report, err := Run(t.Context(), s, Options{Sizes: []int64{100, 100, blockBytes + 1}, Count: 5, Clients: 2})
	if err != nil || len(report.Rounds) != 6 || len(s.objects) != 0 || len(distinct) != 15 {
		t.Fatalf("%+v, %v; %d distinct objects, %d left", report, err, len(distinct), len(s.objects))
	}
	if r := report.Rounds[0]; r.Operation != "write" || r.Count != 5 || r.Retries != 1 || r.Max < float64(retryPause.Milliseconds()) || r.BytesPerSecond != 500/r.Seconds {
		t.Errorf("%+v", r)
	}
	if _, err := Run(t.Context(), s, Options{Sizes: []int64{100}, Clients: 2, Keep: true}); err != nil || len(s.objects) != 2*roundObjects {
		t.Errorf("%d objects were kept: %v", len(s.objects), err)
	}
}

func TestAFailedRunLeavesNothing(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	for _, c := range []struct {
		words string
		fail  func(data []byte) error
	}{
		{"not what was written", func(data []byte) error { data[9]++; return nil }},
		{"reply lost", func([]byte) error { return errors.New("reply lost") }},
		{"canceled", func([]byte) error { interrupt(); return nil }},
	} {
		s := &shelf{hook: func(write int, data []byte) error {
			if write == 3 {
				return c.fail(data)
			}
			return nil
		}}
		_, err := Run(ctx, s, Options{Sizes: []int64{100}, Count: 9, Clients: 2})
		if err == nil || !strings.Contains(err.Error(), c.words) || len(s.objects) != 0 {
			t.Errorf("%s: %v, with %d objects left", c.words, err, len(s.objects))
		}
	}
}

func BenchmarkMakeAndVerify(b *testing.B) {
	p := payload{noise: newNoise(), size: 64 << 20}
	b.SetBytes(p.size)
	for b.Loop() {
		if err := p.verify(new(p)); err != nil {
			b.Fatal(err)
		}
	}
}
