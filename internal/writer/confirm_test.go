package writer

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// sealLab has seats that know at most one seal, and whose line holds that pin's unpin up.
type sealLab struct {
	*lineLab
	seal rules.Seal
	// spread means that the seats have the seal.
	spread, unpinLeft bool
	tombstones        map[heldTombstone][]byte
}

type heldTombstone struct {
	seat sign.PublicKey
	pin  avid.PinID
}

func (l *sealLab) Call(_ context.Context, m rpc.Spec, to sign.PublicKey, head rpc.Head, _ ...[]byte) (rpc.Head, *pool.Buffer, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var reply wire.Records
	switch m.Op {
	case method.Seals.Op:
		if l.spread {
			reply.Records = [][]byte{l.seal.Bytes()}
		}
	case method.Tombstones.Op:
		if raw := l.tombstones[heldTombstone{to, ok(codec.Unmarshal[wire.Tombstones](head, len(head))).Pins[0]}]; raw != nil {
			reply.Records = [][]byte{raw}
		}
	case method.Unpin.Op:
		raw := ok(codec.Unmarshal[wire.Keep](head, len(head))).Record
		pin := record.PinOf(ok(record.Verify[record.Tombstone](l.epoch.ID(), raw)))
		if pin == record.PinOf(l.seal) {
			l.unpinLeft = true
			return nil, nil, fault.Unavailable.Errorf("no reply")
		}
		l.tombstones[heldTombstone{to, pin}] = raw
	}
	return codec.Marshal(reply), new(pool.Buffer), nil
}

func TestNoPruneCountsOnASealWhoseUnpinIsOnItsWay(t *testing.T) {
	for _, givenUp := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			l := &sealLab{lineLab: newLineLab(t, unlimited), tombstones: map[heldTombstone][]byte{}}
			grant := record.Grant{Node: l.Self(), Series: 1, Number: 1}
			l.seal = ok(record.Sign(labKey(9), l.epoch.ID(), record.Seal{Grant: grant, Name: []byte("name")}))
			client := quorum.Start(l, l, slog.New(slog.DiscardHandler))
			defer client.Close()
			p := &pins{signer: signer{client, labKey(9), l.Self(), l.epoch.ID()}, now: time.Now}
			if givenUp {
				a := &abandoned{pins: p, drafts: new(drafts)}
				_ = a.settle(t.Context(), orphan{grant: grant, pin: record.PinOf(l.seal), maybeSealed: true})
			}
			var unpinLeft bool
			l.change(func() { l.spread, unpinLeft = true, l.unpinLeft })
			if err := p.Confirm(t.Context(), record.PinOf(l.seal)); unpinLeft != givenUp || (err == nil) == givenUp {
				t.Errorf("given up: %t; the unpin has left: %t; the confirmation says: %v", givenUp, unpinLeft, err)
			}
		})
	}
}
