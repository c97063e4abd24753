package writer

import (
	"bytes"
	"context"
	"encoding/base64"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// Archives is a gateway that has imported keys, and so has several writers. It makes new pins
// as one of them, and lists and removes the user's pins of all.
type Archives struct {
	*Writer
	Former []*Writer
}

// All returns the writers, the current one first.
func (a Archives) All() []*Writer { return append([]*Writer{a.Writer}, a.Former...) }

// Pins implements stripe.Store. It fails if any writer's listing does: without that, an older
// version could pass for the latest.
func (a Archives) Pins(ctx context.Context, q stripe.Query) (stripe.Page, error) {
	if q.Space != "" || len(a.Former) == 0 {
		return a.Writer.Pins(ctx, q)
	}
	var pages []stripe.Page
	for _, w := range a.All() {
		page, err := w.Pins(ctx, q)
		if err != nil {
			return stripe.Page{}, err
		}
		for i := range page.Pins {
			page.Pins[i].Former = w != a.Writer
		}
		pages = append(pages, page)
	}
	return mergePages(pages, q.Limit), nil
}

// mergePages joins pages that start at one place. The result ends where the shortest of them
// does, since that writer's further pins are not known yet.
func mergePages(pages []stripe.Page, limit int) (merged stripe.Page) {
	order := func(p stripe.Pin) []byte { return slices.Concat(p.Root[:], p.ID[:]) }
	var end []byte
	for _, page := range pages {
		merged.Pins = append(merged.Pins, page.Pins...)
		if next, _ := base64.RawURLEncoding.DecodeString(page.Next); len(next) > 0 && (end == nil || bytes.Compare(next, end) < 0) {
			end = next
		}
	}
	merged.Pins = slices.DeleteFunc(merged.Pins, func(p stripe.Pin) bool { return end != nil && bytes.Compare(order(p), end) > 0 })
	slices.SortFunc(merged.Pins, func(a, b stripe.Pin) int { return bytes.Compare(order(a), order(b)) })
	if limit <= 0 || limit > stripe.MaxPage {
		limit = stripe.MaxPage
	}
	if len(merged.Pins) > limit {
		merged.Pins, end = merged.Pins[:limit], order(merged.Pins[limit-1])
	}
	merged.Next = base64.RawURLEncoding.EncodeToString(end)
	return merged
}

// byOwner calls each writer in turn, until one has the pin.
func (a Archives) byOwner(call func(*Writer) error) (err error) {
	for _, w := range a.All() {
		if err = call(w); !fault.NotFound.Is(err) {
			break
		}
	}
	return err
}

// Pin implements stripe.Store.
func (a Archives) Pin(ctx context.Context, id avid.PinID) (pin stripe.Pin, err error) {
	err = a.byOwner(func(w *Writer) (err error) {
		pin, err = w.Pin(ctx, id)
		pin.Former = w != a.Writer
		return err
	})
	return pin, err
}

// Confirm implements stripe.Store.
func (a Archives) Confirm(ctx context.Context, id avid.PinID) error {
	return a.byOwner(func(w *Writer) error { return w.Confirm(ctx, id) })
}

// Unpin implements stripe.Store.
func (a Archives) Unpin(ctx context.Context, id avid.PinID) error {
	return a.byOwner(func(w *Writer) error { return w.Unpin(ctx, id) })
}

// For implements stripe.Store.
func (a Archives) For(ctx context.Context, id avid.PinID) (store stripe.Store, err error) {
	err = a.byOwner(func(w *Writer) error {
		store = w
		if _, refused := rules.Rights(w.pins.client.Members.Current(), w.Key()); refused != nil {
			store = a.Writer
		}
		_, err := w.Pin(ctx, id)
		return err
	})
	return store, err
}

// For implements stripe.Store, for a writer that has one key.
func (w *Writer) For(context.Context, avid.PinID) (stripe.Store, error) { return w, nil }
