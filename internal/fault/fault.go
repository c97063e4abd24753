// Package fault names the kinds of failure that users can act on. One table
// turns a kind into an exit code and an HTTP status, so the command line, the
// gateway and the peers cannot disagree about what an error means.
package fault

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Kind classifies an error. The numbers travel between peers: never reuse one.
type Kind uint8

// The kinds.
const (
	Other        Kind = 0
	Malformed    Kind = 1  // the request itself is wrong
	NotFound     Kind = 2  // known not to exist
	Unavailable  Kind = 3  // too few seats answered, or too busy: try again
	Invalid      Kind = 4  // a writer stored something that does not decode
	Unauthorized Kind = 5  // the API token is missing or wrong
	Forbidden    Kind = 6  // no right to do this
	Retained     Kind = 7  // locked by retain-until
	TooLarge     Kind = 8  // over a stated limit
	NoSpace      Kind = 9  // a disk is full
	Quota        Kind = 10 // the writer's quota is used up
	Conflict     Kind = 11 // someone else got there first
	Stale        Kind = 12 // two peers disagree about the epoch
)

var kinds = [...]struct {
	name       string
	exit, http int
}{
	Other:        {"internal", 1, http.StatusInternalServerError},
	Malformed:    {"malformed", 2, http.StatusBadRequest},
	NotFound:     {"not-found", 3, http.StatusNotFound},
	Unavailable:  {"unavailable", 4, http.StatusServiceUnavailable},
	Invalid:      {"invalid", 5, http.StatusUnprocessableEntity},
	Unauthorized: {"unauthorized", 6, http.StatusUnauthorized},
	Forbidden:    {"forbidden", 6, http.StatusForbidden},
	Retained:     {"retained", 6, http.StatusConflict},
	TooLarge:     {"too-large", 6, http.StatusRequestEntityTooLarge},
	NoSpace:      {"no-space", 6, http.StatusInsufficientStorage},
	Quota:        {"quota", 6, http.StatusForbidden},
	Conflict:     {"conflict", 1, http.StatusConflict},
	Stale:        {"stale-epoch", 4, http.StatusServiceUnavailable},
}

func (k Kind) known() Kind {
	if int(k) >= len(kinds) {
		return Other
	}
	return k
}

// String returns the kind's stable name, as the HTTP API reports it.
func (k Kind) String() string { return kinds[k.known()].name }

// ExitCode returns the process exit code for the kind.
func (k Kind) ExitCode() int { return kinds[k.known()].exit }

// HTTPStatus returns the response status for the kind.
func (k Kind) HTTPStatus() int { return kinds[k.known()].http }

// Named returns the kind whose String is name, or Other.
func Named(name string) Kind {
	for k := range kinds {
		if kinds[k].name == name {
			return Kind(k)
		}
	}
	return Other
}

type kinded struct {
	error
	kind Kind
}

func (e kinded) Unwrap() error { return e.error }

// Errorf is fmt.Errorf for an error of kind k.
func (k Kind) Errorf(format string, args ...any) error {
	return kinded{fmt.Errorf(format, args...), k.known()}
}

// KindOf returns the outermost kind in err's chain, or Other.
func KindOf(err error) Kind {
	if e, ok := errors.AsType[kinded](err); ok {
		return e.kind
	}
	return Other
}

// Is reports whether err is an error of kind k.
func (k Kind) Is(err error) bool { return err != nil && KindOf(err) == k }

// Printable escapes whatever in s could steer a terminal or forge a log line.
// Use it on any text that a peer or a user chose.
func Printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			b.WriteString(s[:size])
		} else {
			quoted := strconv.QuoteToASCII(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return b.String()
}

// List joins names for a message, as in "node2, node3 and node5".
func List(names []string) string {
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " and " + names[last]
	}
	return strings.Join(names, "")
}
