package writer

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// A page is asked for so often while pins on it keep ending.
const listingTries = 5

// pins lists and removes the writer's sealed pins.
type pins struct {
	signer
	now func() time.Time
	// unfinished takes an unpin that has left and may not have reached every group.
	unfinished func(rules.Tombstone)
	// unpinned takes one that has.
	unpinned func(rules.Tombstone)
}

func pinOf(seal rules.Seal) stripe.Pin {
	s := seal.Body()
	pin := stripe.Pin{
		Label: stripe.Label{Space: string(s.Space), Root: s.Root, Name: string(s.Name), Size: s.Size, Class: s.Class, Kind: s.Kind},
		ID:    record.PinOf(seal), Created: time.Unix(0, s.Created).UTC(), RetainUntil: s.Grant.Retention(),
	}
	if s.First != 0 {
		pin.FirstPut = time.Unix(0, s.First).UTC()
	}
	if s.IsCopy() {
		pin.Copy = stripe.Copy{Copy: s.Copy, Created: pin.Created, FirstPut: pin.FirstPut}
	}
	return pin
}

// ownRecords verifies the records in seats' replies, each distinct one once.
type ownRecords[B record.Body] struct {
	signer
	mu    sync.Mutex
	known map[string]record.Signed[B]
}

// verify accepts only this writer's records, and only those that fit the request.
func (o *ownRecords[B]) verify(from sign.PublicKey, reply wire.Records, fits func(record.Signed[B]) bool) ([]record.Signed[B], error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.known == nil {
		o.known = map[string]record.Signed[B]{}
	}
	var records []record.Signed[B]
	for _, raw := range reply.Records {
		r, ok := o.known[string(raw)]
		if !ok {
			var err error
			if r, err = record.Verify[B](o.swarm, raw); err != nil {
				return nil, o.client.Caught(from, err)
			}
			o.known[string(raw)] = r
		}
		if r.Writer() != o.writer || !fits(r) {
			return nil, o.client.Caught(from, errors.New("a record that was not asked for"))
		}
		records = append(records, r)
	}
	return records, nil
}

// keepSeal brings a seal to a quorum.
func (p *pins) keepSeal(ctx context.Context, seal rules.Seal) error {
	_, err := quorum.Gather(ctx, p.client, p.home(), "sealed on", func(ctx context.Context, to quorum.Target) (wire.Records, error) {
		return quorum.Ask(ctx, p.client, method.Seal, to.Node(), wire.Keep{Route: to.Route, Record: seal.Bytes()})
	})
	return err
}

func (p *pins) askSeals(ctx context.Context, req wire.Seals, fits func(rules.Seal) bool) ([][]rules.Seal, error) {
	pass := p.pass()
	records := ownRecords[record.Seal]{signer: p.signer}
	return quorum.Gather(ctx, p.client, p.home(), "listed by", func(ctx context.Context, to quorum.Target) ([]rules.Seal, error) {
		req := req
		req.Route, req.Pass = to.Route, pass
		reply, err := quorum.Ask(ctx, p.client, method.Seals, to.Node(), req)
		if err != nil {
			return nil, err
		}
		seals, err := records.verify(to.Node(), reply, fits)
		for i := range seals {
			if i >= req.Limit || i > 0 && rules.CompareSeals(seals[i-1], seals[i]) >= 0 {
				return nil, p.client.Caught(to.Node(), errors.New("a page of pins that is too long or out of order"))
			}
		}
		return seals, err
	})
}

// liveSeals merges a quorum's replies, in order, and leaves out unpinned pins. It returns
// those too.
func (p *pins) liveSeals(ctx context.Context, replies [][]rules.Seal) (_ []rules.Seal, allEnded []avid.PinID, _ error) {
	listing, records := rules.NewListing(replies), ownRecords[record.Tombstone]{signer: p.signer}
	for batch := range slices.Chunk(listing.Partial(), wire.MaxBatch) {
		found, thresholds, err := quorum.GatherUntil(ctx, p.client, p.home(), "listed by", func(ctx context.Context, to quorum.Target) ([]rules.Tombstone, error) {
			reply, err := quorum.Ask(ctx, p.client, method.Tombstones, to.Node(), wire.Tombstones{Route: to.Route, Pins: batch})
			if err != nil {
				return nil, err
			}
			return records.verify(to.Node(), reply, func(t rules.Tombstone) bool { return slices.ContainsFunc(batch, record.EndedBy(t)) })
		}, func(found [][]rules.Tombstone, thresholds avid.Thresholds) bool {
			_, settled := rules.Ended(batch, found, thresholds, p.now())
			return settled
		})
		if err != nil {
			return nil, nil, err
		}
		ended, _ := rules.Ended(batch, found, thresholds, p.now())
		listing.Remove(ended)
		allEnded = append(allEnded, ended...)
	}
	seals := listing.Seals()
	if p.client.Members.Current().IsPurged(p.writer) { // which leaves no tombstones
		seals = slices.DeleteFunc(seals, func(seal rules.Seal) bool { return rules.CheckEnded(seal.Body().Grant, p.now()) == nil })
	}
	return seals, allEnded, nil
}

