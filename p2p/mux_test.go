package p2p

import (
	"bytes"
	"io"
	"net"
	"testing"
	"testing/iotest"
)

type recording struct {
	net.Conn
	r io.Reader
}

func (r recording) Read(b []byte) (int, error) { return r.r.Read(b) }
func (recording) Close() error                 { return nil }

// FuzzMuxSocket checks that the bytes pass unchanged, and that what they are
// charged does not depend on how they were cut into reads.
func FuzzMuxSocket(f *testing.F) {
	f.Add(unhex(f, "00 01 0001 00000003 00000000  00 00 0000 00000003 00000002 beef  00 02 0001 00000000 00000009"))
	f.Add(unhex(f, "00 00 0001 00000001 ffffffff 00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var charged [2]int64
		for i, r := range []io.Reader{bytes.NewReader(data), iotest.OneByteReader(bytes.NewReader(data))} {
			m := &meter{limit: 1 << 40}
			s := &muxSocket{Conn: recording{r: r}, ledger: newLedger(func() *meter { return m }, nil), closed: make(chan struct{})}
			passed, err := io.ReadAll(s)
			if !bytes.HasPrefix(data, passed) || err == nil && len(passed) != len(data) {
				t.Fatalf("passed %x (%v)", passed, err)
			}
			charged[i] = m.total.Load()
			must(t, s.Close())
			if left := m.total.Load(); left != 0 {
				t.Fatalf("%d bytes are charged to a closed connection", left)
			}
		}
		if charged[0] != charged[1] {
			t.Fatalf("charged %v", charged)
		}
	})
}

func TestTinyFramesCostMoreThanTheirBytes(t *testing.T) {
	m := &meter{limit: 1 << 20}
	l := newLedger(func() *meter { return m }, nil)
	l.open(1)
	for range 100 {
		l.charge(1, 1)
	}
	if got := m.total.Load(); got != 100*(1+frameOverheadBytes) {
		t.Fatalf("charged %d", got)
	}
	l.refund(1, 33)
	l.refund(1, 67)
	if got := m.total.Load(); got != 0 {
		t.Fatalf("%d is left", got)
	}
}
