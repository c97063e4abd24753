package bench

import (
	"bytes"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"io"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
)

const (
	// Shorter than any stripe, so that every stripe has a block of its own.
	blockBytes = 64 << 10
	// Both tables together stay in a core's cache.
	tableStarts = 128 << 10
)

// noise makes data at the cost of copying it. A block is the XOR of two random
// tables, each read from a start that the block's number gives. No two of the
// first tableStarts² blocks (1 PiB) have the same starts, and no two within
// tableStarts of each other have starts the same distance apart, so neither
// deduplication nor compression gains anything.
type noise struct {
	a, b [tableStarts + blockBytes]byte
}

func newNoise() *noise {
	n := new(noise)
	_, _ = rand.Read(n.a[:]) // never fails
	_, _ = rand.Read(n.b[:])
	return n
}

// payload is one object's bytes. Reading or checking moves its offset, so use a
// copy for each.
type payload struct {
	noise                    *noise
	firstBlock, size, offset int64
}

// next returns the two runs whose XOR are the next bytes, at most limit of them.
func (p *payload) next(limit int) (a, b []byte) {
	block, within := p.firstBlock+p.offset/blockBytes, p.offset%blockBytes
	length := min(int64(limit), blockBytes-within, p.size-p.offset)
	i := block % tableStarts
	j := (block/tableStarts + 2*i) % tableStarts
	p.offset += length
	return p.noise.a[i+within:][:length], p.noise.b[j+within:][:length]
}

func (p *payload) Read(dst []byte) (n int, _ error) {
	for n < len(dst) && p.offset < p.size {
		a, b := p.next(len(dst) - n)
		n += subtle.XORBytes(dst[n:], a, b)
	}
	if p.offset == p.size {
		return n, io.EOF
	}
	return n, nil
}

var errDiffers = errors.New("wrong bytes")

// Write compares got with the next bytes, and spoils it in doing so.
func (p *payload) Write(got []byte) (n int, _ error) {
	for n < len(got) {
		a, b := p.next(len(got) - n)
		run := got[n:][:len(a)]
		if subtle.XORBytes(run, run, a); len(a) == 0 || !bytes.Equal(run, b) {
			return n, errDiffers
		}
		n += len(run)
	}
	return n, nil
}

// verify reads all of r, which must hold exactly the payload.
func (p payload) verify(r io.Reader) error {
	n, err := transport.Copy(&p, r)
	if errors.Is(err, errDiffers) || err == nil && n != p.size {
		return fault.Invalid.Errorf("what came back is not what was written: only %d of its %d bytes are known to match", n, p.size)
	}
	return err
}
