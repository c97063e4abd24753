package names

import (
	"cmp"
	"slices"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// A removal by name looks so often for copies that conversions have made meanwhile.
const removeRounds = 4

// Origin returns what a pin shares with its converted copies. Together they are one version.
func Origin(pin api.Pin) string { return cmp.Or(pin.Origin, pin.Pin) }

// Distinct returns the last copy of each version, from pins that are in order.
func Distinct(pins []api.Pin) (versions []api.Pin) {
	for i, pin := range pins {
		if i == len(pins)-1 || Origin(pins[i+1]) != Origin(pin) {
			versions = append(versions, pin)
		}
	}
	return versions
}

// ToConvert returns the pin that NAME[@WHEN] reads.
func (f Finder) ToConvert(text string) (api.Pin, error) {
	pin, path, err := f.ToRead(text)
	if err == nil && path != "" {
		return api.Pin{}, fault.Malformed.Errorf("a pin is converted as a whole: leave out /%s", path)
	}
	return pin, err
}

// Remove calls unpin for every copy of the version that NAME[@WHEN] can only mean, the oldest first. It then
// looks again, since a conversion that was under way may have sealed another.
func (f Finder) Remove(text string, unpin func(id string) error) error {
	version, name, pins, err := f.toRemove(text)
	for range removeRounds {
		pins = slices.DeleteFunc(pins, func(pin api.Pin) bool { return Origin(pin) != Origin(version) })
		if err != nil || len(pins) == 0 {
			return err
		}
		removed, missed := pins, false
		for _, pin := range pins {
			if err := unpin(pin.Pin); fault.NotFound.Is(err) {
				missed = true
			} else if err != nil {
				return err
			}
		}
		if pins, err = f.Versions(name); err != nil && !missed { // what was listed has gone
			return nil
		}
		pins = slices.DeleteFunc(pins, func(pin api.Pin) bool { return slices.Contains(removed, pin) })
	}
	return fault.Conflict.Errorf("%q keeps being converted; remove it again when that has finished", text)
}
