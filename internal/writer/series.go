package writer

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// series numbers this node's grants. Each series costs the seats a record for ever, so one
// lasts across restarts. It ends when the disk is lost, or turns out to be an old copy.
type series struct {
	pins *pins
	disk Disk
	// restored is sent when the seats know of grants that the disk does not.
	restored wake.Signal

	mu sync.Mutex
	// started is set once label and last say where to go on.
	started bool
	label   uint64
	last    uint32
}

// number gives a grant the next number, if the swarm's level has numbers. The caller must see
// to it that the pin is sealed or unpinned, since no run can reach across a number that is neither.
func (s *series) number(ctx context.Context, d *swarm.Descriptor, grant *record.Grant) error {
	if d.Level() < rules.RunLevel {
		return nil
	}
	if err := s.resume(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == 0 || s.last == record.MaxNumber {
		var label [8]byte
		rand.Read(label[:])
		s.label, s.last = binary.BigEndian.Uint64(label[:]), 0
	}
	s.last++
	grant.Series, grant.Number, grant.Begun = s.label, s.last, s.pins.now().UnixMilli()
	return nil
}

// resume goes on with the series on the disk, unless any seat has seen its next number. A seat
// that lies about that only causes a new series.
func (s *series) resume(ctx context.Context) error {
	s.mu.Lock()
	started := s.started
	s.mu.Unlock()
	if started {
		return nil
	}
	notes, _ := s.disk.History().Notes(s.pins.writer) // a new series is always safe
	if notes.Number > 0 && notes.Number < record.MaxNumber {
		req := wire.Numbers{Pass: s.pins.pass(), Series: notes.Series, Number: notes.Number + 1}
		replies, err := quorum.Gather(ctx, s.pins.client, s.pins.home(), "answered by", func(ctx context.Context, to quorum.Target) (wire.NumbersReply, error) {
			return quorum.Ask(ctx, s.pins.client, method.Numbers, to.Node(), req)
		})
		if err != nil {
			return err
		}
		if slices.Contains(replies, wire.NumbersReply{Used: true}) {
			notes.Number = 0
			s.restored.Send()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.started {
		s.started, s.label, s.last = true, notes.Series, notes.Number
	}
	return nil
}

// uponFailure ends a series in which the seats call a new pin removed. Someone else is using its
// numbers, and the next ones would fail too.
func (s *series) uponFailure(grant record.Grant, err error) {
	if grant.Number == 0 || !fault.Conflict.Is(err) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.label == grant.Series {
		s.last = 0
	}
}

// pass lets this node ask about the writer's pins.
func (s signer) pass() []byte {
	pass, _ := record.Sign(s.key, s.swarm, record.Pass{Node: s.client.Self()}) // any pass is valid
	return pass.Bytes()
}
