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
func (s *Service) Versions(ctx context.Context, name string) ([]stripe.Pin, error) {
	if name == "" {
		return nil, nil
	}
	replaced := s.replaced.Load()
	versions, pages, err := s.listVersions(ctx, name)
	// A conversion can move a version from a page that is yet to come to one that has been read. It
	// does so once, so one of two listings has that version.
	if err == nil && pages > 1 && s.replaced.Load() != replaced {
		first := versions
		versions, _, err = s.listVersions(ctx, name)
		second := versions
		versions = append(versions, filter(first, func(p stripe.Pin) bool {
			return !slices.ContainsFunc(second, func(v stripe.Pin) bool { return v.Origin() == p.Origin() })
		})...)
	}
	if err != nil {
		return nil, err
	}
	sortVersions(versions)
	return versions, nil
}

func (s *Service) listVersions(ctx context.Context, name string) (versions []stripe.Pin, pages int, _ error) {
	for query := (stripe.Query{}); ; {
		page, err := s.Pins(ctx, query)
		if err != nil {
			return nil, 0, err
		}
		versions, pages = append(versions, filter(page.Pins, func(p stripe.Pin) bool { return p.Name == name })...), pages+1
		if query.After = page.Next; page.Next == "" {
			return versions, pages, nil
		}
	}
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
