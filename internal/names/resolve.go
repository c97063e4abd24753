package names

import (
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// An error lists so many versions to choose from.
const maxChoices = 5

// Finder turns references into pins.
type Finder struct {
	// Versions returns the pins of exactly that name, the oldest first.
	Versions func(name string) ([]api.Pin, error)
	// Zone is that of the times that name none.
	Zone *time.Location
}

// ToRead returns the version that NAME[@WHEN][/PATH] reads, and the path. That is the latest
// one, or the latest that there was at the end of WHEN.
func (f Finder) ToRead(text string) (pin api.Pin, path string, _ error) {
	r, versions, err := f.find(text)
	if err != nil {
		return api.Pin{}, "", err
	}
	if r.when == (span{}) {
		return versions[len(versions)-1], r.path, nil
	}
	var latest time.Time
	for _, version := range versions {
		for _, date := range []time.Time{version.FirstPut, version.Created} {
			if !date.IsZero() && date.Before(r.when.until) && !date.Before(latest) {
				pin, latest = version, date
			}
		}
	}
	if latest.IsZero() {
		return api.Pin{}, "", fault.NotFound.Errorf("%q has no version as old as %s: its first is %s", r.name, r.when.text, Labels(r.name, versions, f.Zone)[0])
	}
	return pin, r.path, nil
}

// toRemove returns the one version that NAME[@WHEN] can mean, and all pins of its name. WHEN must be the
// date on which it was made. If it chose as it does for reading, repeating a removal would take the version before.
func (f Finder) toRemove(text string) (pin api.Pin, name string, pins []api.Pin, _ error) {
	r, pins, err := f.find(text)
	if err != nil {
		return api.Pin{}, "", nil, err
	}
	if r.name != text && !strings.HasPrefix(text, Prefix) {
		literal, err := f.Versions(text)
		if err != nil {
			return api.Pin{}, "", nil, err
		}
		if len(literal) > 0 {
			return api.Pin{}, "", nil, fault.Malformed.Errorf("there are pins named %q and pins named %q: write %s for the first, or start with %s for the second", text, r.name, Quote(text), Prefix)
		}
	}
	if strings.Trim(r.path, "/") != "" {
		return api.Pin{}, "", nil, fault.Malformed.Errorf("a pin is removed as a whole: leave out /%s, or put the folder again without it", r.path)
	}
	versions := Distinct(pins)
	labels := Labels(r.name, versions, f.Zone)
	var meant []string
	for i, version := range versions {
		if r.when == (span{}) || r.when.holds(version.Created) {
			meant, pin = append(meant, labels[i]), version
		}
	}
	switch len(meant) {
	case 0:
		return api.Pin{}, "", nil, fault.NotFound.Errorf("no version of %q was made at %s, and a removal takes no other: choose from %s", r.name, r.when.text, choices(labels))
	case 1:
		return pin, r.name, pins, nil
	}
	return api.Pin{}, "", nil, fault.Malformed.Errorf("%q could be any of %d versions, so none was removed: name one of %s, or use `avidp2p pin prune`", text, len(meant), choices(meant))
}

func choices(labels []string) string {
	if len(labels) > maxChoices {
		labels = append(labels[:maxChoices:maxChoices], "the others that `avidp2p pin ls` shows")
	}
	return fault.List(labels)
}

// find returns at least one version. If no pin has the name before the / or the date, the whole
// text may be a name.
func (f Finder) find(text string) (ref, []api.Pin, error) {
	r, err := parse(text, f.Zone)
	if err != nil {
		return r, nil, err
	}
	if text == "" || text == Prefix {
		return r, nil, fault.Malformed.Errorf("a name or a CID is missing; `avidp2p pin ls` lists yours")
	}
	for _, reading := range slices.Compact([]ref{r, {name: text}}) {
		if reading.name == "" {
			continue
		}
		if versions, err := f.Versions(reading.name); err != nil || len(versions) > 0 {
			return reading, versions, err
		}
		if strings.HasPrefix(text, Prefix) {
			break
		}
	}
	return r, nil, notFound(text, r)
}

func notFound(text string, r ref) error {
	switch at := strings.LastIndexByte(r.name, '@'); {
	case r.name == "" || strings.Contains(text, "://") || strings.HasPrefix(strings.ToLower(text), "bafy"):
		return fault.Malformed.Errorf("%.80q is not a CID, a gateway's URL for one, or the name of a pin; `avidp2p pin ls` lists yours", text)
	case at > 0:
		return fault.NotFound.Errorf("no pin is named %.80q, and %.40q is not a date such as 2031-12-31 or 2031-12-31T18:00; `avidp2p pin ls` lists names and versions", r.name, r.name[at+1:])
	}
	return fault.NotFound.Errorf("no pin is named %.80q; `avidp2p pin ls` lists yours, and `avidp2p keys import` adds those of another machine", r.name)
}

// Labels returns, for each pin of a name, a NAME@WHEN that means no other version. Versions of the
// very same instant have their pin's id in its place.
func Labels(name string, pins []api.Pin, zone *time.Location) (labels []string) {
	versions := Distinct(pins)
	distinct, at := labelsOf(name, versions, zone), 0
	for _, pin := range pins {
		if Origin(pin) != Origin(versions[at]) {
			at++
		}
		if labels = append(labels, distinct[at]); distinct[at] == versions[at].Pin {
			labels[len(labels)-1] = pin.Pin
		}
	}
	return labels
}

func labelsOf(name string, versions []api.Pin, zone *time.Location) []string {
	labels, quoted := make([]string, len(versions)), Quote(name)
	repeated := slices.DeleteFunc(slices.Clone(versions), func(v api.Pin) bool { return v.FirstPut.IsZero() })
	for i, version := range versions {
		labels[i] = version.Pin
		// The forms with an offset also serve the hour that repeats when summer time ends.
		for _, layout := range []string{"05", "05.000", "05Z07:00", "05.000000000Z07:00"} {
			when, _ := parseWhen(version.Created.In(zone).Format("2006-01-02T15:04:"+layout), zone)
			followed := slices.ContainsFunc(repeated, func(v api.Pin) bool { return when.holds(v.FirstPut) && v.FirstPut.After(version.Created) })
			if when.holds(version.Created) && !followed && (i == 0 || !when.holds(versions[i-1].Created)) &&
				(i == len(versions)-1 || !when.holds(versions[i+1].Created)) {
				labels[i] = quoted + "@" + when.text
				break
			}
		}
	}
	return labels
}
