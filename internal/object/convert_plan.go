package object

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// convertPlan says which pins of a family are to become one pin of one code.
type convertPlan struct {
	code encoding.Code
	// group holds those pins, in order.
	group []stripe.Pin
	// source is the one whose object is taken. ready says that it has the code already.
	source stripe.Pin
	ready  bool
}

// successor returns the pin of a family that has taken another's place, or else that one itself.
// An old pin outlives its replacement's seal if it is retained, or after a crash.
func successor(family []stripe.Pin, pin stripe.Pin) stripe.Pin {
	for _, later := range family { // a replacement comes after what it replaces
		if later.IsCopy() && later.Copy.Replaces == pin.ID {
			pin = later
		}
	}
	return pin
}

func has(pins []stripe.Pin, pin stripe.Pin) bool {
	return slices.ContainsFunc(pins, func(p stripe.Pin) bool { return p.ID == pin.ID })
}

// plan gathers the pins that would end up in the same code as one of them. A pin that has been
// replaced goes with its successor. One that was kept beside a copy keeps its own class.
func (c *converter) plan(ctx context.Context, family []stripe.Pin, pin stripe.Pin) (p convertPlan, err error) {
	p.source = successor(family, pin)
	if p.code, p.ready, err = c.s.Target(ctx, p.source.Root, c.Class, c.Gamma); err != nil {
		return p, err
	}
	own := p.source
	for _, other := range family {
		if other.ID != own.ID {
			if successor(family, other).ID != other.ID {
				continue
			}
			// One that cannot be read is left alone, and fails in its own turn.
			code, ready, err := c.s.Target(ctx, other.Root, c.Class, c.Gamma)
			if err != nil || code != p.code {
				continue
			}
			if ready && (!p.ready || stripe.Compare(other, p.source) > 0) {
				p.source, p.ready = other, true
			}
		}
		p.group = append(p.group, filter(family, func(m stripe.Pin) bool { return successor(family, m).ID == other.ID })...)
	}
	sortVersions(p.group)
	return p, context.Cause(ctx)
}
