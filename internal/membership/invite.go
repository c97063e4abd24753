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
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/units"
	"github.com/avidp2p/avidp2p/p2p"
)

const defaultInviteLife = "24h"

// Invite issues a single-use invite. A public swarm's reader invite is instead
// for any number of nodes, and any node can make it.
func (s *Service) Invite(ctx context.Context, req api.InviteRequest) (api.Invite, error) {
	role, err := swarm.ParseRole(cmp.Or(req.Role, api.RoleStorage))
	if err != nil {
		return api.Invite{}, err
	}
	t := swarm.Ticket{Role: role, Write: role != swarm.RoleReader && !req.NoWrite, Quota: req.Quota}
	expires, err := units.ParseDate(cmp.Or(req.Expires, defaultInviteLife), s.now())
	switch d := s.Current(); {
	case err != nil:
		return api.Invite{}, err
	case !expires.After(s.now()):
		return api.Invite{}, fault.Malformed.Errorf("the invite would have expired already, at %s: give a later date, or a duration such as 7d", expires.Format(time.RFC3339))
	case role == swarm.RoleWriter && req.NoWrite:
		return api.Invite{}, fault.Malformed.Errorf("a writer that may not write is a reader: use --role reader")
	case req.Quota != 0 && !t.Write:
		return api.Invite{}, fault.Malformed.Errorf("a node that may not write needs no quota: leave it out")
	case role == swarm.RoleReader && d.Public():
		if req.Expires != "" {
			return api.Invite{}, fault.Malformed.Errorf("anyone may read a public swarm, so its reader invite cannot expire: leave the expiry out")
		}
		invite := swarm.Invite{Swarm: s.id, Contacts: s.contacts(d)}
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
	d, err := s.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		r.Tickets = append(r.Tickets, t)
		return nil
	})
	if err != nil {
		return api.Invite{}, err
	}
	invite := swarm.Invite{Swarm: s.id, Contacts: s.contacts(d), Key: key, Epoch: d.Epoch(), Expires: time.Unix(t.Expires, 0), PSK: s.Keys().PSK}
	return api.Invite{Invite: invite.Text(), Role: role.String(), ID: t.ID(), Expires: invite.Expires.UTC()}, nil
}

// contacts returns this node, if it is a member, and a few that are likely up.
func (s *Service) contacts(d *swarm.Descriptor) (contacts []swarm.Contact) {
	if _, ok := d.Member(s.self); ok {
		contacts = append(contacts, s.contact(s.self))
	}
	for _, node := range s.others(d, adminFanout) {
		if m, _ := d.Member(node); stores(m) && len(contacts) < inviteContacts {
			if c := s.contact(node); len(c.Addrs) > 0 {
				// These are only a fallback, and an invite should be short.
				c.Addrs = c.Addrs[:min(len(c.Addrs), swarm.MaxContactAddrs/2)]
				contacts = append(contacts, c)
			}
		}
	}
	return contacts
}

