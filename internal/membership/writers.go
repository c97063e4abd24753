package membership

import (
	"cmp"
	"context"
	"fmt"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/units"
)

// AddWriter lets a key write, under a quota. For one that is listed already it
// sets the quota.
func (ad *admin) AddWriter(ctx context.Context, req api.WriterRequest) (api.Change, error) {
	return ad.editWriter(ctx, req.Writer, false, "may write"+describeQuota(req.Quota), func(r *swarm.Draft, key sign.PublicKey) {
		r.Writers[key] = req.Quota
	})
}

// SetQuota is AddWriter for a writer that must be listed.
func (ad *admin) SetQuota(ctx context.Context, req api.WriterRequest) (api.Change, error) {
	return ad.editWriter(ctx, req.Writer, true, "may write"+describeQuota(req.Quota), func(r *swarm.Draft, key sign.PublicKey) {
		r.Writers[key] = req.Quota
	})
}

// RemoveWriter takes a key off the list. What it has pinned stays.
func (ad *admin) RemoveWriter(ctx context.Context, req api.WriterRequest) (api.Change, error) {
	outcome := "may no longer write; its pins stay"
	if ad.epochs.current().Open().Cap > 0 {
		outcome = "is no longer listed, but may write as anyone may; its pins stay"
	}
	return ad.editWriter(ctx, req.Writer, true, outcome, func(r *swarm.Draft, key sign.PublicKey) { delete(r.Writers, key) })
}

func (ad *admin) editWriter(ctx context.Context, typed string, listed bool, outcome string, apply func(*swarm.Draft, sign.PublicKey)) (api.Change, error) {
	var name string
	d, err := ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
		key, err := findWriter(d, typed)
		if err != nil {
			return err
		}
		if name = describeWriter(d, key); d.IsPurged(key) {
			return fault.Conflict.Errorf("%s has been purged, and its key can never write again: let that machine join from an empty home", name)
		}
		if _, ok := r.Writers[key]; listed && !ok {
			return fault.NotFound.Errorf("%s is not a listed writer: see `avidp2p swarm writer ls`, or add it with `avidp2p swarm writer add`", name)
		}
		apply(r, key)
		// A member's role follows, unless it says that the node stores.
		for i, m := range r.Members {
			if _, writes := r.Writers[key]; m.Writer == key && !stores(m) {
				if r.Members[i].Role = swarm.RoleReader; writes {
					r.Members[i].Role = swarm.RoleWriter
				}
			}
		}
		return nil
	})
	if err != nil {
		return api.Change{}, err
	}
	return api.Change{Epoch: d.Epoch(), Message: name + " " + outcome + "."}, nil
}

// findWriter tries a key first: a member could take another's key as its name.
func findWriter(d *swarm.Descriptor, typed string) (sign.PublicKey, error) {
	if key, err := sign.Parse("writer key", typed); err == nil {
		return key, nil
	}
	m, err := d.Find(typed)
	if err != nil {
		return sign.PublicKey{}, fault.NotFound.Errorf("%.80q is neither a member nor a writer key: give a name from `avidp2p swarm ls`, or the writer key that `avidp2p status` shows on that node", typed)
	}
	return m.Writer, nil
}

func describeWriter(d *swarm.Descriptor, key sign.PublicKey) string {
	return cmp.Or(writerName(d.Members(), key), "Writer "+key.String())
}

func writerName(members []swarm.Member, key sign.PublicKey) string {
	for _, m := range members {
		if m.Writer == key {
			return m.Name
		}
	}
	return ""
}

func describeQuota(quota int64) string {
	if quota == 0 {
		return ", with no quota"
	}
	return " up to " + units.FormatSize(quota)
}

// SetOpenWriting says whether anyone may write to a public swarm, and how much.
func (ad *admin) SetOpenWriting(ctx context.Context, req api.OpenWriting) (api.Change, error) {
	var open swarm.Open
	message := "Only listed writers may write. What others have pinned stays."
	if req.Enabled {
		if req.Quota <= 0 || req.Cap <= 0 {
			return api.Change{}, fault.Malformed.Errorf("open writing needs a quota for each writer and a cap for all together, since anyone can make new writer keys")
		}
		open = swarm.Open{Quota: req.Quota, Cap: req.Cap}
		message = fmt.Sprintf("Anyone may write up to %s, and all unlisted writers together up to %s.", units.FormatSize(req.Quota), units.FormatSize(req.Cap))
	}
	d, err := ad.issuer.change(ctx, func(_ *swarm.Descriptor, r *swarm.Draft) error {
		r.Open = open
		return nil
	})
	if err != nil {
		return api.Change{}, err
	}
	return api.Change{Epoch: d.Epoch(), Message: message}, nil
}
