package names

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// finder takes pins as "NAME TIME", in order. A pin's id is its position.
func finder(t testing.TB, pins ...string) Finder {
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	return Finder{Zone: zone, Versions: func(name string) (versions []api.Pin, _ error) {
		for i, pin := range pins {
			if at := strings.LastIndexByte(pin, ' '); pin[:at] == name {
				created, err := time.Parse(time.RFC3339, pin[at+1:])
				if err != nil {
					return nil, err
				}
				versions = append(versions, api.Pin{Pin: fmt.Sprint(i), Name: name, Created: created})
			}
		}
		return versions, nil
	}}
}

func TestWhatAReferenceReadsAndRemoves(t *testing.T) {
	f := finder(t,
		"Photos 2031-03-01T10:00:00Z", "Photos 2031-03-04T23:30:00Z", "Photos 2031-03-05T12:00:00.25Z", "Photos 2031-03-05T12:00:00.75Z",
		"icon@2x.png 2031-01-01T00:00:00Z", "docs/tax.pdf 2031-01-01T00:00:00Z",
		"db 2031-01-01T00:00:00Z", "db@2031-01-01 2031-01-01T00:00:00Z", "/etc 2031-01-01T00:00:00Z")
	for _, c := range []struct{ ref, reads, removes string }{
		{"Photos", "3", "malformed"},
		{"Photos/a/b@2031-03-01", "3a/b@2031-03-01", "malformed"},
		{"Photos@2031-03-01/a", "0a", "malformed"},
		{"Photos@2031-03-01", "0", "0"},
		{"Photos@2031-3-1", "0", "0"},
		{"Photos@2031-03-04", "0", "not-found"}, // in Berlin the second came after midnight
		{"Photos@2031-03-05", "3", "malformed"},
		{"Photos@2031-03-05 00:30", "1", "1"},
		{"Photos@2031-03-04T23:30Z", "1", "1"},
		{"Photos@2031-03-05T12:00:00Z", "3", "malformed"},
		{"Photos@2031-03-05T13:00:00.2+01:00", "2", "2"},
		{"Photos@2031-03", "3", "malformed"},
		{"Photos@2040-01-01", "3", "not-found"},
		{"Photos@2031-02-28", "not-found", "not-found"},
		{"Photos@2031-02-30", "not-found", "not-found"},
		{"Photos@01.03.2031", "not-found", "not-found"},
		{"Photos@", "not-found", "not-found"},
		{"photos", "not-found", "not-found"},
		{"icon@2x.png", "4", "4"},
		{"icon@2x.png@2031-01-01", "4", "4"},
		{"docs/tax.pdf", "5", "5"},
		{"name:docs%2Ftax.pdf@2031-01", "5", "5"},
		{"name:docs/tax.pdf", "not-found", "not-found"},
		{"db@2031-01-01", "6", "malformed"},
		{"name:db@2031-01-01", "6", "6"},
		{"name:db%402031-01-01", "7", "7"},
		{"/etc", "8", "8"},
		{"name:50%", "malformed", "malformed"},
		{"bafyr4icutshort", "malformed", "malformed"},
		{"", "malformed", "malformed"},
	} {
		outcome := func(pin api.Pin, path string, err error) string {
			if err != nil {
				return fault.KindOf(err).String()
			}
			return pin.Pin + path
		}
		pin, err := removed(f, c.ref)
		if reads, removes := outcome(f.ToRead(c.ref)), outcome(pin, "", err); reads != c.reads || removes != c.removes {
			t.Errorf("%q reads %s and removes %s, want %s and %s", c.ref, reads, removes, c.reads, c.removes)
		}
	}
}

func TestEachLabelRemovesItsOwnVersion(t *testing.T) {
	// Berlin has 02:30 twice on that day.
	f := finder(t, "a/b 2031-10-26T00:30:00Z", "a/b 2031-10-26T01:30:00Z", "a/b 2031-11-01T00:00:00.1Z",
		"a/b 2031-11-01T00:00:00.2Z", "a/b 2031-11-01T00:00:00.200000001Z")
	versions, _ := f.Versions("a/b")
	for i, label := range Labels("a/b", versions, f.Zone) {
		if pin, err := removed(f, label); err != nil || pin != versions[i] {
			t.Errorf("%s is version %s, not %d: %v", label, pin.Pin, i, err)
		}
	}
}

func TestADayReadsAVersionThatWasPutAgainLater(t *testing.T) {
	march := time.Date(2031, 3, 1, 0, 0, 0, 0, time.UTC)
	versions := []api.Pin{{Pin: "old", Created: march}, {Pin: "unchanged", FirstPut: march.Add(time.Second / 2), Created: march.AddDate(0, 3, 0)}}
	f := Finder{Zone: time.UTC, Versions: func(string) ([]api.Pin, error) { return versions, nil }}
	labels := Labels("a", versions, f.Zone)
	for ref, want := range map[string]string{"a@2031-02": "", "a@2031-04-20": "unchanged", "a": "unchanged", labels[0]: "old", labels[1]: "unchanged"} {
		if pin, _, err := f.ToRead(ref); pin.Pin != want {
			t.Errorf("%s reads %q, want %q: %v", ref, pin.Pin, want, err)
		}
	}
}

