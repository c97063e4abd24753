package repair

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// errLater leaves an entry open.
var errLater = errors.New("the entry cannot be taken yet")

// entryTaker acts on the entries of peers' journals. A ready vote is only a hint, which other
// seats must confirm. A record or a fraud proof verifies by itself.
type entryTaker struct {
	*shared
	// vouchers holds who has the records that one seat's word is not enough for.
	vouchers *lru.Cache[voucher, struct{}]
	// disputed holds the pins whose unpins the node has seen and cannot take yet.
	disputed *lru.Cache[avid.PinID, struct{}]
	// disputedRuns holds the same for runs.
	disputedRuns *lru.Cache[record.Run, struct{}]
}

// voucher says that a seat's journal has the record with this hash.
type voucher struct {
	record [32]byte
	seat   sign.PublicKey
}

func newEntryTaker(s *shared) *entryTaker {
	vouchers, _ := lru.New[voucher, struct{}](maxVouchers) // fails only for a size below 1
	disputed, _ := lru.New[avid.PinID, struct{}](maxVouchers)
	disputedRuns, _ := lru.New[record.Run, struct{}](maxDisputedRuns)
	return &entryTaker{shared: s, vouchers: vouchers, disputed: disputed, disputedRuns: disputedRuns}
}

func (et *entryTaker) dispute(unpin rules.Tombstone) {
	if unpin.Body().IsRun() {
		et.disputedRuns.Add(record.RunOf(unpin), struct{}{})
	} else {
		et.disputed.Add(record.PinOf(unpin), struct{}{})
	}
}

func (et *entryTaker) isDisputed(pin avid.PinID) bool {
	return et.disputed.Contains(pin) || slices.ContainsFunc(et.disputedRuns.Keys(), func(run record.Run) bool { return run.Holds(pin) })
}

// page is one page of one peer's journal while it is being taken.
type page struct {
	*entryTaker
	view *seat.View
	peer sign.PublicKey
	// again is set for entries that have been read before.
	again bool
	// sync exchanges epochs with the peer, which may know of writers and levels that this node
	// does not. Exchanges are spaced out, so a page makes one at most.
	sync func() bool
}

// take returns what has become of each entry, once all that they led to is on the disk. An
// error means that the page must be read again.
func (et *entryTaker) take(ctx context.Context, v *seat.View, peer sign.PublicKey, entries []wire.Entry, again bool) ([]seat.Verdict, error) {
	p := page{entryTaker: et, view: v, peer: peer, again: again, sync: sync.OnceValue(func() bool { return et.Client.Sync(ctx, peer) })}
	verdicts := make([]seat.Verdict, len(entries))
	if err := p.takeHints(ctx, entries, verdicts); err != nil {
		return nil, err
	}
	writes, unpins := map[int]*datastore.Write{}, map[string]bool{}
	for i, entry := range entries {
		// A run that others overlap has an entry for each of its parts, and the first stands for all.
		if entry.Ready != nil || unpins[string(entry.Tombstone)] {
			continue
		}
		unpins[string(entry.Tombstone)] = entry.Tombstone != nil
		write, err := p.takeRecord(ctx, entry)
		if fault.Malformed.Is(err) {
			return nil, et.Client.Caught(peer, err)
		}
		if verdicts[i] = verdictOn(err); write != nil {
			writes[i] = write
		}
	}
	for i, write := range writes {
		verdicts[i] = verdictOn(write.Wait())
	}
	if len(writes) > 0 {
		et.Seat.Needs.Reap.Send()
	}
	return verdicts, ctx.Err()
}

func verdictOn(err error) seat.Verdict {
	switch {
	// The record is stored, or is refused for a lasting reason.
	case err == nil, errors.Is(err, datastore.ErrUnpinned), fault.Forbidden.Is(err), fault.Quota.Is(err):
		return seat.Settled
	case errors.Is(err, errLater):
		return seat.Open
	}
	return seat.Owed
}

func (p page) takeHints(ctx context.Context, entries []wire.Entry, verdicts []seat.Verdict) error {
	for _, gen := range p.view.Generations() {
		if err := p.takeHintsOf(ctx, gen, entries, verdicts); err != nil {
			return err
		}
	}
	return nil
}

func (p page) takeHintsOf(ctx context.Context, gen swarm.Generation, entries []wire.Entry, verdicts []seat.Verdict) error {
	var hints []avid.Instance
	isHint := func(entry wire.Entry) bool { return entry.Ready != nil && gen.GroupOf(entry.Ready.CID) == entry.Group }
	for _, entry := range entries {
		if id := entry.Ready; isHint(entry) {
			if known, err := p.Store.Knows(entry.Group, *id); err != nil {
				return err
			} else if !known {
				hints = append(hints, *id)
			}
		}
	}
	if len(hints) == 0 {
		return nil
	}
	judged, dismissed := p.Seat.Poller.Confirm(ctx, p.peer, gen, hints), 0
	for i, entry := range entries {
		if !isHint(entry) {
			continue
		}
		switch verdicts[i] = judged[*entry.Ready]; {
		case verdicts[i] == seat.Dismissed:
			dismissed++
		// Honest seats may have taken that unpin, and will then never confirm the hint. It stays
		// parked, so the stripe is still fetched if enough of them keep it.
		case verdicts[i] == seat.Owed && p.isDisputed(entry.Ready.Pin):
			verdicts[i] = seat.Open
		}
	}
	if dismissed > wire.MaxBatch/2 { // each false hint costs a question to every seat
		wake.Sleep(ctx, time.Second)
	}
	return nil
}

