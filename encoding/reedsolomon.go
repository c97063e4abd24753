package encoding

import (
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"
)

// Reed-Solomon here is evaluation: position i of a line holds the value at the
// field element i of the one polynomial through the first l positions. That is
// the library's default matrix. Lagrange's formula gives the coefficients from
// any known positions to any others, with no matrix to invert or to cache.

const (
	// The library's fused GFNI kernels take this many inputs and outputs. For more
	// inputs only its concurrent path uses them.
	kernelWidth = 10
	// A shorter shard is not worth a goroutine.
	minConcurrentBytes = 4 << 10
)

// interpolator computes some positions of a line from others.
type interpolator struct {
	known   int
	each    int // wanted positions for each kernel
	kernels []reedsolomon.Encoder
}

// newInterpolator needs distinct positions; none may be both known and wanted.
func newInterpolator(known, wanted []int) interpolator {
	if len(wanted) == 0 {
		return interpolator{}
	}
	weights := make([]byte, len(known))
	for i, x := range known {
		weights[i] = reedsolomon.Inv(productOfDistances(x, known))
	}
	matrix := make([][]byte, len(wanted))
	for r, x := range wanted {
		all := productOfDistances(x, known)
		matrix[r] = make([]byte, len(known))
		for i, other := range known {
			matrix[r][i] = mul(mul(all, weights[i]), reedsolomon.Inv(byte(x^other)))
		}
	}
	p, goroutines := interpolator{known: len(known), each: kernelWidth}, 1
	if len(known) > kernelWidth {
		p.each, goroutines = 2*MaxSeats, 2
	}
	for rows := range slices.Chunk(matrix, p.each) {
		kernel, err := reedsolomon.New(len(known), len(rows), reedsolomon.WithCustomMatrix(rows), reedsolomon.WithInversionCache(false),
			reedsolomon.WithMaxGoroutines(goroutines), reedsolomon.WithMinSplitSize(minConcurrentBytes))
		if err != nil {
			panic(err) // a Code never has more than 256 positions
		}
		p.kernels = append(p.kernels, kernel)
	}
	return p
}

// apply takes the known shards followed by the wanted ones, which it fills.
func (p interpolator) apply(shards [][]byte) {
	for i, kernel := range p.kernels {
		some := shards[:min(p.known+p.each, len(shards))]
		if first := p.known + i*p.each; i > 0 {
			some = slices.Concat(shards[:p.known], shards[first:min(first+p.each, len(shards))])
		}
		if err := kernel.Encode(some); err != nil {
			panic(err) // the caller passed shards of unequal size
		}
	}
}

// extenders holds the interpolators from the first l positions to a span of
// later ones. Their number is bounded by the codes in use, never by which
// positions a peer withholds.
var extenders sync.Map

func extender(l, from, to int) interpolator {
	key := [3]int{l, from, to}
	cached, ok := extenders.Load(key)
	if !ok {
		cached, _ = extenders.LoadOrStore(key, newInterpolator(span(0, l), span(from, to)))
	}
	return cached.(interpolator)
}

// restore fills dst with the first l shards of a codeword, given at least l of
// its shards, by position, with nil for the others.
func restore(dst []byte, shards [][]byte, l int) {
	var known, wanted []int
	var inputs, outputs [][]byte
	for i, shard := range shards {
		if shard != nil && len(known) < l {
			known, inputs = append(known, i), append(inputs, shard)
		}
	}
	if len(known) < l {
		panic("encoding: too few shards")
	}
	for i, part := range split(dst, l) {
		if shards[i] != nil {
			copy(part, shards[i])
		} else {
			wanted, outputs = append(wanted, i), append(outputs, part)
		}
	}
	newInterpolator(known, wanted).apply(append(inputs, outputs...))
}

func productOfDistances(x int, points []int) byte {
	product := byte(1)
	for _, p := range points {
		if p != x {
			product = mul(product, byte(x^p))
		}
	}
	return product
}

// mul multiplies in GF(2^8) modulo x^8+x^4+x^3+x^2+1.
func mul(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

func span(from, to int) []int {
	positions := make([]int, to-from)
	for i := range positions {
		positions[i] = from + i
	}
	return positions
}

func split(b []byte, parts int) [][]byte {
	return slices.AppendSeq(make([][]byte, 0, parts), slices.Chunk(b, len(b)/parts))
}
