package membership

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/units"
)

const defaultInviteLife = "24h"

// Invite issues a single-use invite. A public swarm's reader invite is instead
// for any number of nodes, and any node can make it.
func (ad *admin) Invite(ctx context.Context, req api.InviteRequest) (api.Invite, error) {
	role, err := swarm.ParseRole(cmp.Or(req.Role, api.RoleStorage))
	if err != nil {
		return api.Invite{}, err
	}
	t := swarm.Ticket{Role: role, Write: role != swarm.RoleReader && !req.NoWrite, Quota: req.Quota}
	expires, err := units.ParseDate(cmp.Or(req.Expires, defaultInviteLife), ad.now())
	switch d := ad.epochs.current(); {
	case err != nil:
		return api.Invite{}, err
	case !expires.After(ad.now()):
		return api.Invite{}, fault.Malformed.Errorf("the invite would have expired already, at %s: give a later date, or a duration such as 7d", expires.Format(time.RFC3339))
	case role == swarm.RoleWriter && req.NoWrite:
		return api.Invite{}, fault.Malformed.Errorf("a writer that may not write is a reader: use --role reader")
	case req.Quota != 0 && !t.Write:
		return api.Invite{}, fault.Malformed.Errorf("a node that may not write needs no quota: leave it out")
	case role == swarm.RoleReader && d.Public():
		if req.Expires != "" {
			return api.Invite{}, fault.Malformed.Errorf("anyone may read a public swarm, so its reader invite cannot expire: leave the expiry out")
		}
		invite := swarm.Invite{Swarm: ad.id, Contacts: ad.contacts(d)}
		if len(invite.Contacts) == 0 {
			return api.Invite{}, fault.Unavailable.Errorf("this node knows no member's address: make the invite on a member")
		}
		return api.Invite{Invite: invite.Text(), Role: role.String(), Public: true}, nil
	}
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return api.Invite{}, err
	}
	t.Key, t.Expires = sign.Public(key), expires.Add(time.Second-1).Unix()
	d, err := ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		r.Tickets = append(r.Tickets, t)
		return nil
	})
	if err != nil {
		return api.Invite{}, err
	}
	invite := swarm.Invite{Swarm: ad.id, Contacts: ad.contacts(d), Key: key, Epoch: d.Epoch(), Expires: time.Unix(t.Expires, 0), PSK: ad.keys.get().PSK}
	return api.Invite{Invite: invite.Text(), Role: role.String(), ID: t.ID(), Expires: invite.Expires.UTC()}, nil
}

// contacts returns this node, if it is a member, and a few that are likely up.
func (ad *admin) contacts(d *swarm.Descriptor) (contacts []swarm.Contact) {
	if _, ok := d.Member(ad.self); ok {
		contacts = append(contacts, ad.contact(ad.self))
	}
	for _, node := range ad.syncer.others(d, adminFanout) {
		if m, _ := d.Member(node); stores(m) && len(contacts) < inviteContacts {
			if c := ad.contact(node); len(c.Addrs) > 0 {
				// These are only a fallback, and an invite should be short.
				c.Addrs = c.Addrs[:min(len(c.Addrs), swarm.MaxContactAddrs/2)]
				contacts = append(contacts, c)
			}
		}
	}
	return contacts
}

// contact puts a node's TCP addresses first, as an invite has room for only some.
func (ad *admin) contact(node sign.PublicKey) swarm.Contact {
	var tcp, rest []multiaddr.Multiaddr
	for _, text := range ad.host.AddrsOf(node) {
		full, _ := multiaddr.NewMultiaddr(text)
		// A member chooses its own addresses, and must not be able to spoil an invite.
		switch addr, _ := peer.SplitAddr(full); {
		case len(addr) < 2 || len(addr.Bytes()) > maxInviteAddrBytes:
		case addr[len(addr)-1].Code() == multiaddr.P_TCP:
			tcp = append(tcp, addr)
		default:
			rest = append(rest, addr)
		}
	}
	return swarm.Contact{Node: node, Addrs: append(tcp, rest...)}
}

// Revoke withdraws an unused invite.
func (ad *admin) Revoke(ctx context.Context, req api.RevokeRequest) (api.Change, error) {
	id := strings.ToLower(strings.TrimSpace(req.Invite))
	if invite, err := swarm.ParseInvite(req.Invite); err == nil && invite.Key != nil {
		id = swarm.Ticket{Key: sign.Public(invite.Key)}.ID()
	}
	d, err := ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		if r.Tickets = slices.DeleteFunc(r.Tickets, func(t swarm.Ticket) bool { return t.ID() == id }); !r.Changed() {
			return fault.NotFound.Errorf("there is no such unused invite: `avidp2p swarm ls` lists them, and any member that has joined by one")
		}
		return nil
	})
	if err != nil {
		return api.Change{}, err
	}
	return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("Invite %s is revoked.", id)}, nil
}
