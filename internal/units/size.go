// Package units reads sizes, durations and dates as people type them. Text with
// two plausible meanings is refused with a message that says so, never guessed.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// maxText bounds the input, which may come from an HTTP client.
const maxText = 64

const prefixes = "kmgtpe"

var sizeForm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?(?:([` + prefixes + `])(i?))?(?:b|bytes?)?$`)

// tidy trims s and turns each run of any kind of space into one plain space.
func tidy(s string) string { return strings.Join(strings.Fields(s), " ") }

// ParseSize reads a number of bytes, such as "4096", "500GB", "500 GiB" or
// "1.5t". Units with an "i" are powers of 1024, the others powers of 1000.
func ParseSize(s string) (int64, error) {
	text := strings.ToLower(tidy(s))
	m := sizeForm.FindStringSubmatch(text)
	switch {
	case strings.Contains(text, ","):
		return 0, fault.Malformed.Errorf("size %.64q is ambiguous: use a point for decimals and no separator for thousands, as in 1.5TB or 1500GB", s)
	case m == nil || len(text) > maxText:
		return 0, fault.Malformed.Errorf("%.64q is not a size: write it like 500GB, 500 GiB or 1.5t", s)
	}
	size, _ := new(big.Rat).SetString(m[1])
	if m[2] == "" && !size.IsInt() {
		return 0, fault.Malformed.Errorf("size %q is not a whole number of bytes: add a unit, as in %sGB", s, m[1])
	}
	base := big.NewRat(1000, 1)
	if m[3] != "" {
		base.SetInt64(1024)
	}
	if m[2] != "" {
		for range strings.Index(prefixes, m[2]) + 1 {
			size.Mul(size, base)
		}
	}
	// Rounding up keeps a tiny limit from becoming 0, which often means none.
	whole, rest := new(big.Int).QuoRem(size.Num(), size.Denom(), new(big.Int))
	if rest.Sign() > 0 {
		whole.Add(whole, big.NewInt(1))
	}
	if !whole.IsInt64() {
		return 0, fault.Malformed.Errorf("size %q is too large: it must be under 8 EiB", s)
	}
	return whole.Int64(), nil
}

// FormatSize rounds a number of bytes for people to read, as in "1.5 GiB".
func FormatSize(bytes int64) string {
	if bytes > -1024 && bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for max(value, -value) >= 1023.95 {
		value /= 1024
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", value, strings.ToUpper(prefixes)[unit])
}
