package membership

import (
	"context"
	"fmt"
	"strings"

	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// admin carries out the commands that change the swarm. Each
// command is an edit that the issuer signs.
type admin struct {
	*env
	keys     *keyring
	epochs   *epochs
	syncer   *syncer
	surveyor *surveyor
	issuer   *issuer
	mover    *mover
	offers   *offerBook
	// adoptions limits the epochs that members can cause.
	adoptions *rate.Limiter
}

// RotateAdminKey replaces the admin key with a new one, in keys/ and in the swarm.
func (ad *admin) RotateAdminKey(ctx context.Context) (api.Change, error) {
	d, err := ad.issuer.change(ctx, func(_ *swarm.Descriptor, r *swarm.Draft) (err error) {
		r.Admin, err = ad.keys.stageAdminKey()
		return err
	})
	if err == nil {
		_, err = ad.keys.adminKey(ad.epochs.current())
	}
	if err != nil {
		return api.Change{}, err
	}
	return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("The admin key is now %s. Back up %s again: older copies cannot change the swarm.", d.Admin(), ad.home.KeysDir())}, nil
}

// Admit accepts an offer of storage, or calls off the draining or the replacement of a member.
func (ad *admin) Admit(ctx context.Context, req api.AdmitRequest) (api.Change, error) {
	var m swarm.Member
	d, err := ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		typed := strings.TrimSpace(req.Peer)
		var a applicant
		if known, _ := d.Find(typed); stores(known) {
			a = applicant{Node: known.Node, Writer: known.Writer, Zone: known.Zone}
		} else if o, err := findOffer(ad.offers.open(d), typed); err == nil {
			a = o.applicant
			if err := checkLevel(d, o.Name, o.level); err != nil {
				return err
			}
		} else {
			return err
		}
		m = enrol(d, r, a, swarm.Ticket{Role: swarm.RoleStorage, Write: req.Write, Quota: req.Quota})
		return nil
	})
	if err != nil {
		return api.Change{}, err
	}
	ad.mover.pardon(m.Node)
	ad.syncer.syncWith(ctx, []sign.PublicKey{m.Node}, ad.timing.Glance)
	return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("%s is a storage node, and gets its part of the seats (see `avidp2p swarm ls`).", m.Name)}, nil
}
