package node

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var allClasses = []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits until check returns nil. The limit only ends a test that hangs.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Since(start) > time.Minute {
			t.Fatal(err)
		}
	}
}

// startSwarm runs a node for each seat, over real libp2p on loopback.
func startSwarm(t testing.TB, seats int, changes ...func(*config.Settings)) (nodes []*Node) {
	t.Helper()
	homes, err := membership.CreateDevnet(t.TempDir(), seats, seats, 0)
	must(t, err)
	for _, home := range homes {
		for _, change := range changes {
			must(t, home.UpdateSettings(change))
		}
		log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
		members, err := membership.Start(t.Context(), home, membership.Options{Log: log})
		must(t, err)
		t.Cleanup(func() { must(t, members.Close()) })
		n, err := Start(members, home, log)
		must(t, err)
		t.Cleanup(func() { must(t, n.Close()) })
		nodes = append(nodes, n)
	}
	awaitStripes(t, nodes, 0)
	return nodes
}

func awaitStripes(t testing.TB, nodes []*Node, stripes int64) {
	t.Helper()
	for _, n := range nodes {
		eventually(t, func() error {
			if s := n.Status(); s.State != api.Ready || s.Stripes != stripes || s.ExtraBytes > 0 || len(s.Unreachable) > 0 {
				return fmt.Errorf("not ready with %d stripes: %+v", stripes, s)
			}
			return nil
		})
	}
}

func randomBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

func codeOf(t testing.TB, class encoding.Class, seats int) encoding.Code {
	t.Helper()
	code, err := encoding.Choose(class, seats, 0)
	must(t, err)
	return code
}

// pin stores one stripe under a pin of its own.
func pin(t testing.TB, n *Node, class encoding.Class, payload []byte, retainUntil time.Time) stripe.Pin {
	t.Helper()
	u, err := n.Begin(t.Context(), retainUntil)
	must(t, err)
	cid, err := u.Put(t.Context(), codeOf(t, class, n.Seats()), kzgfree.Data, payload)
	must(t, err)
	p, err := u.Seal(t.Context(), stripe.Label{Root: cid, Size: int64(len(payload)), Class: class, Kind: kzgfree.Data})
	must(t, err)
	return p
}

func mustRead(t testing.TB, n *Node, cid kzgfree.CID, offset int, want []byte) {
	t.Helper()
	header, err := n.Header(t.Context(), cid)
	must(t, err)
	got, err := n.Read(t.Context(), header, offset, len(want))
	must(t, err)
	defer got.Release()
	if !bytes.Equal(got.B, want) {
		t.Fatalf("%d bytes at %d of %v are wrong", len(want), offset, cid)
	}
}
