package gateway

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

type span struct{ offset, length int64 }

func (s span) contentRange(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.offset, s.offset+s.length-1, size)
}

// parseRanges returns the non-empty spans that a Range header selects, or none
// if the whole object is to be sent. Like net/http it ignores a header that asks
// for more than the whole.
func parseRanges(header string, size int64) ([]span, error) {
	refuse := func(format string, args ...any) error {
		return statusError{fault.Malformed.Errorf(format, args...),
			http.StatusRequestedRangeNotSatisfiable, "Content-Range", fmt.Sprintf("bytes */%d", size)}
	}
	if header == "" {
		return nil, nil
	}
	list, isBytes := strings.CutPrefix(header, "bytes=")
	var spans []span
	asked, left := 0, size
	for item := range strings.SplitSeq(list, ",") {
		if item = trimBlanks(item); item == "" {
			continue
		}
		s, ok := parseSpan(item, size)
		if !ok || !isBytes {
			return nil, refuse("%.80q is not a range: write bytes=FIRST-LAST, bytes=FIRST- or bytes=-COUNT", header)
		}
		if asked++; asked > maxRanges {
			return nil, refuse("a request may ask for at most %d ranges", maxRanges)
		}
		if s.length > 0 {
			spans, left = append(spans, s), max(left-s.length, -1)
		}
	}
	if len(spans) == 0 && asked > 0 && size > 0 {
		return nil, refuse("%.80q selects none of the object's %d bytes", header, size)
	}
	if left < 0 {
		return nil, nil
	}
	return spans, nil
}

// parseSpan gives a length of 0 or less for a range that lies past the end.
func parseSpan(item string, size int64) (span, bool) {
	firstText, lastText, dashed := strings.Cut(item, "-")
	first, hasFirst := parsePosition(firstText)
	last, hasLast := parsePosition(lastText)
	switch {
	case hasFirst && hasLast:
		return span{first, min(last, size-1) - first + 1}, first <= last
	case hasFirst:
		return span{first, size - first}, dashed && trimBlanks(lastText) == ""
	default:
		last = min(last, size)
		return span{size - last, last}, hasLast && trimBlanks(firstText) == ""
	}
}

func parsePosition(text string) (int64, bool) {
	position, err := strconv.ParseUint(trimBlanks(text), 10, 63)
	if errors.Is(err, strconv.ErrRange) {
		return math.MaxInt64, true
	}
	return int64(position), err == nil
}

func trimBlanks(text string) string { return strings.Trim(text, " \t") }

// matchesETag reports whether a list of entity tags, or "*", names etag.
func matchesETag(list, etag string, weak bool) bool {
	for item := range strings.SplitSeq(list, ",") {
		item = trimBlanks(item)
		if item == "*" || item == etag || weak && item == "W/"+etag {
			return true
		}
	}
	return false
}
