package seat

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

var errNumberEnded = fault.Conflict.Errorf("the upload has been given up, or another copy of this node has used its number; try again")

// historian tells a writer what it has left behind, and anyone what each writer uses.
type historian struct {
	records *Records
	store   *datastore.Store
}

func (h historian) serve(net rpc.Network) {
	method.Mergeable.Answer(net, h.onMergeable)
	method.Numbers.Answer(net, h.onNumbers)
	method.Unsealed.Answer(net, h.onUnsealed)
	method.Usage.Answer(net, h.onUsage)
}

// writerOf returns the writer that a pass lets this caller speak for.
func (r *Records) writerOf(from sign.PublicKey, raw []byte) (sign.PublicKey, error) {
	pass, err := record.Verify[record.Pass](r.views.Current().ID(), raw)
	if err == nil && pass.Body().Node != from {
		err = fault.Forbidden.Errorf("the pass is for another node")
	}
	return pass.Writer(), err
}

// checkNumber must pass, once a seal is on the disk, before that is acknowledged. Package rules
// says why. It does not keep the seal from being stored, or the tombstone of a made-up pin with
// the same number would hide a retained pin from a seat that rebuilds.
func (r *Records) checkNumber(seal rules.Seal) error {
	if seal.Body().Grant.Number == 0 {
		return nil
	}
	ended, err := r.store.History().NumberEnded(record.PinOf(seal))
	if err == nil && ended {
		return errNumberEnded
	}
	return err
}

func (h historian) onMergeable(ctx context.Context, from sign.PublicKey, req wire.Mergeable) (reply wire.MergeableReply, _ error) {
	writer, err := h.records.writerOf(from, req.Pass)
	if err != nil {
		return reply, err
	}
	a, err := h.records.keeping(ctx, from, req.Route, writer)
	if err == nil {
		err = h.records.awaitInformed(ctx, a)
	}
	if err == nil {
		reply.Records, reply.Next, err = h.store.History().Mergeable(writer, req.From, max(h.records.page, minHistoryPage))
	}
	if err != nil {
		return reply, err
	}
	return reply, h.records.views.stillSeated(a)
}

func (h historian) onNumbers(_ context.Context, from sign.PublicKey, req wire.Numbers) (reply wire.NumbersReply, _ error) {
	writer, err := h.records.writerOf(from, req.Pass)
	if err == nil {
		series := record.SeriesOf(h.records.views.Current().ID(), writer, record.Grant{Node: from, Series: req.Series})
		reply.Used, err = h.store.History().UsedFrom(series.At(req.Number))
	}
	return reply, err
}

func (h historian) onUnsealed(_ context.Context, from sign.PublicKey, req wire.Unsealed) (reply wire.UnsealedReply, _ error) {
	if len(req.Pins) > wire.MaxBatch {
		return reply, fault.TooLarge.Errorf("at most %d pins can be looked up at once", wire.MaxBatch)
	}
	writer, err := h.records.writerOf(from, req.Pass)
	if err == nil && len(req.Pins) == 0 {
		reply.Pins, reply.Next, err = h.store.History().Unsealed(writer, req.After, h.records.page)
	}
	for _, pin := range req.Pins {
		if err == nil {
			err = h.describe(writer, pin, &reply)
		}
	}
	return reply, err
}

func (h historian) describe(writer sign.PublicKey, pin avid.PinID, reply *wire.UnsealedReply) error {
	seal, err := h.store.SealOf(pin)
	if err != nil || seal.Bytes() != nil {
		if seal.Writer() == writer {
			reply.Sealed = append(reply.Sealed, pin)
		}
		return err
	}
	grant, err := h.store.History().GrantOf(pin)
	if grant.Bytes() != nil && grant.Writer() == writer {
		reply.Grants = append(reply.Grants, grant.Bytes())
	}
	return err
}

// onUsage tells a guest of one writer only, so that guests cannot list each other.
func (h historian) onUsage(_ context.Context, from sign.PublicKey, req wire.Usage) (reply wire.UsageReply, err error) {
	if _, member := h.records.views.Current().Member(from); member {
		reply.Rows, reply.More, err = h.store.Accounts().ByGroup(req.From, wire.MaxBatch)
		return reply, err
	}
	rows, _, err := h.store.Accounts().ByGroup(req.From, 1)
	reply.Rows = slices.DeleteFunc(rows, func(row wire.Use) bool { return row.Writer != req.From })
	return reply, err
}

// journal leaves out the tombstones that the asker's digest shows it to have.
func (r *Records) journal(cursors []wire.Cursor, digest []byte) (wire.JournalReply, error) {
	last := len(cursors) - 1
	if len(digest) == 0 || last < 0 || cursors[last].Group != wire.TombstoneLog {
		return r.store.Journal(cursors, r.page)
	}
	reply, err := r.store.Journal(cursors[:last], r.page)
	if err == nil {
		err = r.store.History().AddTombstones(&reply, cursors[last], digest, r.page)
	}
	return reply, err
}
