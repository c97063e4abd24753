package object

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/internal/stripe"
)

// Versions returns the user's pins of exactly that name, the oldest first. A pin without a
// name, or whose name this node cannot decrypt, is no version of anything.
//
// Seats cannot compare encrypted names, so this lists all of the user's pins.
func (s *Service) Versions(ctx context.Context, name string) (versions []stripe.Pin, _ error) {
	for query := (stripe.Query{}); name != ""; {
		page, err := s.Pins(ctx, query)
		if err != nil {
			return nil, err
		}
		for _, pin := range page.Pins {
			if pin.Name == name {
				versions = append(versions, pin)
			}
		}
		if query.After = page.Next; page.Next == "" {
			break
		}
	}
	sortVersions(versions)
	return versions, nil
}

// sortVersions gives every machine the same order, or two prunes could each keep what the other removes.
func sortVersions(versions []stripe.Pin) { slices.SortFunc(versions, stripe.Compare) }

// named returns a pin with its name decrypted.
func (s *Service) named(pin stripe.Pin) stripe.Pin {
	pin.Name = s.nameOf(pin)
	return pin
}

// nameOf decrypts a pin's name. Each look-up by name needs them all, and each costs a key exchange.
func (s *Service) nameOf(pin stripe.Pin) string {
	if !pin.Kind.IsEncrypted() {
		return pin.Name
	}
	name, ok := s.names.get(pin.ID)
	if !ok {
		name = s.keys.openName(pin.Name, pin.Kind)
		s.names.add(pin.ID, name, len(name))
	}
	return name
}
