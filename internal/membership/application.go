package membership

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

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
	// Level is as in an account. It is not signed, because a node of level 1 checks
	// the signatures against only the fields that it knows.
	Level int `cbor:"level,omitempty"`
}

func newApplication(keys config.Keys, ticket ed25519.PrivateKey, self account) (a application) {
	a.Applicant = applicant{Node: sign.Public(keys.Identity), Writer: sign.Public(keys.Writer), Name: orHostName(self.Name), Zone: self.Zone, Capacity: self.Capacity}
	a.Level = self.Level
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
func (ad *admin) answerJoin(ctx context.Context, from sign.PublicKey, a application, _ rpc.Body) (none struct{}, _ *pool.Buffer, err error) {
	d := ad.epochs.current()
	ticket := func(d *swarm.Descriptor) (swarm.Ticket, error) {
		t, ok := d.Ticket(a.Applicant.Ticket)
		if !ok {
			return t, errInviteSpent
		}
		if !t.Live(ad.now()) {
			return t, errInviteExpired(time.Unix(t.Expires, 0))
		}
		return t, nil
	}
	// A member of level 1 drops the level from an application that it passes on.
	who := "the joining node"
	if isMember(d, from) {
		who += ", or " + d.Name(from) + ", which passed its request on,"
	}
	if _, err := ticket(d); err != nil {
		return none, nil, err
	}
	if !a.valid(ad.id) {
		return none, nil, fault.Malformed.Errorf("the request to join is malformed or not signed by its keys")
	}
	if d.AdminNode() != ad.self {
		if _, passed := d.Member(from); passed {
			return none, nil, fault.Unavailable.Errorf("%s is not the admin's node", d.Name(ad.self))
		}
		if _, _, err = joinMethod.Call(ctx, ad.host, d.AdminNode(), a); err == nil {
			_ = ad.syncer.syncFrom(ctx, d.AdminNode()) // so that the new member finds this gate open
		}
		return none, nil, err
	}
	_, err = ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		t, err := ticket(d)
		if err = cmp.Or(err, checkLevel(d, who, a.Level)); err == nil {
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