// Pins implements stripe.Store.
func (p *pins) Pins(ctx context.Context, q stripe.Query) (stripe.Page, error) {
	seals, next, err := p.page(ctx, q)
	page := stripe.Page{Next: next}
	for _, seal := range seals {
		page.Pins = append(page.Pins, pinOf(seal))
	}
	return page, err
}

func (p *pins) page(ctx context.Context, q stripe.Query) (_ []rules.Seal, next string, _ error) {
	after, err := base64.RawURLEncoding.DecodeString(q.After)
	if err != nil || len(after) > 64 {
		return nil, "", fault.Malformed.Errorf("%.40q is not the \"next\" of a page of pins", q.After)
	}
	if q.Limit <= 0 || q.Limit > stripe.MaxPage {
		q.Limit = stripe.MaxPage
	}
	// One more than the page holds tells whether there is a next one.
	req := wire.Seals{Space: []byte(q.Space), Root: q.Root, After: after, Limit: q.Limit + 1}
	fits := func(seal rules.Seal) bool {
		body := seal.Body()
		return string(body.Space) == q.Space && (q.Root == nil || *q.Root == body.Root) && bytes.Compare(record.SealOrder(seal), after) > 0
	}
	// A pin that has ended since some seats answered may have been replaced by a twin or a copy, which
	// those answers lack. That was at a quorum before the unpin was signed, so asking again finds it.
	// A conversion replaces one pin after another, so the next answers may have lost the next.
	known := map[avid.PinID]bool{}
	for try := 1; ; try++ {
		replies, err := p.askSeals(ctx, req, fits)
		if err != nil {
			return nil, "", err
		}
		next := ""
		if last, more := rules.CutPage(replies, q.Limit); more {
			next = base64.RawURLEncoding.EncodeToString(record.SealOrder(last))
		}
		seals, ended, err := p.liveSeals(ctx, replies)
		before := len(known)
		for _, pin := range ended {
			known[pin] = true
		}
		if err != nil || len(known) == before || q.Space != "" || try == listingTries {
			return seals, next, err
		}
	}
}

func (p *pins) findSeal(ctx context.Context, pin avid.PinID) (rules.Seal, error) {
	replies, err := p.askSeals(ctx, wire.Seals{Pin: &pin, Limit: 1}, func(seal rules.Seal) bool { return record.PinOf(seal) == pin })
	if err != nil {
		return rules.Seal{}, err
	}
	seals, _, err := p.liveSeals(ctx, replies)
	if err != nil {
		return rules.Seal{}, err
	}
	if len(seals) == 0 {
		return rules.Seal{}, fault.NotFound.Errorf("this writer has no pin %v; `avidp2p pin ls` lists those that it has", pin)
	}
	return seals[0], nil
}

// Pin implements stripe.Store.
func (p *pins) Pin(ctx context.Context, id avid.PinID) (stripe.Pin, error) {
	seal, err := p.findSeal(ctx, id)
	if err != nil {
		return stripe.Pin{}, err
	}
	return pinOf(seal), nil
}

// Secure implements stripe.Store.
//
// A gateway unpins a retained upload that failed only after a quorum has said that its
// retention is over, and only if it then finds no seal. Here the seal reaches a quorum
// first, and then a quorum says that the retention is not over. The two quorums share an
// honest seat, so that gateway looks later, and finds the seal.
func (p *pins) Secure(ctx context.Context, id avid.PinID) error {
	seal, err := p.findSeal(ctx, id)
	if err == nil {
		err = p.keepSeal(ctx, seal)
	}
	if err != nil {
		return err
	}
	_, _, err = p.askClocks(ctx, "retained on", func(now time.Time) error {
		if rules.CheckEnded(seal.Body().Grant, now) == nil {
			return fault.Conflict.Errorf("the retention of pin %v has ended; check this machine's clock", id)
		}
		return nil
	})
	return err
}
