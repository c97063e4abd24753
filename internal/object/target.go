package object

import (
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/avidp2p/avidp2p/encoding"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// CodeFor returns the code of the active generation for an object that has the code old. What
// class and gamma leave open stays as it was, as far as the number of seats allows.
func (s *Service) CodeFor(old encoding.Code, class encoding.Class, gamma float64) (encoding.Code, error) {
	seats := s.store.Seats()
	switch {
	case gamma != 0 || cmp.Or(class, old.Class()) != old.Class():
		return s.Code(class, gamma)
	case old.Seats() >= seats: // more, if this node has yet to hear of a growth
		return old, nil
	case old.Class() != encoding.Regenerating:
		return encoding.Choose(old.Class(), seats, 0)
	}
	// Few seats have few factors. An object that has what a put gave it gets what a put gives now.
	if usual, err := encoding.Choose(encoding.Regenerating, old.Seats(), s.gamma); err == nil && usual == old {
		if code, err := encoding.Choose(encoding.Regenerating, seats, s.gamma); err == nil {
			return code, nil
		}
	}
	return nearestCode(seats, factor(old))
}

func factor(code encoding.Code) float64 { return float64(code.Seats()) / float64(code.Needed()) }

// nearestCode returns the regenerating code whose factor is nearest to gamma. On so many seats that
// there is none it returns compact, the only class that is sure to take no more disk.
func nearestCode(seats int, gamma float64) (encoding.Code, error) {
	best, err := encoding.Choose(encoding.Compact, seats, 0)
	for needed := seats; needed > 0; needed-- {
		code, err := encoding.NewCode(encoding.Regenerating, seats, needed)
		if err == nil && (best.Class() == encoding.Compact || math.Abs(factor(code)-gamma) < math.Abs(factor(best)-gamma)) {
			best = code
		}
	}
	return best, err
}

var errOtherCode = errors.New("a stripe has another code")

// Target returns CodeFor of a stored object, and whether all of its stripes have that code already.
func (s *Service) Target(ctx context.Context, root kzgfree.CID, class encoding.Class, gamma float64) (_ encoding.Code, there bool, _ error) {
	h, err := s.store.Header(ctx, root)
	if err != nil {
		return encoding.Code{}, false, err
	}
	code, err := s.CodeFor(h.Code, class, gamma)
	if err != nil || h.Code != code || h.Kind().Base() == kzgfree.Data {
		return code, err == nil && h.Code == code, err
	}
	_, err = Walk(ctx, metered{s}, root, func(_ context.Context, h *kzgfree.Header) error {
		if h.Code != code {
			return errOtherCode
		}
		return nil
	})
	if errors.Is(err, errOtherCode) {
		return code, false, nil
	}
	return code, err == nil, err
}
