package writer

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

func newSeal(label stripe.Label, created time.Time) record.Seal {
	return record.Seal{
		Space: []byte(label.Space), Root: label.Root, Name: []byte(label.Name),
		Size: label.Size, Class: label.Class, Kind: label.Kind, Created: created.UnixNano(), Copy: label.Copy.Copy,
	}
}

// withDatesOf gives a copy the dates of the pin that it stands for.
func withDatesOf(seal record.Seal, of stripe.Copy) record.Seal {
	if seal.Created = of.Created.UnixNano(); !of.FirstPut.IsZero() {
		seal.First = of.FirstPut.UnixNano()
	}
	return seal
}

// Retain implements stripe.Store.
func (us *uploads) Retain(ctx context.Context, label stripe.Label, until time.Time) (stripe.Upload, error) {
	p := us.sealing.pins
	d, err := p.client.Formed()
	if err != nil {
		return nil, err
	}
	seal := newSeal(label, p.now())
	if seal.IsCopy() {
		seal = withDatesOf(seal, label.Copy)
	} else if rules.IsVersion(seal) && d.Level() >= rules.BoundGrantLevel { // its dates are fixed from here on
		twins, _, err := p.page(ctx, stripe.Query{Root: &label.Root})
		if err != nil {
			return nil, err
		}
		now, err := us.dating.Date(ctx)
		if err != nil {
			return nil, err
		}
		seal.Created = now.UnixNano()
		seal.Created = rules.DateAfterTwins(seal, twins)
		seal.First = rules.FirstOfTwins(seal, twins)
	}
	return us.begin(ctx, until, rules.NewRetainedSeal(d, seal))
}

// Level implements stripe.Store.
func (p *pins) Level() int { return p.client.Members.Current().Level() }

// Time implements stripe.Store.
func (p *pins) Time(ctx context.Context) (time.Time, error) {
	clocks, q, err := p.askClocks(ctx, "timed by", func(time.Time) error { return nil })
	if err != nil {
		return time.Time{}, err
	}
	return rules.AgreedTime(clocks, q), nil
}
