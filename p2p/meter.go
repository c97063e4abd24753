package p2p

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/wake"
)

const (
	// What keeping a frame costs beyond its payload, so tiny frames count too.
	frameOverheadBytes = 64
	// A paused connection looks for room this often, this many times in a row.
	meterPoll, meterPolls = 10 * time.Millisecond, 200
)

// meter bounds the bytes that a tier's connections have received and nobody has
// read. Past the limit, a connection that holds more than an equal share pauses,
// so the total stays under twice the limit. Honest peers send only what is being
// read, so their pauses are brief; if one lasts, the fullest connection is closed.
type meter struct {
	limit int64
	total atomic.Int64

	mu      sync.Mutex
	ledgers map[*ledger]bool
}

func (m *meter) set(l *ledger, present bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ledgers == nil {
		m.ledgers = map[*ledger]bool{}
	}
	if m.ledgers[l] = true; !present {
		delete(m.ledgers, l)
	}
}

func (m *meter) hasRoomFor(l *ledger) bool {
	if m.total.Load() < m.limit {
		return true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return l.held.Load()*int64(len(m.ledgers)) < m.limit
}

func (m *meter) fullest(than *ledger) *ledger {
	m.mu.Lock()
	defer m.mu.Unlock()
	for l := range m.ledgers {
		if l.held.Load() > than.held.Load() {
			than = l
		}
	}
	return than
}

// ledger is one connection's part of a meter.
type ledger struct {
	currentMeter func() *meter // follows the peer's standing
	hangUp       func()
	held         atomic.Int64
	refunded     wake.Signal

	mu      sync.Mutex
	meter   *meter // nil once closed
	streams map[uint32]*unread
}

type unread struct{ bytes, cost int64 }

func newLedger(currentMeter func() *meter, hangUp func()) *ledger {
	l := &ledger{
		currentMeter: currentMeter, hangUp: hangUp, meter: currentMeter(),
		refunded: wake.New(), streams: map[uint32]*unread{},
	}
	l.meter.set(l, true)
	return l
}

func (l *ledger) open(stream uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.meter != nil && l.streams[stream] == nil {
		l.streams[stream] = new(unread)
	}
}

// charge waits for room for a frame. It returns false if the connection closes.
func (l *ledger) charge(stream uint32, size int64) bool {
	m := l.currentMeter()
	for polls := 0; !m.hasRoomFor(l); {
		select {
		case <-l.refunded:
			polls = 0
		case <-time.After(meterPoll):
			if polls++; polls%meterPolls == 0 {
				m.fullest(l).hangUp()
			}
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.meter == nil {
		return false
	}
	if l.meter != m {
		l.moveTo(m)
	}
	if u := l.streams[stream]; u != nil { // otherwise yamux discards the frame
		u.bytes += size
		l.add(u, size+frameOverheadBytes)
	}
	return true
}

func (l *ledger) refund(stream uint32, size int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := l.streams[stream]; u != nil && u.bytes > 0 {
		size = min(size, u.bytes)
		l.add(u, -u.cost*size/u.bytes)
		u.bytes -= size
		l.refunded.Send()
	}
}

func (l *ledger) drop(stream uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := l.streams[stream]; u != nil {
		l.add(u, -u.cost)
		delete(l.streams, stream)
	}
}

func (l *ledger) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.moveTo(nil)
	l.held.Store(0)
	l.streams = nil
}

func (l *ledger) add(u *unread, cost int64) {
	u.cost += cost
	l.held.Add(cost)
	l.meter.total.Add(cost)
}

func (l *ledger) moveTo(m *meter) {
	l.meter.total.Add(-l.held.Load())
	l.meter.set(l, false)
	if l.meter = m; m != nil {
		m.total.Add(l.held.Load())
		m.set(l, true)
	}
}
