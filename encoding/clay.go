package encoding

import (
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// clay is a Clay code (Vajha et al., FAST 2018) with d = k helpers.
//
// Nodes stand in sections of q. A row has one sub-chunk in each plane, and a
// plane's number has one base-q digit for each section, which picks a node of
// it. A sub-chunk of a picked node stands alone. Any other is coupled with the
// picked node's sub-chunk in the plane that picks this node instead:
//
//	uncoupled = stored + coupling * partner's stored
//
// In each plane the uncoupled sub-chunks form a Reed-Solomon codeword. Where q
// does not divide n, nodes that store only zeros stand between data and parity.
type clay struct {
	n, l     int
	q        int
	sections int
	planes   int // q^sections, or anything above maxSubChunks
}

const coupling = 2

var (
	field reedsolomon.LowLevel
	// The determinant of the coupling of one pair.
	determinant = 1 ^ mul(coupling, coupling)
)

func newClay(n, l int) clay {
	q := Quorum(n) - l + 1
	c := clay{n: n, l: l, q: q, sections: (n + q - 1) / q, planes: 1}
	for range c.sections {
		c.planes = min(c.planes*q, maxSubChunks+1)
	}
	return c
}

func (c clay) nodes() int { return c.q * c.sections }

func (c clay) nodeOf(seat int) int {
	if seat < c.l {
		return seat
	}
	return seat + c.nodes() - c.n
}

// stride is the weight of a section's digit. Section 0 has the highest.
func (c clay) stride(section int) int {
	weight := 1
	for range c.sections - 1 - section {
		weight *= c.q
	}
	return weight
}

// cube addresses the sub-chunks of all nodes while some are being solved for.
type cube struct {
	clay
	size    int      // of a sub-chunk
	data    [][]byte // by node; nil for a node of zeros
	offset  []int    // by plane: where its sub-chunk starts in data
	unknown []bool   // by node
	strides []int    // by section

	solver  interpolator
	known   []int
	wanted  []int
	shards  [][]byte
	scratch *pool.Buffer // a sub-chunk for each node, then one of zeros
}

// newCube takes as many unknown nodes as the code has parity.
func (c clay) newCube(size int, data [][]byte, offset, unknown []int) *cube {
	u := &cube{clay: c, size: size, data: data, offset: offset, wanted: unknown, unknown: make([]bool, c.nodes())}
	for node := range c.nodes() {
		if u.unknown[node] = slices.Contains(unknown, node); !u.unknown[node] {
			u.known = append(u.known, node)
		}
	}
	for section := range c.sections {
		u.strides = append(u.strides, c.stride(section))
	}
	u.solver = newInterpolator(u.known, u.wanted)
	u.scratch = pool.Get((c.nodes() + 1) * size)
	clear(u.spare(c.nodes()))
	return u
}

func (u *cube) spare(i int) []byte { return u.scratch.B[i*u.size:][:u.size] }

func (u *cube) at(node, plane int) []byte {
	if u.data[node] == nil {
		return u.spare(u.nodes())
	}
	return u.data[node][u.offset[plane]:][:u.size]
}

// partner returns the sub-chunk coupled with this one: itself if it stands alone.
func (u *cube) partner(node, plane int) (otherNode, otherPlane int) {
	place, stride := node%u.q, u.strides[node/u.q]
	picked := plane / stride % u.q
	return node - place + picked, plane + (place-picked)*stride
}

// solve leaves the uncoupled sub-chunks of the unknown nodes in their data, for
// each of the planes. Planes that pick fewer unknown nodes go first: a known
// node's unknown partner always lies in such a plane.
func (u *cube) solve(planes []int) {
	byScore := make([][]int, u.sections+1)
	for _, plane := range planes {
		score := 0
		for _, node := range u.wanted {
			if other, _ := u.partner(node, plane); other == node {
				score++
			}
		}
		byScore[score] = append(byScore[score], plane)
	}
	for _, plane := range slices.Concat(byScore...) {
		u.shards = u.shards[:0]
		for _, node := range u.known {
			u.shards = append(u.shards, u.uncoupled(node, plane))
		}
		for _, node := range u.wanted {
			u.shards = append(u.shards, u.at(node, plane))
		}
		u.solver.apply(u.shards)
	}
}

func (u *cube) uncoupled(node, plane int) []byte {
	stored := u.at(node, plane)
	other, otherPlane := u.partner(node, plane)
	if other == node || u.data[other] == nil {
		return stored
	}
	out := u.spare(node)
	if u.unknown[other] { // its data is still uncoupled
		field.GalMulSlice(determinant, stored, out)
	} else {
		copy(out, stored)
	}
	field.GalMulSliceXor(coupling, u.at(other, otherPlane), out)
	return out
}

// fill computes the rows of the n-l missing seats, in place, from the others.
func (c clay) fill(rows [][]byte, missing []int) {
	size := len(rows[0]) / c.planes
	data := make([][]byte, c.nodes())
	for seat, row := range rows {
		data[c.nodeOf(seat)] = row
	}
	unknown := make([]int, len(missing))
	for i, seat := range missing {
		unknown[i] = c.nodeOf(seat)
	}
	offset := make([]int, c.planes)
	for plane := range offset {
		offset[plane] = plane * size
	}
	u := c.newCube(size, data, offset, unknown)
	defer u.scratch.Release()
	u.solve(span(0, c.planes))
	for _, node := range unknown {
		for plane := range c.planes {
			u.couple(node, plane)
		}
	}
}

// couple turns an unknown node's uncoupled sub-chunk into the stored one. When
// both nodes of a pair are unknown, the earlier one does it for both.
func (u *cube) couple(node, plane int) {
	other, otherPlane := u.partner(node, plane)
	mine, theirs := u.at(node, plane), u.at(other, otherPlane)
	switch {
	case !u.unknown[other]:
		field.GalMulSliceXor(coupling, theirs, mine)
	case node < other:
		field.GalMulSliceXor(coupling, theirs, mine)
		field.GalMulSlice(reedsolomon.Inv(determinant), mine, mine)
		field.GalMulSliceXor(coupling, mine, theirs)
	}
}
