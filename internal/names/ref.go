// Package names says what a pin's name means where a CID could stand, and which versions of
// a name a prune removes. It does no I/O, so that the gateway and the client share it.
//
// The versions of a name are the writer's pins that have exactly that name, in the order
// of their dates.
package names

import (
	"fmt"
	"net/url"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ipfs/go-cid"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// Prefix marks a name that is written with %XX escapes, and that is never taken for a CID.
const Prefix = "name:"

// ref is NAME[@WHEN][/PATH].
type ref struct {
	name string
	when span // zero if there is none
	path string
}

// span is the stretch of time that a date stands for: all of its day, say, or of its second.
type span struct {
	text        string
	from, until time.Time
}

func (s span) holds(t time.Time) bool { return !t.Before(s.from) && t.Before(s.until) }

// parse reads a reference. An @ that no date follows is part of the name, as in icon@2x.png.
func parse(text string, zone *time.Location) (r ref, err error) {
	text, quoted := strings.CutPrefix(text, Prefix)
	r.name, r.path, _ = strings.Cut(text, "/")
	if at := strings.LastIndexByte(r.name, '@'); at > 0 {
		if when, ok := parseWhen(r.name[at+1:], zone); ok {
			r.name, r.when = r.name[:at], when
		}
	}
	if quoted {
		if r.name, err = url.PathUnescape(r.name); err != nil {
			return r, fault.Malformed.Errorf("after %q a %% starts two hex digits, as in %%2F for / and %%40 for @: write a %% itself as %%25", Prefix)
		}
	}
	return r, nil
}

// parseWhen takes a time without a zone as one in zone, which is how `pin ls` shows them.
func parseWhen(text string, zone *time.Location) (span, bool) {
	tidy := strings.Replace(strings.ToUpper(text), " ", "T", 1)
	if t, err := time.ParseInLocation("2006-01", tidy, zone); err == nil {
		return span{text, t, t.AddDate(0, 1, 0)}, true
	}
	if t, err := time.ParseInLocation("2006-1-2", tidy, zone); err == nil {
		return span{text, t, t.AddDate(0, 0, 1)}, true
	}
	for _, offset := range []string{"", "Z07:00", "Z0700"} {
		if t, err := time.ParseInLocation("2006-01-02T15:04"+offset, tidy, zone); err == nil {
			return span{text, t, t.Add(time.Minute)}, true
		}
		if t, err := time.ParseInLocation("2006-01-02T15:04:05"+offset, tidy, zone); err == nil {
			return span{text, t, t.Add(lastDigit(tidy))}, true
		}
	}
	return span{}, false
}

// lastDigit returns what the last digit of a time's seconds is worth.
func lastDigit(text string) time.Duration {
	worth := time.Second
	_, fraction, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	for _, r := range fraction {
		if !unicode.IsDigit(r) || worth == 1 {
			break
		}
		worth /= 10
	}
	return worth
}

// Quote returns a name as it is typed. Most are typed as they are.
func Quote(name string) string {
	r, _ := parse(name, time.UTC)
	_, notCID := cid.Decode(strings.TrimSpace(name))
	_, notPin := sign.Parse("pin id", name)
	if r.name == name && notCID != nil && notPin != nil && !strings.HasPrefix(name, "-") &&
		name == strings.TrimSpace(fault.Printable(name)) {
		return name
	}
	quoted := []byte(Prefix)
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError || !unicode.IsGraphic(r) || unicode.IsSpace(r) || strings.ContainsRune("%/@", r) {
			for _, b := range []byte(name[:size]) {
				quoted = fmt.Appendf(quoted, "%%%02X", b)
			}
		} else {
			quoted = append(quoted, name[:size]...)
		}
		name = name[size:]
	}
	return string(quoted)
}

// Unquote undoes Quote, where only a name can stand and no version or path.
func Unquote(text string) (string, error) {
	if !strings.HasPrefix(text, Prefix) {
		return text, nil
	}
	r, err := parse(strings.NewReplacer("/", "%2F", "@", "%40").Replace(text), time.UTC)
	return r.name, err
}
