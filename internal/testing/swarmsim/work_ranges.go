package swarmsim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// slicedSize returns the size of a stripe whose elements have a few chunks, or 0 if the
// plan rebuilds too slowly for one.
func (a *actor) slicedSize(seats int) int {
	if a.RebuildRate > 0 {
		return 0
	}
	return encoding.Quorum(seats) * encoding.Quorum(seats) * (2*kzgfree.ChunkSize + a.rand.IntN(kzgfree.ChunkSize))
}

func fetchRange(ctx context.Context, objects *object.Service, root kzgfree.CID, offset, length int) ([]byte, error) {
	o, err := objects.Open(ctx, root)
	if err != nil {
		return nil, err
	}
	r, err := o.Range(ctx, int64(offset), int64(length))
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

// ranges puts something that is large enough for slices, and reads parts of it now and then.
func (a user) ranges() {
	seats := a.seating().Seats()
	c := &content{data: a.noise(a.slicedSize(seats)), name: "sliced", class: pick(a.rand, classes), encrypt: a.chance(0.3)}
	if len(c.data) == 0 {
		return
	}
	a.putContent(a.anyProcess(serves), "put for ranges", c, time.Time{}, client{})
	for round := 0; round < 8 && pause(a.storm, a.upTo(a.Storm/5)); round++ {
		old, p := a.anyPromise(func(p *promise) bool { return p.content == c })
		if !c.encrypt && a.chance(0.3) {
			p = a.anyProcess(func(m *machine) bool { return !m.joining })
		}
		if old == nil || p == nil {
			continue
		}
		root, offset := old.pin.subject.root, a.rand.IntN(len(c.data))
		inSequence := a.chance(0.3)
		for range encoding.Quorum(seats) {
			want := c.data[offset:min(offset+1+a.rand.IntN(3000), len(c.data))]
			a.checkDenial(p, old, a.request(p, "range", fmt.Sprint(short(root), " at ", offset), client{}, func(ctx context.Context) error {
				got, err := fetchRange(ctx, p.objects, root, offset, len(want))
				if err == nil && !bytes.Equal(got, want) {
					a.locked(func() { a.fail("a read returns wrong bytes", "%s read %s at %d", p.name, short(root), offset) })
				}
				return err
			}))
			if inSequence {
				offset += len(want)
			} else { // to the next row, and so to another seat
				offset = (offset + len(c.data)/encoding.Quorum(seats)) % len(c.data)
			}
		}
	}
}

// bait stores a bad encoding that every seat accepts, and that it calls its own. An honest gateway
// pins it. No range of it may ever be read, whether or not the hostile writer's pin stays.
func (h hostile) bait() {
	size := h.slicedSize(h.target.Seats)
	if size == 0 {
		return
	}
	matrix := forge.Encode(must(encoding.Choose(pick(h.rand, classes), h.target.Seats, 2)), h.noise(size))
	j := h.disperseMatrix(matrix.Spoil(pick(h.rand, []forge.Flaw{forge.RightHalf, forge.ForeignRow}), h.rand.IntN(h.target.Seats)), h.someSeats(h.target.Seats))
	h.spread(j, h.someSeats(h.target.Seats))
	p := h.anyProcess(serves)
	if p == nil {
		return
	}
	// The ledger learns of the pin and not of its stripe, which nobody has promised to keep.
	up, err := p.store.Begin(p.ctx, time.Time{})
	if err != nil {
		return
	}
	defer up.Abort()
	if up.(witnessedUpload).Upload.Add(p.ctx, must(kzgfree.ParseHeader(j.Header))) == nil {
		h.reached("work: pin a bad stripe")
	}
	if h.chance(0.5) {
		_ = h.unpinAll([]record.Grant{h.grant}) // if it fails, the pin stays until the round ends
	}
	for round := 0; round < 4 && p != nil; round++ {
		_, err := fetchRange(p.ctx, p.objects, j.CID, h.rand.IntN(size-100), 100)
		p.note("a range of junk %s: %s", short(kzgfree.CID(j.CID)), outcome(err))
		if err == nil {
			h.locked(func() { h.fail("a bad encoding is read", "%s read a range of %s", p.name, short(kzgfree.CID(j.CID))) })
		} else if fault.Invalid.Is(err) {
			h.reached("check: a bad encoding")
		}
		pause(h.storm, h.upTo(h.Storm/10))
		p = h.anyProcess(func(m *machine) bool { return m.writer != h.process.writer && (m.writer == p.writer || h.chance(0.3)) })
	}
}
