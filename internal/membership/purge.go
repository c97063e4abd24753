package membership

import (
	"context"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// PurgeWriter has every seat delete what a writer has pinned, each pin once its retention has
// ended. It cannot be undone: a node that hears of it late must find the order still standing,
// so the key never writes again.
func (ad *admin) PurgeWriter(ctx context.Context, req api.PurgeRequest) (api.Change, error) {
	var name string
	d, err := ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		key, err := findWriter(d, req.Writer)
		if err != nil {
			return err
		}
		users := ad.usersOf(d, key)
		if name = describeWriter(d, key); len(users) > 1 {
			name = "The writer that " + strings.Join(users, " and ") + " share"
		}
		_, notAKey := sign.Parse("writer key", req.Writer)
		node, isNode := d.Member(key)
		switch _, listed := r.Writers[key]; {
		case d.Level() < swarm.PurgeLevel:
			return fault.Conflict.Errorf("purging a writer needs format level %d: run `avidp2p swarm upgrade` first", swarm.PurgeLevel)
		case isNode && node.Writer != key:
			return fault.Malformed.Errorf("that is the identity of the node %s, and not a writer key: see `avidp2p swarm writer ls`", node.Name)
		// Whoever names one machine does not expect to lose what the others have stored.
		case notAKey != nil && len(users) > 1:
			return fault.Conflict.Errorf("%s share one archive, and a purge would delete the pins of them all. "+
				"To be rid of one machine, use `avidp2p swarm remove`. To delete the whole archive, give its writer key, %v", strings.Join(users, " and "), key)
		case listed:
			return fault.Conflict.Errorf("%s may still write: take it off the list first, with `avidp2p swarm writer rm`", name)
		case !req.Yes:
			return fault.Malformed.Errorf("this deletes all pins and buckets of %s for good, and bars its key from writing again; "+
				"`avidp2p swarm writer ls` shows how much that is, and --yes confirms it. "+
				"A machine that has imported other keys may still use the pins of this one: see the former writers in its `avidp2p status`", name)
		case !slices.Contains(r.Purged, key):
			r.Purged = append(r.Purged, key)
		}
		return nil
	})
	if err != nil {
		return api.Change{}, err
	}
	return api.Change{Epoch: d.Epoch(), Message: name + " is purged. The seats delete its pins now, and each retained one when its retention ends."}, nil
}

// usersOf names the members that are known to have a writer key. Of its own node, the admin also
// knows the keys that the swarm does not list it with.
func (ad *admin) usersOf(d *swarm.Descriptor, key sign.PublicKey) (names []string) {
	own := slices.ContainsFunc(ad.keys.get().Archives(), func(a config.Archive) bool { return sign.Public(a.Writer) == key })
	for _, m := range d.Members() {
		if m.Writer == key || own && m.Node == ad.self {
			names = append(names, m.Name)
		}
	}
	return names
}
