package membership

import (
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// A member that imports keys after it has joined writes with another key than the one that the
// descriptor lists for it. A writer's rights end with the last member that has its key, so
// removing the machine that the keys came from would stop this one too. The member therefore
// asks the admin's node to list its new key in place of the old.

// Each change of a key costs an epoch, so all members together get so many.
const adoptionBurst, adoptionInterval = 16, 10 * time.Minute

var adoptMethod = rpc.Method[application, struct{}]{Op: 9, Name: "adopt", Access: p2p.Member, MaxRequest: maxApplicationBytes, MaxReply: 64}

// AdoptWriter has the node's present writer key listed as this member's. The one that was listed
// can no longer write, unless another member has it. Trying again may help unless the error is Forbidden.
func (s *Service) AdoptWriter(ctx context.Context) error {
	d := s.Current()
	admin, err := s.surveyor.accountOf(ctx, d.AdminNode())
	if err != nil {
		return err
	}
	if admin.Level == 0 {
		return fault.Forbidden.Errorf("the admin's node runs an older release")
	}
	ctx, cancel := context.WithTimeout(ctx, 4*s.timing.Call)
	defer cancel()
	if _, _, err := adoptMethod.Call(ctx, s.host, d.AdminNode(), newApplication(s.Keys(), nil, s.surveyor.ownAccount())); err != nil {
		return err
	}
	return s.syncer.syncFrom(ctx, d.AdminNode())
}

func (ad *admin) answerAdopt(ctx context.Context, from sign.PublicKey, a application, _ rpc.Body) (none struct{}, _ *pool.Buffer, err error) {
	if a.Applicant.Node != from || !a.valid(ad.id) {
		return none, nil, fault.Malformed.Errorf("the request is malformed or not signed by its keys")
	}
	if !ad.issuer.acting(ad.epochs.current()) {
		return none, nil, fault.Unavailable.Errorf("this is not the admin's node")
	}
	// A refusal costs no epoch, and so must not use up the others' turns.
	d := ad.epochs.current()
	if err := adopt(d, d.Draft(), from, a.Applicant.Writer); err != nil {
		return none, nil, err
	}
	if m, _ := d.Member(from); m.Writer != a.Applicant.Writer && !ad.adoptions.AllowN(ad.now(), 1) {
		return none, nil, fault.Unavailable.Errorf("too many members are changing their writer keys just now")
	}
	_, err = ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error { return adopt(d, r, from, a.Applicant.Writer) })
	return none, nil, err
}

// adopt gives a member no right that it lacked. A key that is listed keeps its quota, and whoever
// holds it could write with it before. A key that is not listed takes over the old key's place,
// but only if that had no quota: else a member could start afresh with each new key.
func adopt(d *swarm.Descriptor, r *swarm.Draft, node, writer sign.PublicKey) error {
	m, ok := d.Member(node)
	if !ok {
		return fault.Forbidden.Errorf("this node is not a member")
	}
	old := m.Writer
	if old == writer {
		return nil
	}
	if d.IsPurged(writer) {
		return fault.Forbidden.Errorf("the writer %s has been purged, and can never write again", writer)
	}
	m.Writer = writer
	r.SetMember(m)
	shared := slices.ContainsFunc(r.Members, func(other swarm.Member) bool { return other.Writer == old })
	if _, listed := r.Writers[writer]; !listed {
		// If another member has the new key, then the admin has taken its rights on purpose.
		barred := slices.ContainsFunc(d.Members(), func(other swarm.Member) bool { return other.Writer == writer })
		if quota, writes := r.Writers[old]; !writes || quota != 0 || barred {
			return fault.Forbidden.Errorf("the writer %s may not write, and only the admin can change that", writer)
		}
		r.Writers[writer] = 0
	}
	if !shared {
		delete(r.Writers, old)
	}
	return nil
}
