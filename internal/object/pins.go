package object

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Pins is the store's Pins with names decrypted. A name that is encrypted to a
// key that this node lacks is "".
func (s *Service) Pins(ctx context.Context, query stripe.Query) (stripe.Page, error) {
	page, err := s.store.Pins(ctx, query)
	for i, pin := range page.Pins {
		page.Pins[i].Name = s.nameOf(pin)
	}
	return page, err
}

// DescribePin returns a pin as the HTTP API shows it.
func DescribePin(p stripe.Pin) api.Pin {
	described := api.Pin{
		CID: p.Root.String(), Pin: p.ID.String(), Name: strings.ToValidUTF8(p.Name, "\uFFFD"), Size: p.Size, Class: p.Class.String(),
		Directory: p.Kind.Base() == kzgfree.Directory, Encrypted: p.Kind.IsEncrypted(),
		Created: p.Created.UTC(), FirstPut: p.FirstPut.UTC(), RetainUntil: p.RetainUntil.UTC(), Former: p.Former,
	}
	if p.IsCopy() {
		described.Origin, described.Copy = p.Copy.Origin.String(), int(p.Copy.Number)
	}
	if p.Copy.From != (kzgfree.CID{}) {
		described.ConvertedFrom = p.Copy.From.String()
	}
	return described
}

// PinAdd pins an object that the swarm already holds, whoever wrote it. It needs
// no key for an encrypted one. Like Put, it may return a pin that is retained.
func (s *Service) PinAdd(ctx context.Context, cid kzgfree.CID, o PinOptions) (stripe.Pin, error) {
	obj, err := s.Open(ctx, cid)
	if err != nil {
		return stripe.Pin{}, err
	}
	if o, err = o.check(obj.Encrypted, s.now()); err != nil {
		return stripe.Pin{}, err
	}
	label := stripe.Label{Space: o.Space, Root: cid, Name: o.Name, Size: obj.Size, Class: obj.Class, Kind: obj.kind}
	if obj.Encrypted && o.Name != "" {
		if label.Name, err = s.sealedName(ctx, label); err != nil {
			return stripe.Pin{}, err
		}
	}
	up, err := s.store.Begin(ctx, time.Time{})
	if err != nil {
		return stripe.Pin{}, err
	}
	defer up.Abort()
	if err := s.add(ctx, up, cid); err != nil {
		return stripe.Pin{}, err
	}
	return s.seal(ctx, up, label, o)
}

// sealedName encrypts a label's name. It reuses the ciphertext of a pin that has
// that name, or the store could not tell that the new pin replaces it.
func (s *Service) sealedName(ctx context.Context, label stripe.Label) (string, error) {
	pins, err := s.pinsOf(ctx, label.Space, label.Root)
	if err != nil {
		return "", err
	}
	for _, pin := range pins {
		if pin.Name != label.Name && s.keys.openName(pin.Name, pin.Kind) == label.Name {
			return pin.Name, nil
		}
	}
	return s.keys.sealName(label.Name)
}

// add puts every stripe of a stored object under the caller's pin too.
func (s *Service) add(ctx context.Context, up stripe.Upload, cid kzgfree.CID) error {
	_, err := Walk(ctx, metered{s}, cid, func(ctx context.Context, h *kzgfree.Header) error { return s.addStripe(ctx, up, h) })
	return err
}

func (s *Service) addStripe(ctx context.Context, up stripe.Upload, h *kzgfree.Header) error {
	// If a seat is down, the store reads the stripe and puts it again.
	l, err := s.budget.borrow(ctx, h.Length(), moving, true)
	if err != nil {
		return err
	}
	defer l.release()
	return up.Add(ctx, h)
}

// seal completes a pin of the object that the plain upload holds. The caller
// then aborts that upload, which does nothing if it is the one that was sealed.
func (s *Service) seal(ctx context.Context, plain stripe.Upload, label stripe.Label, o PinOptions) (pin stripe.Pin, err error) {
	switch {
	case !o.RetainUntil.IsZero():
		pin, err = s.sealRetained(ctx, label, o.RetainUntil)
	case label.Space == "":
		pin, err = s.sealPlain(ctx, plain, label)
	default:
		pin, err = plain.Seal(ctx, label)
	}
	if err != nil {
		return stripe.Pin{}, err
	}
	pin.Name = o.Name
	return pin, nil
}

// sealPlain looks for a retained pin while it seals, not before: there is seldom
// one, and a small write should not pay a round trip for it. If looking or
// unpinning fails, the cost is one pin too many.
func (s *Service) sealPlain(ctx context.Context, up stripe.Upload, label stripe.Label) (stripe.Pin, error) {
	if !up.Repeated() {
		return up.Seal(ctx, label)
	}
	found := make(chan []stripe.Pin, 1)
	go func() {
		twins, _ := s.retainedPins(ctx, label, s.now())
		found <- twins
	}()
	pin, err := up.Seal(ctx, label)
	twins := <-found
	if err != nil {
		return pin, err
	}
	if retained, _ := s.secureOne(ctx, twins); retained != nil {
		_ = s.store.Unpin(ctx, pin.ID) // it may take effect though it fails
		return *retained, nil
	}
	return pin, nil
}