// contact puts a node's TCP addresses first, as an invite has room for only some.
func (s *Service) contact(node sign.PublicKey) swarm.Contact {
	var tcp, rest []multiaddr.Multiaddr
	for _, text := range s.host.AddrsOf(node) {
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
func (s *Service) Revoke(ctx context.Context, req api.RevokeRequest) (api.Change, error) {
	id := strings.ToLower(strings.TrimSpace(req.Invite))
	if invite, err := swarm.ParseInvite(req.Invite); err == nil && invite.Key != nil {
		id = swarm.Ticket{Key: sign.Public(invite.Key)}.ID()
	}
	d, err := s.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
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

const applicationDomain sign.Domain = "avidp2p/application/1"

// applicant is a node that asks to be a member.
type applicant struct {
	Node     sign.PublicKey `cbor:"node"`
	Writer   sign.PublicKey `cbor:"writer"`
	Ticket   sign.PublicKey `cbor:"ticket"` // zero in an offer
	Name     string         `cbor:"name"`
	Zone     string         `cbor:"zone"`
	Capacity int64          `cbor:"capacity"`
}

// application is signed by every key that it names. So any member can pass it
// on, and nobody can enrol another's node or writer key.
type application struct {
	Applicant applicant      `cbor:"applicant"`
	ByNode    sign.Signature `cbor:"by_node"`
	ByWriter  sign.Signature `cbor:"by_writer"`
	ByTicket  sign.Signature `cbor:"by_ticket"`
}

func newApplication(keys config.Keys, ticket ed25519.PrivateKey, self account) (a application) {
	a.Applicant = applicant{Node: sign.Public(keys.Identity), Writer: sign.Public(keys.Writer), Name: orHostName(self.Name), Zone: self.Zone, Capacity: self.Capacity}
	if ticket != nil {
		a.Applicant.Ticket = sign.Public(ticket)
	}
	body := codec.Marshal(a.Applicant)
	a.ByNode, a.ByWriter = applicationDomain.Sign(keys.Identity, keys.Swarm, body), applicationDomain.Sign(keys.Writer, keys.Swarm, body)
	if ticket != nil {
		a.ByTicket = applicationDomain.Sign(ticket, keys.Swarm, body)
	}
	return a
}

func (a application) valid(id sign.SwarmID) bool {
	who, body := a.Applicant, codec.Marshal(a.Applicant)
	return swarm.ValidLabel(who.Name) && swarm.ValidLabel(who.Zone) && who.Capacity >= 0 &&
		applicationDomain.Verify(who.Node, id, body, a.ByNode) && applicationDomain.Verify(who.Writer, id, body, a.ByWriter) &&
		(who.Ticket == sign.PublicKey{} || applicationDomain.Verify(who.Ticket, id, body, a.ByTicket))
}

var joinMethod = rpc.Method[application, struct{}]{Op: 3, Name: "join", Access: p2p.Invitee, MaxRequest: maxApplicationBytes, MaxReply: 64}

var errInviteSpent = fault.Forbidden.Errorf("the invite has been used or revoked: each works once, so get another with `avidp2p swarm invite` on the admin's node")

// answerJoin redeems an invite. A member that is not the admin passes it on,
// which lets nodes join an admin that has moved or is behind NAT.
func (s *Service) answerJoin(ctx context.Context, from sign.PublicKey, a application, _ rpc.Body) (none struct{}, _ *pool.Buffer, err error) {
	d := s.Current()
	ticket := func(d *swarm.Descriptor) (swarm.Ticket, error) {
		t, ok := d.Ticket(a.Applicant.Ticket)
		if !ok {
			return t, errInviteSpent
		}
		if !t.Live(s.now()) {
			return t, errInviteExpired(time.Unix(t.Expires, 0))
		}
		return t, nil
	}
	if _, err := ticket(d); err != nil {
		return none, nil, err
	}
	if !a.valid(s.id) {
		return none, nil, fault.Malformed.Errorf("the request to join is malformed or not signed by its keys")
	}
	if d.AdminNode() != s.self {
		if _, passed := d.Member(from); passed {
			return none, nil, fault.Unavailable.Errorf("%s is not the admin's node", d.Name(s.self))
		}
		if _, _, err = joinMethod.Call(ctx, s.host, d.AdminNode(), a); err == nil {
			_ = s.SyncFrom(ctx, d.AdminNode()) // so that the new member finds this gate open
		}
		return none, nil, err
	}
	_, err = s.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		t, err := ticket(d)
		if err == nil {
			r.Tickets = slices.DeleteFunc(r.Tickets, func(other swarm.Ticket) bool { return other == t })
			enrol(d, r, a.Applicant, t)
		}
		return err
	})
	return none, nil, err
}

func errInviteExpired(at time.Time) error {
	return fault.Forbidden.Errorf("the invite expired at %s: get another with `avidp2p swarm invite` on the admin's node", at.UTC().Format(time.RFC3339))
}

// enrol adds a member on a ticket's terms. One that is a member already keeps
// whatever rights it has.
func enrol(d *swarm.Descriptor, r *swarm.Draft, a applicant, t swarm.Ticket) swarm.Member {
	m, ok := d.Member(a.Node)
	if !ok {
		m = swarm.Member{Node: a.Node, Name: a.Name, Role: t.Role}
	}
	m.Writer, m.Zone, m.Role = a.Writer, a.Zone, min(m.Role, t.Role)
	m.Leaving = m.Leaving && t.Role != swarm.RoleStorage
	if _, listed := r.Writers[a.Writer]; t.Write && !listed {
		r.Writers[a.Writer] = t.Quota
	}
	m = r.SetMember(m)
	if d.Forming() {
		r.Plan()
	}
	return m
}
