package units

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func refused(t *testing.T, text, want string, err error) {
	t.Helper()
	if !fault.Malformed.Is(err) || !strings.Contains(err.Error(), want) {
		t.Errorf("%q: got %v, want a malformed error with %q", text, err, want)
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "12 bytes": 12, "500GB": 500e9, "500 GiB": 500 << 30, "1.5t": 1.5e12,
		" 2\u00a0Mi ": 2 << 20, ".5kb": 500, "0.0001k": 1, "9223372036854775807": math.MaxInt64,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"": "not a size", "-1": "not a size", "GB": "not a size", "5 XB": "not a size", "1e9": "not a size",
		"1,5GB": "ambiguous", "1.5": "add a unit", "8EiB": "too large",
	} {
		_, err := ParseSize(text)
		refused(t, text, want, err)
	}
}

func TestFormatSize(t *testing.T) {
	for size, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1.0 KiB", 1<<20 - 1: "1.0 MiB", 3 << 29: "1.5 GiB",
		-2048: "-2.0 KiB", math.MaxInt64: "8.0 EiB",
	} {
		if got := FormatSize(size); got != want {
			t.Errorf("%d: got %q, want %q", size, got, want)
		}
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "250ms": 250 * time.Millisecond, "1h30m": 90 * time.Minute, "7d": 7 * day, "1.5D": 36 * time.Hour,
		"2 weeks": 14 * day, "1y 2d": 367 * day, "6mo": 180 * day,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"": "not a duration", "7": "not a duration", "-1h": "not a duration", "3 moons": "not a duration",
		"6M": "ambiguous", "300y": "too long",
	} {
		_, err := ParseDuration(text)
		refused(t, text, want, err)
	}
}

func TestParseDate(t *testing.T) {
	now := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	for text, want := range map[string]string{
		"2031-12-31": "2031-12-31T00:00:00Z", " 2031/1/2": "2031-01-02T00:00:00Z", "31 dec 2031": "2031-12-31T00:00:00Z",
		"2031-12-31T18:00:00+02:00": "2031-12-31T16:00:00Z", "2031-12-31t18:00:00.5z": "2031-12-31T18:00:00Z",
		"2031-12-31 18:30": "2031-12-31T18:30:00Z", "7y": "2033-03-01T12:00:00Z", "6 months": "2026-09-01T12:00:00Z",
		"36h": "2026-03-03T00:00:00Z",
	} {
		if got, err := ParseDate(text, now); got.Format(time.RFC3339) != want || err != nil {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"01/02/2031": "ambiguous", "1.2.31": "ambiguous", "6M": "ambiguous",
		"2031-02-30": "not a date", "2031": "not a date", "": "not a date", "soon": "not a date",
	} {
		_, err := ParseDate(text, now)
		refused(t, text, want, err)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"1.5t", "1h30m", "2031-12-31", "7y", "1."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		size, sizeErr := ParseSize(text)
		span, spanErr := ParseDuration(text)
		_, dateErr := ParseDate(text, time.Unix(0, 0))
		if size < 0 || span < 0 {
			t.Fatalf("negative: %d, %v", size, span)
		}
		for _, err := range []error{sizeErr, spanErr, dateErr} {
			if err != nil && !fault.Malformed.Is(err) {
				t.Fatal(err)
			}
		}
	})
}
