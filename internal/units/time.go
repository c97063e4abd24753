package units

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const day = 24 * time.Hour

var durationUnits = func() map[string]time.Duration {
	byName := make(map[string]time.Duration)
	for length, names := range map[time.Duration]string{
		time.Nanosecond:  "ns",
		time.Microsecond: "us µs",
		time.Millisecond: "ms",
		time.Second:      "s sec secs second seconds",
		time.Minute:      "m min mins minute minutes",
		time.Hour:        "h hr hrs hour hours",
		day:              "d day days",
		7 * day:          "w week weeks",
		30 * day:         "mo month months",
		365 * day:        "y yr yrs year years",
	} {
		for name := range strings.FieldsSeq(names) {
			byName[name] = length
		}
	}
	return byName
}()

var (
	durationTerm  = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?(\pL+) ?`)
	calendarSpan  = regexp.MustCompile(`^(\d{1,3}) ?(?i:(y|yrs?|years?)|mo|months?)$`)
	yearLastDate  = regexp.MustCompile(`^\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}\b`)
	yearFirstDate = regexp.MustCompile(`^\d{4}[/.-]\d`)
)

// ParseDuration reads a length of time that is not negative, such as "90s",
// "1h30m", "7d", "2 weeks" or "1y". A month ("mo") has 30 days, a year 365.
func ParseDuration(s string) (time.Duration, error) {
	rest := tidy(s)
	if rest == "0" {
		return 0, nil
	}
	malformed := fault.Malformed.Errorf("%.64q is not a duration: write it like 90s, 30m, 12h, 7d, 2w or 1y", s)
	if rest == "" || len(rest) > maxText {
		return 0, malformed
	}
	total := new(big.Rat)
	for rest != "" {
		m := durationTerm.FindStringSubmatch(rest)
		if m == nil {
			return 0, malformed
		}
		if m[2] == "M" {
			return 0, fault.Malformed.Errorf("duration %q is ambiguous: write %smin for minutes or %smo for months", s, m[1], m[1])
		}
		unit, ok := durationUnits[strings.ToLower(m[2])]
		if !ok {
			return 0, malformed
		}
		count, _ := new(big.Rat).SetString(m[1])
		total.Add(total, count.Mul(count, big.NewRat(int64(unit), 1)))
		rest = rest[len(m[0]):]
	}
	nanos := new(big.Int).Quo(total.Num(), total.Denom())
	if !nanos.IsInt64() {
		return 0, fault.Malformed.Errorf("duration %q is too long: the most is 292y", s)
	}
	return time.Duration(nanos.Int64()), nil
}

var dateLayouts = []string{
	time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05Z0700",
	"2006-01-02T15:04:05", "2006-01-02 15:04:05", "2006-01-02T15:04", "2006-01-02 15:04",
	"2006-1-2", "2006/1/2", "2006.1.2",
	"2 Jan 2006", "2 January 2006", "Jan 2, 2006", "January 2, 2006", "Jan 2 2006", "January 2 2006",
}

// ParseDate reads a moment, in UTC: a date such as "2031-12-31" (the start of
// that day), an RFC 3339 time, or a duration from now such as "7y". Whole years
// and months follow the calendar. Text without a time zone is taken as UTC.
func ParseDate(s string, now time.Time) (time.Time, error) {
	text := tidy(s)
	for _, layout := range dateLayouts {
		if t, err := time.Parse(layout, strings.ToUpper(text)); err == nil {
			return t.UTC(), nil
		}
	}
	if m := calendarSpan.FindStringSubmatch(text); m != nil {
		months, _ := strconv.Atoi(m[1])
		if m[2] != "" {
			months *= 12
		}
		return now.UTC().AddDate(0, months, 0), nil
	}
	switch {
	case yearLastDate.MatchString(text):
		return time.Time{}, fault.Malformed.Errorf("date %.64q is ambiguous, since countries order day and month differently: write year-month-day, as in 2031-12-31", s)
	case durationTerm.MatchString(text) && !yearFirstDate.MatchString(text):
		span, err := ParseDuration(text)
		if err != nil {
			return time.Time{}, fault.Malformed.Errorf("%w; or give a date, as in 2031-12-31", err)
		}
		return now.Add(span).UTC(), nil
	}
	return time.Time{}, fault.Malformed.Errorf("%.64q is not a date: write it like 2031-12-31, 2031-12-31T18:00:00Z or 7y", s)
}
