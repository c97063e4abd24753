// Package encoding turns a stripe's bytes into an erasure-coded matrix and back.
//
// The payload fills l rows of l elements. A column code extends the l rows to n,
// one for each seat, and Reed-Solomon extends every row to 2n elements. Any l
// rows give the payload, and any l elements of a line give that line.
//
// The package checks nothing about what the bytes say: that is the commitment's
// job. Slices of the wrong size are a bug in the caller and cause a panic.
package encoding

import (
	"fmt"
	"math"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const (
	// MinSeats is the smallest group that tolerates a fault.
	MinSeats = 4
	// MaxSeats keeps a row of 2n elements within GF(2^8).
	MaxSeats = 128

	// The storage factor that the regenerating class aims for.
	defaultGamma = 1.8
	// Below this factor the compact class stores no more.
	minGamma = 1.5
	// Encoding costs about 2*gamma^2 times the payload, and above 3 the standard
	// class is smaller and rebuilds faster anyway.
	maxGamma = 4
	// More sub-chunks than this are too small for vector instructions.
	maxSubChunks = 4096
)

// Faults returns t, the number of seats in a group of n that may lie or vanish.
func Faults(n int) int { return (n - 1) / 3 }

// Quorum returns k = n-t, the number of seats that can be counted on to answer.
func Quorum(n int) int { return n - Faults(n) }

// Class is a storage class. The numbers are stored in headers.
type Class uint8

const (
	// Standard seats store a row and a column, so a rebuild moves only one share.
	Standard Class = 1
	// Compact seats store one Reed-Solomon row.
	Compact Class = 2
	// Regenerating seats store one row of a Clay code.
	Regenerating Class = 3
)

var classNames = map[Class]string{Standard: "standard", Compact: "compact", Regenerating: "regenerating"}

func (c Class) String() string {
	if name, ok := classNames[c]; ok {
		return name
	}
	return fmt.Sprintf("class %d", uint8(c))
}

// ParseClass returns the class with the given name, in either case.
func ParseClass(name string) (Class, error) {
	for class, known := range classNames {
		if strings.EqualFold(strings.TrimSpace(name), known) {
			return class, nil
		}
	}
	return 0, fault.Malformed.Errorf("unknown class %.40q: choose standard, compact or regenerating", name)
}

// Code is a class with its parameters. Codes can be compared with ==.
type Code struct {
	class Class
	n, l  int
}

// NewCode returns the code in which l of n rows give the payload.
func NewCode(class Class, n, l int) (Code, error) {
	if err := checkSeats(n); err != nil {
		return Code{}, err
	}
	k := Quorum(n)
	if (class == Standard || class == Compact) && l == k || class == Regenerating && feasible(n, l) {
		return Code{class, n, l}, nil
	}
	return Code{}, fault.Malformed.Errorf("%v has no code with %d data rows on %d seats", class, l, n)
}

// Choose returns the code of a class on n seats. Only the regenerating class
// reads gamma, its wished storage factor, where 0 means 1.8. If the
// nearest factor does not work, the error names the nearest that does.
func Choose(class Class, n int, gamma float64) (Code, error) {
	if err := checkSeats(n); err != nil {
		return Code{}, err
	}
	if class != Regenerating {
		return NewCode(class, n, Quorum(n))
	}
	if gamma == 0 {
		gamma = defaultGamma
	}
	l := nearest(n, gamma, func(int, int) bool { return true })
	var problem string
	switch {
	case !(gamma >= minGamma && gamma <= maxGamma): // also true of NaN
		problem = fmt.Sprintf("is impossible: it must lie between %g and %d", minGamma, maxGamma)
	case !feasible(n, l):
		problem = fmt.Sprintf("needs more than %d sub-chunks a row on %d seats", maxSubChunks, n)
	default:
		return Code{class, n, l}, nil
	}
	remedy := "no gamma works on this many seats: use class standard or compact"
	if l = nearest(n, gamma, feasible); l > 0 {
		remedy = fmt.Sprintf("the nearest that works is gamma %.3g", float64(n)/float64(l))
		if gamma < minGamma {
			remedy += fmt.Sprintf(", or class compact at %.3g", float64(n)/float64(Quorum(n)))
		}
	}
	return Code{}, fault.Malformed.Errorf("gamma %g %s; %s", gamma, problem, remedy)
}

func checkSeats(n int) error {
	if n < MinSeats || n > MaxSeats {
		return fault.Malformed.Errorf("a group has %d to %d seats, not %d", MinSeats, MaxSeats, n)
	}
	return nil
}

// nearest returns the allowed l whose storage factor is closest to gamma, or 0.
func nearest(n int, gamma float64, allowed func(n, l int) bool) int {
	gamma = min(gamma, maxGamma)
	distance := func(l int) float64 { return math.Abs(float64(n)/float64(l) - gamma) }
	best := 0
	for l := Quorum(n) - 1; l*maxGamma >= n; l-- {
		if allowed(n, l) && (best == 0 || distance(l) < distance(best)) {
			best = l
		}
	}
	return best
}

func feasible(n, l int) bool {
	return l < Quorum(n) && l > 0 && l*maxGamma >= n && newClay(n, l).planes <= maxSubChunks
}

// Class returns the code's storage class.
func (c Code) Class() Class { return c.class }

// Seats returns n, the number of rows.
func (c Code) Seats() int { return c.n }

// Needed returns l: the rows that give a payload, and the elements that give a line.
func (c Code) Needed() int { return c.l }

// HasColumns reports whether a share holds a column beside its row.
func (c Code) HasColumns() bool { return c.class == Standard }
