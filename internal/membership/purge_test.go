package membership

import (
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func TestOneMachinesNamePurgesNoSharedArchive(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	shared, single, own := sign.PublicKey{1}, sign.PublicKey{2}, sign.Public(admin.Keys().Writer)
	must(admin.admin.issuer.change(t.Context(), func(_ *swarm.Descriptor, r *swarm.Draft) error {
		r.Members[0].Writer = sign.PublicKey{3} // as if it had imported its keys after joining
		clear(r.Writers)
		for i, m := range []swarm.Member{{Name: "desktop", Writer: shared}, {Name: "laptop", Writer: shared}, {Name: "phone", Writer: own}, {Name: "tenant", Writer: single}} {
			m.Node, m.Role = sign.PublicKey{9, byte(i)}, swarm.RoleReader
			r.Members = append(r.Members, m)
		}
		return nil
	}))(t)
	purge := func(writer string, yes bool) error {
		return errOf(admin.PurgeWriter(t.Context(), api.PurgeRequest{Writer: writer, Yes: yes}))
	}
	wantError(t, purge("laptop", true), fault.Conflict, "desktop and laptop share one archive")
	wantError(t, purge("phone", true), fault.Conflict, "share one archive")
	wantError(t, purge(shared.String(), false), fault.Malformed, "desktop and laptop")
	wantError(t, purge(sign.PublicKey{9, 3}.String(), true), fault.Malformed, "identity of the node tenant")
	if purged := admin.Current().Purged(); len(purged) > 0 {
		t.Fatalf("%v are purged", purged)
	}
	check(t, purge("tenant", true))
	check(t, purge(shared.String(), true))
	if d := admin.Current(); !d.IsPurged(single) || !d.IsPurged(shared) {
		t.Errorf("only %v are purged", d.Purged())
	}
}