func FuzzQuote(f *testing.F) {
	for _, name := range []string{
		"Photos", "100% wool", "a/b", "a@2031-01-01", "me@home", "@", "name:x", "-r", " x", "a\nb", "\xff", "\uFFFD/", "été 2031",
		kzgfree.CID{1}.String(), sign.Format([32]byte{1}),
	} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		quoted := Quote(name)
		r, err := parse(quoted+"@2031-01-01/x", time.UTC)
		back, _ := Unquote(quoted)
		_, notCID := kzgfree.ParseCID(quoted)
		if name != "" && (err != nil || r.name != name || r.path != "x" || back != name || notCID == nil || fault.Printable(quoted) != quoted) {
			t.Errorf("%q is typed as %q, and read as %+v: %v", name, quoted, r, err)
		}
	})
}

func TestSplit(t *testing.T) {
	const day = 24 * time.Hour
	now := time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC)
	version := func(name string, root byte, age time.Duration) stripe.Pin {
		return stripe.Pin{Label: stripe.Label{Name: name, Root: kzgfree.CID{root}}, ID: [32]byte{name[0]}, Created: now.Add(-age)}
	}
	versions := []stripe.Pin{version("a", 1, 400*day), version("b", 2, 300*day), version("c", 3, 100*day), version("d", 4, 20*day), version("e", 4, 10*day)}
	versions[0].RetainUntil, versions[1].RetainUntil = now.Add(day), now.Add(-day)
	for keep, want := range map[Keep]string{
		{Last: 1}: "bc", {Last: 2}: "b", {Last: 9}: "", {Within: day}: "bc", {Within: 100 * day}: "b", {Last: 3, Within: day}: "", {Last: 1, Within: 200 * day}: "b",
	} {
		stay, goes, err := keep.Split(versions, now)
		got := ""
		for _, pin := range goes {
			got += pin.Name
		}
		if err != nil || got != want || len(stay)+len(goes) != len(versions) {
			t.Errorf("%+v removes %q, want %q: %v", keep, got, want, err)
		}
	}
	former := version("g", 6, day)
	former.Former = true
	if stay, _, _ := (Keep{Last: 1}).Split([]stripe.Pin{versions[2], versions[3], former}, now); !slices.Equal(stay, []stripe.Pin{versions[3], former}) {
		t.Errorf("beside a later version under former keys, these stay: %v", stay)
	}
	if _, _, err := (Keep{Last: 1}).Split(append(versions, version("f", 5, -day)), now); err == nil {
		t.Error("a version from the future counts as the latest")
	}
}

func TestPrunesThatSeeDifferentVersionsLeaveOne(t *testing.T) {
	r, now := rand.New(rand.NewPCG(1, 2)), time.Unix(1e9, 0)
	for range 500 {
		var all, removed []stripe.Pin
		for i := range 6 {
			all = append(all, stripe.Pin{Label: stripe.Label{Root: kzgfree.CID{byte(r.IntN(4))}}, Created: now.Add(time.Duration(i-9) * time.Hour)})
		}
		var latest stripe.Pin
		for range 3 {
			seen := slices.DeleteFunc(slices.Clone(all), func(stripe.Pin) bool { return r.IntN(3) == 0 })
			_, goes, _ := Keep{Last: r.IntN(2), Within: time.Minute}.Split(seen, now)
			if removed = append(removed, goes...); len(seen) > 0 && seen[len(seen)-1].Created.After(latest.Created) {
				latest = seen[len(seen)-1]
			}
		}
		if slices.Contains(removed, latest) {
			t.Fatalf("the latest of %v was removed", all)
		}
	}
}

func removed(f Finder, text string) (api.Pin, error) {
	pin, _, _, err := f.toRemove(text)
	return pin, err
}

func TestCopiesAreOneVersion(t *testing.T) {
	day := time.Date(2031, 3, 1, 0, 0, 0, 0, time.UTC)
	later := api.Pin{Pin: "b", Created: day.AddDate(0, 0, 1)}
	pins := []api.Pin{{Pin: "a", Created: day}, {Pin: "a1", Origin: "a", Copy: 1, Created: day}, later}
	f := Finder{Zone: time.UTC, Versions: func(name string) ([]api.Pin, error) {
		return slices.DeleteFunc(slices.Clone(pins), func(api.Pin) bool { return name != "x" }), nil
	}}
	labels := Labels("x", pins, time.UTC)
	if want := []string{"x@2031-03-01T00:00:00", "x@2031-03-01T00:00:00", "x@2031-03-02T00:00:00"}; !slices.Equal(labels, want) {
		t.Errorf("got %v", labels)
	}
	if pin, _, err := f.ToRead(labels[0]); err != nil || pin.Pin != "a1" {
		t.Errorf("reads %v: %v", pin.Pin, err)
	}
	err := f.Remove(labels[0], func(id string) error {
		if id == "a1" { // a conversion is faster
			pins[0] = api.Pin{Pin: "a2", Origin: "a", Copy: 2, Created: day}
			return fault.NotFound.Errorf("gone")
		}
		pins = slices.DeleteFunc(pins, func(pin api.Pin) bool { return pin.Pin == id })
		return nil
	})
	if err != nil || !slices.Equal(pins, []api.Pin{later}) {
		t.Errorf("left %v: %v", pins, err)
	}
}
