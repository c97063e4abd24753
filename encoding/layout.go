package encoding

import "github.com/avidp2p/avidp2p/internal/fault"

// These sizes decide every CID: changing one is a new header version.
const (
	// MaxStripeSize bounds the payload of a stripe under any code.
	MaxStripeSize = 32 << 20
	// Large enough to amortise votes and syncs, small enough to pipeline.
	targetStripeBytes = 8 << 20
	// BLAKE3 and Reed-Solomon are fastest on multiples of these.
	hashBlockBytes = 16 << 10
	vectorBytes    = 64
	// Elements up to this size are not padded, so that a tiny object stays tiny.
	exactElementBytes = 4 << 10
	// Clay's sub-chunks give up vector alignment rather than grow a stripe past this.
	maxGranuleBytes = 16 << 20
	// A short stripe uses Clay only if that pads it by at most one part in this many.
	clayPaddingParts = 16
)

// Layout is the shape of one stripe: a code and a payload length.
type Layout struct {
	Code
	length  int
	element int
	clay    clay // zero where the columns are Reed-Solomon
}

// StripeSize returns the payload length of a full stripe.
func (c Code) StripeSize() int {
	if c.class == Regenerating {
		granule := c.clayGranule()
		return max(1, (targetStripeBytes+granule/2)/granule) * granule
	}
	cells := c.l * c.l
	block := cells * hashBlockBytes
	if block > MaxStripeSize {
		return MaxStripeSize / (cells << 10) * (cells << 10)
	}
	return max(1, (targetStripeBytes+block/2)/block) * block
}

// clayGranule is the smallest payload whose rows divide evenly both into
// elements and into aligned sub-chunks.
func (c Code) clayGranule() int {
	planes := newClay(c.n, c.l).planes
	granule := c.l * planes * (c.l / gcd(c.l, planes)) * vectorBytes
	for granule > maxGranuleBytes {
		granule /= 2
	}
	return granule
}

// Layout returns the shape of a stripe with the given payload length.
func (c Code) Layout(length int) (Layout, error) {
	if err := checkSeats(c.n); err != nil {
		return Layout{}, err
	}
	if length < 0 || length > c.StripeSize() {
		return Layout{}, fault.TooLarge.Errorf("a stripe holds at most %d bytes, not %d", c.StripeSize(), length)
	}
	cells := c.l * c.l
	if c.class == Regenerating && length > 0 {
		if padded := roundUp(length, c.clayGranule()); padded-length <= length/clayPaddingParts {
			return Layout{c, length, padded / cells, newClay(c.n, c.l)}, nil
		}
	}
	element := max(1, roundUp(length, cells)/cells)
	if element > exactElementBytes {
		element = roundUp(element, vectorBytes)
	}
	return Layout{Code: c, length: length, element: element}, nil
}

// Length returns the payload length.
func (y Layout) Length() int { return y.length }

// ElementSize returns the size of each element.
func (y Layout) ElementSize() int { return y.element }

// LineSize returns the size of a stored row or column: its first l elements.
func (y Layout) LineSize() int { return y.l * y.element }

// ShareSize returns the bytes that one seat stores.
func (y Layout) ShareSize() int {
	if y.HasColumns() {
		return 2 * y.LineSize()
	}
	return y.LineSize()
}

func roundUp(x, step int) int { return (x + step - 1) / step * step }

func gcd(a, b int) int {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
