package membership

import (
	"crypto/ed25519"
	"maps"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func TestAdoptingAKeyGainsNoRights(t *testing.T) {
	type quotas = map[sign.PublicKey]int64
	admin := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	node, own, others, stranger := sign.PublicKey{1}, sign.PublicKey{2}, sign.PublicKey{3}, sign.PublicKey{4}
	first := must(swarm.New(admin, swarm.Genesis{Seats: 4, Members: []swarm.Member{
		{Node: sign.PublicKey{9}, Writer: others, Name: "other"}, {Node: node, Writer: own, Name: "importer"},
	}}))(t)
	for name, c := range map[string]struct {
		before, after quotas
		adopts        sign.PublicKey
	}{
		"a listed key keeps its quota":         {quotas{own: 0, others: 5}, quotas{others: 5}, others},
		"an unlisted key takes the old place":  {quotas{own: 0, others: 5}, quotas{stranger: 0, others: 5}, stranger},
		"a quota cannot be left behind":        {quotas{own: 7}, nil, stranger},
		"a reader cannot become a writer":      {quotas{others: 0}, nil, stranger},
		"a key that the admin barred stays so": {quotas{own: 0}, nil, others},
	} {
		r := first.Draft()
		r.Writers = c.before
		d := must(r.Sign(admin))(t)
		r = d.Draft()
		if err := adopt(d, r, node, c.adopts); c.after == nil {
			wantError(t, err, fault.Forbidden, "only the admin")
		} else if m, _ := must(r.Sign(admin))(t).Member(node); err != nil || m.Writer != c.adopts || !maps.Equal(r.Writers, c.after) {
			t.Errorf("%s: writers %v: %v", name, r.Writers, err)
		}
	}

	r := first.Draft()
	r.Level, r.Writers, r.Purged = swarm.PurgeLevel, quotas{own: 0}, []sign.PublicKey{stranger}
	d := must(r.Sign(admin))(t)
	wantError(t, adopt(d, d.Draft(), node, stranger), fault.Forbidden, "purged")
}
