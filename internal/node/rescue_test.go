package node

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

func TestALostStripeHoldsUpNoReplacementAndWaitsForTheOldHolder(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 5, 4, DefaultLimits, func(s *config.Settings) { s.ReplaceAfter = 3 * time.Second })
	admin, wiped, dead := nodes[0], nodes[3], nodes[4]
	payloads := pinMany(t, admin, 16)
	awaitWhole(t, nodes, len(payloads))
	dead.down(t)
	wiped.wipe(t)
	eventually(t, func() error {
		if seats, _ := admin.members.Current().Load(); seats[dead.key] > 0 {
			return fmt.Errorf("the dead node keeps %d seats", seats[dead.key])
		}
		return nil
	})
	var lost api.Lost
	eventually(t, func() (err error) {
		if lost, err = admin.Rescuer.Lost(t.Context()); err == nil && len(lost.Stripes) == 0 {
			err = errors.New("no stripe is lost")
		}
		return err
	})
	result, err := admin.Rescuer.WriteOff(t.Context(), api.WriteOffRequest{CIDs: []string{lost.Stripes[0].CID}})
	if must(t, err); len(result.Kept) != 1 || !strings.Contains(result.Kept[0], "node5") {
		t.Errorf("while the replaced node is down, a write-off gives %+v", result)
	}

	dead.up(t, "")
	awaitWhole(t, nodes, len(payloads))
	for cid, payload := range payloads {
		mustRead(t, nodes[1], cid, 0, payload)
	}
}

func TestSalvageSpreadsNoUnpinThatMayHaveBeenRefused(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	admin, owner, other := nodes[0], nodes[1], nodes[2]
	p := pin(t, owner, encoding.Standard, randomBytes(1, 5000), time.Now().Add(time.Hour))
	refused := signed(t, owner, record.Tombstone{Grant: grantOf(t, other, p)})
	other.skew.Store(int64(2 * time.Hour))
	req := wire.Vouch{Route: wire.Route{View: admin.members.Current().Group(0).View}, Tombstone: refused.Bytes()}
	if _, _, err := method.Vouch.Call(t.Context(), admin.net, other.key, req); !fault.Forbidden.Is(err) {
		t.Errorf("a seat answers with %v", err)
	}
	if sealed, err := other.store.Sealed(p.ID); err != nil || !sealed {
		t.Errorf("the pin is gone: %v", err)
	}
}
