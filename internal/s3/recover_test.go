package s3

import (
	"context"
	"fmt"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func startWithALock(t *testing.T, data []byte) (g *gateway, id string) {
	g = start(t)
	g.enableLocks(nil)
	return g, g.putVersion("k", data, lockedFor("COMPLIANCE", 1))
}

func TestAnExtensionAfterARecoveryReachesTheSeats(t *testing.T) {
	g, id := startWithALock(t, nil)
	must(g.server.backend.amend(*bucket, "k", id, func(_ *history, v *version) error {
		v.Enforced = lastDate.UnixMilli()
		return nil
	}))
	must(g.server.Recover(ctx, api.S3RecoverOptions{}))
	same(t, g.retain("k", id, compliance, inDays(9), false), "")
	g.store.Advance(2 * day)
	g.held()
	same(t, len(g.pins(catalog.LockSpace)), 1)
}

func TestAThiefsAccessKeysCanBeRemovedAfterARecovery(t *testing.T) {
	g, _ := startWithALock(t, nil)
	g.newKey("thief", "write")
	check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
		txn.Put(accessKeyPrefix+"junk", []byte("junk"), nil)
		txn.Put(accessKeyPrefix+"misplaced", must(access.NewKey(api.S3KeyRequest{Name: "other", Access: "read"}, *inDays(0))).Encode(), nil)
		return nil
	}))
	same(t, must(g.server.Recover(ctx, api.S3RecoverOptions{})).SetAside, 2)
	_, err := g.server.RemoveKey(ctx, "thief")
	check(t, err)
	same(t, len(must(g.server.Keys(ctx)).Keys), 0)
}

func TestALockThatCannotBePinnedAgainIsNotTakenForForged(t *testing.T) {
	g, _ := startWithALock(t, noise(1, large))
	g.store.SetHook(failing(stripetest.OpSeal, fault.NotFound.Errorf("the pin was removed")))
	report, _ := g.server.Recover(ctx, api.S3RecoverOptions{})
	same(t, fmt.Sprint(report.Failed, report.Ignored), "1 0")
}

func TestAFormerArchiveHoldsUpNoRecovery(t *testing.T) {
	g, _ := startWithALock(t, nil)
	former := start(t)
	former.store.SetHook(func(context.Context, stripetest.Call) error { return fault.Unavailable.Errorf("down") })
	g.server.formers.set("FORMER", former.server)
	report, err := g.server.Recover(ctx, api.S3RecoverOptions{})
	same(t, fmt.Sprint(report.Locks, fault.Unavailable.Is(err)), "1 true")
}
