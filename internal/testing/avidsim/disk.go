package avidsim

import (
	"bytes"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// disk is all that survives a restart. It is the seat's avid.Shelf.
type disk struct {
	seat   int
	header *kzgfree.Header
	lines  [2]*storedLine // by axis
	fraud  []byte
	state  avid.State
	kept   map[int][]byte
	// pastFraud holds the seats whose journals it has followed past their fraud proofs.
	pastFraud avid.Seats
}

type storedLine struct{ data, digest []byte }

func newDisk(seat int) *disk { return &disk{seat: seat, kept: map[int][]byte{}} }

func (d *disk) holding() avid.Holding {
	return avid.Holding{
		Header: d.header, Row: d.lines[kzgfree.Row] != nil, Column: d.lines[kzgfree.Column] != nil, Invalid: d.fraud != nil,
	}
}

func (d *disk) putLines(lines []*kzgfree.Line) {
	for _, line := range lines {
		if d.fraud == nil {
			d.lines[line.Axis()] = &storedLine{bytes.Clone(line.Data()), bytes.Clone(line.Digest())}
		}
	}
}

func (d *disk) putStep(step avid.Step) {
	d.state = *step.Persist
	if step.Keep != nil {
		for late := range step.Keep.Late().Each() {
			d.kept[late] = step.Keep.Elements(late)
		}
	}
	for late := range d.kept {
		if !d.state.Owed.Has(late) {
			delete(d.kept, late)
		}
	}
}

func (d *disk) Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error {
	if d.lines[axis] == nil {
		return avid.ErrLacks
	}
	line, err := d.header.OpenLine(axis, d.seat, d.lines[axis].data, d.lines[axis].digest)
	if err != nil {
		return err
	}
	return use(line)
}

func (d *disk) Kept(late int) ([]byte, error) { return orLacks(d.kept[late]) }

func (d *disk) Fraud() ([]byte, error) { return orLacks(d.fraud) }

func orLacks(data []byte) ([]byte, error) {
	if data == nil {
		return nil, avid.ErrLacks
	}
	return data, nil
}

// write changes the disk some time after all earlier writes, and tells the seat a
// little later. A restart can fall before, between or after the two.
func (s *seat) write(urgent bool, change, then func()) {
	wait := s.delay()
	if !urgent && !s.Calm {
		wait += s.rng.IntN(retryEvery)
	}
	s.diskFreeAt = max(s.diskFreeAt, s.now+wait)
	s.unfinished++
	s.timer(s.index, s.diskFreeAt-s.now, func() {
		holding, state := s.disk.holding(), s.disk.state
		if change(); s.disk.holding() != holding || s.disk.state != state {
			s.progress()
		}
		s.timer(s.index, 1, func() {
			s.unfinished--
			then()
		})
	})
}

// store writes something that changes what the seat holds.
func (s *seat) store(change, then func()) {
	s.write(true, func() {
		if change(); s.disk.holding().Whole() {
			s.everHeld.Add(s.index)
		}
	}, func() {
		s.apply(s.machine().UponHolding(s.disk.holding()))
		then()
	})
}

// suffer carries out a loss.
func (s *seat) suffer(loss loss) {
	if loss.Wipe {
		s.say(s.index, "loses its disk")
		s.reach(wiped, s.disk.header != nil)
		s.disk = newDisk(s.index)
		s.mustLearnOfFraud.Remove(s.index)
		s.restart()
	} else if line := s.disk.lines[loss.Axis]; line != nil {
		s.say(s.index, "has a bit of its %v flipped", loss.Axis)
		line.data[s.rng.IntN(len(line.data))] ^= 1
		s.rotten = true
	}
}

// scrub drops the lines that are damaged.
func (s *seat) scrub() {
	s.rotten = false
	for axis, line := range s.disk.lines {
		if line != nil && s.disk.Line(kzgfree.Axis(axis), kzgfree.StoredLine.Check) != nil {
			s.say(s.index, "finds its %v damaged", kzgfree.Axis(axis))
			s.reach(damaged, true)
			s.disk.lines[axis] = nil
			s.progress()
			s.apply(s.machine().UponHolding(s.disk.holding()))
		}
	}
}