func (p page) takeRecord(ctx context.Context, entry wire.Entry) (*datastore.Write, error) {
	g, legacy := wire.LegacyOf(entry.Group)
	if legacy {
		g, _ = p.view.Heir(g)
	}
	switch a := p.view.Assigned[g]; {
	case entry.Tombstone != nil:
		return p.takeUnpin(entry.Tombstone)
	case a == nil, entry.Fraud == nil && p.view.Superseded(g):
	case entry.Seal != nil:
		return p.takeSeal(a, entry.Seal)
	case entry.Head != nil:
		head, quota, err := admit[record.Head](p, a, entry.Head)
		if err == nil && rules.CheckTerm(head.Body().Term, p.Now()) != nil {
			err = errLater
		}
		if err == nil {
			_, err = p.Store.Head(a.Place, head, quota)
		}
		return nil, err
	case entry.Fraud != nil:
		from := a.SeatOf(p.peer)
		if from < 0 {
			from = a.Seat
		}
		if err := p.Seat.Shares.FetchFraud(ctx, p.peer, from, a.Group, *entry.Fraud); err != nil {
			return nil, errLater
		}
	}
	return nil, nil
}

func (p page) takeUnpin(raw []byte) (*datastore.Write, error) {
	// Every peer's journal has it, so look before paying for the signature.
	unverified, err := record.Load[record.Tombstone](p.view.ID(), raw)
	if err != nil {
		return nil, err
	}
	// A run is stored again, since a crash may have cut short the deleting of what it ends.
	if !unverified.Body().IsRun() {
		if known, err := p.Store.Tombstones([]avid.PinID{record.PinOf(unverified)}); err != nil || len(known) > 0 {
			return nil, err
		}
	}
	unpin, err := record.Verify[record.Tombstone](p.view.ID(), raw)
	if err != nil {
		return nil, err
	}
	body, members := unpin.Body(), p.Client.Members
	quota, _ := p.Seat.Records.QuotaOf(unpin.Writer())
	doubted := rules.MayHaveBeenRefused(body)
	farTooEarly := rules.IsFarTooEarly(body, p.Now())
	vouched := (doubted || farTooEarly || quota != datastore.NoQuota) && p.vouch(raw)
	if fault.Stale.Is(rules.CheckUnpin(members.Current(), body, p.Now())) {
		p.sync()
	}
	if rules.CheckUnpin(members.Current(), body, p.Now()) != nil {
		if !p.again && !vouched && farTooEarly {
			_ = p.Client.Caught(p.peer, errors.New("an unpin of a pin that is retained, by this machine's clock"))
		}
	} else if vouched || !doubted {
		return p.Seat.Records.Bury(unpin, vouched), nil
	}
	// Time may pass, or more seats may vouch. Vouchers are only in memory, so look again.
	// One seat's word for an unpin that cannot be due must not stop the wait for a retained stripe.
	if vouched || !farTooEarly {
		p.dispute(unpin)
	}
	return nil, errLater
}

func (p page) takeSeal(a *seat.Assignment, raw []byte) (*datastore.Write, error) {
	unverified, err := record.Load[record.Seal](p.view.ID(), raw)
	if err != nil {
		return nil, err
	}
	if known, err := p.Store.Growth().SealedIn(a.Group, record.PinOf(unverified)); err != nil || known {
		return nil, err
	}
	seal, quota, err := admit[record.Seal](p, a, raw)
	if err != nil {
		return nil, err
	}
	if grant := seal.Body().Grant; rules.CheckBound(p.Client.Members.Current(), grant) != nil {
		if p.sync(); rules.CheckBound(p.Client.Members.Current(), grant) != nil {
			return nil, errLater
		}
	}
	return p.Store.Seal(a.Place, seal, quota), nil
}

// admit verifies a seal or a head, and returns the quota to store it under.
func admit[B record.Body](p page, a *seat.Assignment, raw []byte) (record.Signed[B], datastore.Quota, error) {
	r, err := record.Verify[B](p.view.ID(), raw)
	if err != nil {
		return r, 0, err
	}
	if a.Generation.GroupOf(r.Writer()) != a.Group {
		return r, 0, fault.Malformed.Errorf("a record in the wrong group")
	}
	if _, mayWrite := p.Client.Members.Current().Writer(r.Writer()); !mayWrite && !p.sync() {
		return r, 0, fault.Unavailable.Errorf("the peer did not say which epoch it is at")
	}
	stored, err := p.Store.Usage(r.Writer())
	if err != nil || rules.TakenOnTrust(p.Client.Members.Current(), r.Writer(), stored) || p.vouchIn(raw, a) {
		return r, datastore.NoQuota, err
	}
	quota, err := p.Seat.Records.QuotaOf(r.Writer())
	return r, quota, err
}

// vouchIn notes that the peer has a record, and reports whether more of a group's seats have it
// than can lie, or more of its elder's. A predecessor speaks for this node's own seat.
func (p page) vouchIn(raw []byte, a *seat.Assignment) bool {
	hash := blake3.Sum256(raw)
	p.vouchers.Add(voucher{hash, p.peer}, struct{}{})
	enough := func(seats []sign.PublicKey) bool {
		having := slices.DeleteFunc(slices.Clone(seats), func(node sign.PublicKey) bool { return !p.vouchers.Contains(voucher{hash, node}) })
		return len(seats) > 0 && len(having) >= avid.ThresholdsOf(len(seats)).OneHonest
	}
	return enough(p.sources(p.view, a)) || enough(elders(p.view, a))
}

// vouch is vouchIn for a record that every group keeps.
func (p page) vouch(raw []byte) bool {
	for _, a := range p.view.Assigned {
		source := a.SeatOf(p.peer) >= 0 || p.sources(p.view, a)[a.Seat] == p.peer || slices.Contains(elders(p.view, a), p.peer)
		if source && p.vouchIn(raw, a) {
			return true
		}
	}
	return false
}