func (s *Service) sealRetained(ctx context.Context, label stripe.Label, until time.Time) (stripe.Pin, error) {
	turn := s.locking[int(label.Root[0])%len(s.locking)]
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return stripe.Pin{}, context.Cause(ctx)
	}
	twins, err := s.retainedPins(ctx, label, until)
	if err != nil {
		return stripe.Pin{}, err
	}
	if retained, err := s.secureOne(ctx, twins); err != nil {
		return stripe.Pin{}, err
	} else if retained != nil {
		return *retained, nil
	}
	return s.retain(ctx, s.store, label, until)
}

// retain makes a retained pin of an object that another pin holds meanwhile.
func (s *Service) retain(ctx context.Context, owner stripe.Store, label stripe.Label, until time.Time) (stripe.Pin, error) {
	up, err := owner.Retain(ctx, label, until)
	if err != nil {
		return stripe.Pin{}, err
	}
	defer up.Abort()
	// Stripes locked under a pin that is never sealed can be neither listed nor
	// removed. So from here on a client that goes away does not stop the work.
	ctx = context.WithoutCancel(ctx)
	if err := s.add(ctx, up, label.Root); err != nil {
		return stripe.Pin{}, err
	}
	return up.Seal(ctx, label)
}

// retainedPins returns the pins with this label that are retained at least until then, the
// longest first. It leaves out one after which other bytes have been put under that name,
// because only a new pin can make these the latest version again.
func (s *Service) retainedPins(ctx context.Context, label stripe.Label, until time.Time) ([]stripe.Pin, error) {
	pins, err := s.pinsOf(ctx, label.Space, label.Root)
	pins = slices.DeleteFunc(pins, func(pin stripe.Pin) bool {
		return pin.Former || pin.Name != label.Name || pin.RetainUntil.Before(until)
	})
	slices.SortFunc(pins, func(a, b stripe.Pin) int { return b.RetainUntil.Compare(a.RetainUntil) })
	if len(pins) == 0 || label.Space != "" {
		return pins, err
	}
	versions, err := s.Versions(ctx, s.nameOf(pins[0]))
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(pins, func(pin stripe.Pin) bool {
		return slices.ContainsFunc(versions, func(v stripe.Pin) bool { return v.Root != pin.Root && v.Created.After(pin.Created) })
	}), nil
}

// secureOne returns the first of some retained pins that is sure to stay, or nil. The seats list a
// pin and yet refuse it if a clone of its gateway has unpinned another with the same number.
func (s *Service) secureOne(ctx context.Context, pins []stripe.Pin) (*stripe.Pin, error) {
	for _, pin := range pins {
		err := s.store.Secure(ctx, pin.ID)
		if err == nil {
			return &pin, nil
		}
		if !fault.Conflict.Is(err) && !fault.NotFound.Is(err) {
			return nil, err
		}
		// If the seats think that its date has passed, they would think so of a new pin too.
		if now, unknown := s.store.Time(ctx); unknown != nil || !now.Before(pin.RetainUntil) {
			return nil, err
		}
	}
	return nil, nil
}

func (s *Service) pinsOf(ctx context.Context, space string, root kzgfree.CID) ([]stripe.Pin, error) {
	return s.allPins(ctx, stripe.Query{Space: space, Root: &root})
}

// allPins joins the pages of a listing. It leaves the names as the seats have them.
func (s *Service) allPins(ctx context.Context, query stripe.Query) (pins []stripe.Pin, _ error) {
	for {
		page, err := s.store.Pins(ctx, query)
		if err != nil {
			return nil, err
		}
		pins = append(pins, page.Pins...)
		if query.After = page.Next; page.Next == "" {
			return pins, nil
		}
	}
}

// PinRemove removes all of the user's pins of an object, and returns them. If
// some are retained it removes the others and fails as Retained.
func (s *Service) PinRemove(ctx context.Context, cid kzgfree.CID) (removed []stripe.Pin, _ error) {
	pins, err := s.pinsOf(ctx, "", cid)
	if err != nil {
		return nil, err
	}
	if len(pins) == 0 {
		return nil, fault.NotFound.Errorf("this writer has no pin of %s; `avidp2p pin ls` lists its pins", cid)
	}
	for _, pin := range pins {
		if err := s.checkUnneeded(ctx, pin); err != nil {
			return nil, err
		}
	}
	var retained error
	for _, pin := range pins {
		switch err := s.store.Unpin(ctx, pin.ID); {
		case err == nil:
			pin.Name = s.keys.openName(pin.Name, pin.Kind)
			removed = append(removed, pin)
		case fault.Retained.Is(err):
			retained = err
		case !fault.NotFound.Is(err): // else another request was faster
			return removed, err
		}
	}
	if retained != nil && len(removed) > 0 {
		retained = fmt.Errorf("removed %d of %d pins: %w", len(removed), len(pins), retained)
	}
	return removed, retained
}

// PinRemoveID removes one of the user's pins, and returns it.
func (s *Service) PinRemoveID(ctx context.Context, id avid.PinID) (stripe.Pin, error) {
	pin, err := s.store.Pin(ctx, id)
	if err != nil {
		return stripe.Pin{}, err
	}
	if pin.Space != "" {
		return stripe.Pin{}, fault.Forbidden.Errorf("pin %s belongs to the service %q; delete its data through that service", id, pin.Space)
	}
	if err := cmp.Or(s.checkUnneeded(ctx, pin), s.checkNoEarlierTwin(ctx, pin)); err != nil {
		return stripe.Pin{}, err
	}
	if err := s.store.Unpin(ctx, id); err != nil {
		return stripe.Pin{}, err
	}
	pin.Name = s.keys.openName(pin.Name, pin.Kind)
	return pin, nil
}
