package p2p

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	must(t, err)
	return b
}

// rawStream returns a call stream on which a test can send anything.
func rawStream(t testing.TB, from, to *Host) *callStream {
	t.Helper()
	s, rw, err := openStream(testContext(t), from.link(to.p2p.ID()).best(), to.callProtocol)
	must(t, err)
	must(t, s.SetDeadline(time.Now().Add(patience)))
	return newCallStream(s, rw, patience, &from.link(to.p2p.ID()).bodyBytes)
}

func wantReset(t testing.TB, r io.Reader) {
	t.Helper()
	if _, err := io.Copy(io.Discard, r); !errors.Is(err, network.ErrReset) {
		t.Fatalf("got %v, want the stream to be reset", err)
	}
}

func TestWireVectors(t *testing.T) {
	t.Parallel()
	client, server := pair(t, func(h *Host) { h.run = 7 })
	if want := "/avidp2p/aeaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa/call/1"; string(server.callProtocol) != want {
		t.Errorf("the protocol is %s", server.callProtocol)
	}
	w := rawStream(t, client, server)
	const head = " a1 6474657874 626869 " // {"text": "hi"}
	large := strings.Repeat("ab", callBytes+1)
	for _, step := range [][2]string{
		{"01 01 01 00 00000009 00000002" + head + "beef", "01 04 00 02 00000009 00000002" + head + "beef"},
		{"01 01 01 01 00000009 00004001" + head, "01 02 00 02 00000000 00000000"},
		{"01 03 00 00 00000000 00004001" + large, "01 04 00 02 00000009 00004001" + head + large},
		{"01 01 f1 00 00000001 00000000 a0", "01 04 00 02 00000001 00000000 a0"},
		{"01 01 f2 00 00000006 00000000 a1 63746370 80", "01 04 00 02 00000006 00000000 a1 63746370 f6"},
		{"01 01 f0 00 00000001 00000000 a0", "01 04 00 02 00000006 00000000 a1 6372756e 07"},
		{"01 01 63 00 00000000 00000000", "01 05 03 02 0000004e 00000000" + hex.EncodeToString([]byte("the node does not answer op 99"))},
	} {
		must(t, w.write(unhex(t, step[0])))
		want := unhex(t, step[1])
		got, err := w.readHead(len(want))
		if err != nil || !bytes.Equal(got, want) {
			t.Fatalf("sent %.60s\n got %.40x (%v)\nwant %.40x", step[0], got, err, want)
		}
	}
}

func TestUnknownVersionIsRefusedByName(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	w := rawStream(t, client, server)
	must(t, w.write(unhex(t, "02 01 01 00 00000000 00000000")))
	f, err := w.readFrame()
	must(t, err)
	text, err := w.readHead(f.head)
	must(t, err)
	wantError(t, fault.Kind(f.code).Errorf("%s", text), fault.Unavailable, "unknown format version 2")
}

func TestBrokenFramesEndTheStream(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	hang(server)
	const pending = "01 01 02 00 00000001 00000000 a0 "
	for _, sent := range []string{
		"01 09 00 00 00000000 00000000",           // no such kind
		"01 01 01 00 01000001 00000000",           // head too long
		"01 01 01 00 00000000 04000001",           // body too long
		"01 04 00 00 00000000 00000000",           // a reply to nothing
		"01 03 00 00 00000000 00000001",           // the body of nothing
		pending + pending,                         // two calls at once
		pending + "01 03 00 00 00000000 00000000", // a body that was not asked for
	} {
		w := rawStream(t, client, server)
		must(t, w.write(unhex(t, sent)))
		wantReset(t, w.rw)
	}
	must(t, ping(t, client, key(1)))
}

func FuzzParseFrame(f *testing.F) {
	for kind := range frameKind(8) {
		f.Add(frame{kind: kind, code: 7, flags: flagDeferred}.append(nil))
		f.Add(frame{kind: kind, head: maxErrorBytes + 1, body: maxBodyBytes}.append(nil))
	}
	f.Add(bytes.Repeat([]byte{0xff}, frameBytes))
	f.Fuzz(func(t *testing.T, data []byte) {
		var header [frameBytes]byte
		copy(header[:], data)
		got, err := parseFrame(header)
		if errors.Is(err, codec.ErrVersion) != (header[0] != frameVersion) {
			t.Fatalf("%x: %v", header, err)
		}
		if err != nil {
			return
		}
		if !bytes.Equal(got.append(nil), header[:]) || got.head < 0 || got.head > maxHeadBytes || got.body < 0 || got.body > maxBodyBytes ||
			got.kind == kindError && got.head+got.body > maxErrorBytes {
			t.Fatalf("%x parsed as %+v", header, got)
		}
	})
}
