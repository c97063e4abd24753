package node

import (
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// retrieved returns the bytes that a node fetches from others for one range of each row.
func retrieved(t *testing.T, n *box, cid kzgfree.CID, payload []byte) int64 {
	before := n.net.Traffic()[method.Retrieve.Name].Received
	for offset := 5000; offset < len(payload); offset += len(payload) / 3 {
		mustRead(t, n, cid, offset, payload[offset:][:1000])
	}
	return n.net.Traffic()[method.Retrieve.Name].Received - before
}

func adopt(t *testing.T, n *box, cid kzgfree.CID) *kzgfree.Header {
	header, err := n.Writer.Header(t.Context(), cid)
	must(t, err)
	u, err := n.Writer.Begin(t.Context(), time.Time{})
	must(t, err)
	must(t, u.Add(t.Context(), header))
	_, err = u.Seal(t.Context(), stripe.Label{Root: cid, Name: "adopted", Class: header.Class(), Kind: kzgfree.Data})
	must(t, err)
	return header
}

func TestTrust(t *testing.T) {
	all := startNodes(t, 4, 4, DefaultLimits)
	owner, other, liar := all[0], all[1], all[3]
	const slices, whole = 40_000, 500_000
	payload := randomBytes(1, 900_000)
	first := pin(t, owner, encoding.Standard, payload, time.Time{})
	awaitStripes(t, all, 1)

	// Someone else checks it in full once, and remembers that.
	header := adopt(t, other, first.Root)
	if got := retrieved(t, other, first.Root, payload); got < whole || other.Writer.Wrote(t.Context(), header) {
		t.Errorf("after a pin add, a first read fetched only %d bytes, or the stripe counts as its own", got)
	}
	other.down(t)
	other.up(t, "")
	awaitStripes(t, all, 1)
	if got := retrieved(t, other, first.Root, payload); got > slices {
		t.Errorf("after a restart, ranges of a checked stripe fetched %d bytes", got)
	}

	// Its writer needs neither its disk nor the pin that brought the shares.
	adopt(t, owner, first.Root)
	must(t, owner.Writer.Unpin(t.Context(), first.ID))
	owner.wipe(t)
	awaitStripes(t, all, 1)
	if got := retrieved(t, owner, first.Root, payload); got > slices {
		t.Errorf("with an empty disk, ranges of its own stripe fetched %d bytes", got)
	}

	// One seat vouches for anything, and spoils every slice.
	intercept(liar, method.Retrieve, func(req wire.Fetch, next func() (wire.FetchReply, *pool.Buffer, error)) (wire.FetchReply, *pool.Buffer, error) {
		reply, data, err := next()
		if reply.Vouches = true; req.Window != nil && data != nil {
			data.B[0] ^= 1
		}
		return reply, data, err
	})
	// Among these the liar holds a row of data, whichever seat it has in each group.
	for seed := byte(2); len(owner.Status().Lies) == 0; seed++ {
		payload := randomBytes(seed, 900_000)
		if got := retrieved(t, owner, pin(t, owner, encoding.Compact, payload, time.Time{}).Root, payload); got > slices || seed == 40 {
			t.Fatalf("beside a liar, ranges of stripe %d fetched %d bytes", seed, got)
		}
	}
	if lies := owner.Status().Lies; len(lies) != 1 || lies[liar.Status().Name] != 1 {
		t.Errorf("the lies are %v", lies)
	}
	for _, class := range allClasses {
		bad := DisperseForged(t, other.Node, other.home, forge.Encode(codeOf(t, class, 4), payload[:200_000]).Spoil(forge.RightHalf, 3))
		header := adopt(t, owner, bad)
		for _, n := range all {
			if _, err := n.Writer.Read(t.Context(), header, 10, 1000); !fault.Invalid.Is(err) {
				t.Errorf("%v: a range of a bad stripe through %s: %v", class, n.Status().Name, err)
			}
		}
	}
}
