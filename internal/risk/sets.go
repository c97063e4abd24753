package risk

import (
	"iter"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
)

// fatalSets looks at no more sets than this. With so many, its estimate is good to a few percent.
const maxSets = 100_000

// fatalSets counts the sets of so many nodes that some group has whole. It goes through the sets
// of each group, where one that c groups have counts as 1/c. If those are too many, it takes an
// equal sample of each group's, and the same one every time.
func (l Layout) fatalSets(size int) float64 {
	words := (len(l.groups) + 63) / 64
	groupsOf := make([]uint64, l.nodes*words) // a row of bits for each node
	for g, group := range l.groups {
		for _, node := range group {
			groupsOf[node*words+g/64] |= 1 << (g % 64)
		}
	}
	inEach := choose(l.seats, size)
	sets := everySet(l.seats, size)
	if most := maxSets / len(l.groups); inEach > float64(most) {
		sets = someSets(l.seats, size, most)
	}
	var sum, seen float64
	for _, group := range l.groups {
		for seats := range sets {
			sharing := 0
			for w := range words {
				common := ^uint64(0)
				for _, seat := range seats {
					common &= groupsOf[group[seat]*words+w]
				}
				sharing += bits.OnesCount64(common)
			}
			sum, seen = sum+1/float64(sharing), seen+1
		}
	}
	return math.Round(sum / seen * inEach * float64(len(l.groups)))
}

// everySet yields each choice of size numbers below n.
func everySet(n, size int) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		if size == 0 {
			yield(nil)
			return
		}
		for last := size - 1; last < n; last++ {
			for rest := range everySet(last, size-1) {
				if !yield(append(slices.Clip(rest), last)) {
					return
				}
			}
		}
	}
}

// someSets yields count random choices of size numbers below n, and others each time that it runs.
func someSets(n, size, count int) iter.Seq[[]int] {
	random := rand.New(rand.NewPCG(1, 1))
	numbers := random.Perm(n)
	return func(yield func([]int) bool) {
		for range count {
			for i := range size {
				j := i + random.IntN(n-i)
				numbers[i], numbers[j] = numbers[j], numbers[i]
			}
			if !yield(numbers[:size]) {
				return
			}
		}
	}
}

// choose returns the number of ways to pick k of n.
func choose(n, k int) float64 {
	ways := 1.0
	for i := range k {
		ways = ways * float64(n-i) / float64(i+1)
	}
	return ways
}
