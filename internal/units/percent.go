package units

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

var percentForm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?(%|percent)?$`)

// ParsePercent reads a percentage such as "2%", and returns it as a fraction.
func ParsePercent(s string) (float64, error) {
	text := strings.ToLower(tidy(s))
	m := percentForm.FindStringSubmatch(text)
	if m == nil || len(text) > maxText {
		return 0, fault.Malformed.Errorf("%.64q is not a percentage: write it like 2%% or 0.5%%", s)
	}
	number, err := strconv.ParseFloat(m[1], 64)
	if m[2] == "" {
		return 0, fault.Malformed.Errorf("%q could mean %.6g%% or %.6g%%: write it with a percent sign", s, number, 100*number)
	}
	return number / 100, err
}
