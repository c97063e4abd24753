package swarmsim

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/p2p"
)

const (
	// A dial that gets no answer fails after this long.
	dialTimeout = 5 * time.Second
	// A connection that carries nothing is given up after this long at most.
	keepAlive = 15 * time.Second
	// The most that a late or repeated message trails by.
	maxLateness = 12 * time.Second
)

// weather holds the chances that a message is lost, late or repeated.
type weather struct{ lost, late, repeated float64 }

// line is a machine's way onto the network.
type line struct {
	rate     int       // bytes a second in each direction; 0 is no limit
	up, down time.Time // when what is queued will have passed
}

// fabric is the network between the machines. It decides when a message arrives,
// and who is connected. Its lock is taken after the world's.
type fabric struct {
	latency time.Duration
	tally   *Tally
	// idle hands work to a goroutine that has done some before.
	idle chan func()

	mu        sync.Mutex
	rand      *rand.Rand
	endpoints []*endpoint
	weather   weather
	lines     [maxMachines]line
	// cuts counts the partitions that keep one machine's messages from another.
	cuts  [maxMachines][maxMachines]int
	flows [maxMachines][maxMachines]flow
	// deaf counts the faults that keep epochs from a machine, and let all else through.
	deaf [maxMachines]int
}

// flow counts the bytes that have gone from one machine to another.
type flow struct {
	arrived  int64
	underWay []transfer
}

type transfer struct {
	bytes       int64
	first, last time.Time // when its bytes arrive
}

func (f *flow) total() int64 {
	now, partly := time.Now(), int64(0)
	f.underWay = slices.DeleteFunc(f.underWay, func(t transfer) bool {
		if !now.Before(t.last) {
			f.arrived += t.bytes
			return true
		} else if now.After(t.first) {
			partly += t.bytes * int64(now.Sub(t.first)) / int64(t.last.Sub(t.first))
		}
		return false
	})
	return f.arrived + partly
}

// change alters the network's condition, and lets the connections follow.
func (f *fabric) change(alter func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	alter()
	for _, a := range f.endpoints {
		for _, b := range f.endpoints {
			if a != b && slices.Contains(a.policy.Neighbors, b.self) && f.passable(a, b) && a.mayDial(b.self) && b.admits(a.self) {
				connect(a, b)
			}
		}
	}
}

// dropDeadLinks ends the connections that are cut, or that a gate no longer allows.
func (f *fabric) dropDeadLinks() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, a := range f.endpoints {
		for key, b := range a.links {
			if !f.passable(a, b) || !a.admits(key) && !a.mayDial(key) {
				delete(a.links, key)
				delete(b.links, a.self)
			}
		}
	}
}

func (f *fabric) passable(a, b *endpoint) bool {
	return f.cuts[a.machine][b.machine]+f.cuts[b.machine][a.machine] == 0
}

func (f *fabric) find(key sign.PublicKey) *endpoint {
	if i := slices.IndexFunc(f.endpoints, func(e *endpoint) bool { return e.self == key }); i >= 0 {
		return f.endpoints[i]
	}
	return nil
}

func connect(a, b *endpoint) {
	if a.links[b.self] == b {
		return
	}
	a.links[b.self], b.links[a.self] = b, a
	for _, notify := range a.onConnect {
		go notify(b.self)
	}
	for _, notify := range b.onConnect {
		go notify(a.self)
	}
}

// later runs work after a delay. It reuses goroutines, because growing a new one's stack
// costs more than most handlers do.
func (f *fabric) later(delay time.Duration, work func()) {
	job := func() {
		time.Sleep(delay)
		work()
	}
	select {
	case f.idle <- job:
	default:
		go func() {
			for ; job != nil; job = <-f.idle {
				job()
			}
		}()
	}
}

// close ends the idle goroutines, once no message is under way.
func (f *fabric) close() { close(f.idle) }

// fate is what becomes of one message.
type fate struct {
	// after is when it arrives, or when its sender learns that it is lost.
	after time.Duration
	lost  bool
	// again, if not 0, is how much later a copy arrives.
	again time.Duration
}

func (f *fabric) send(from, to *endpoint, bytes int) fate {
	f.mu.Lock()
	defer f.mu.Unlock()
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(f.rand.Int64N(int64(most-least)+1))
	}
	happens := func(what string, chance float64) bool {
		if chance == 0 || f.rand.Float64() >= chance {
			return false
		}
		f.tally.add("message: " + what)
		return true
	}
	if from.ctx.Err() != nil || f.cuts[from.machine][to.machine] > 0 || happens("lost", f.weather.lost) {
		return fate{after: between(f.latency, []time.Duration{4 * f.latency, keepAlive}[f.rand.IntN(2)]), lost: true}
	}
	now := time.Now()
	sent := queue(&f.lines[from.machine].up, now, f.lines[from.machine].takes(bytes))
	received := queue(&f.lines[to.machine].down, sent, f.lines[to.machine].takes(bytes))
	result := fate{after: received.Sub(now) + between(f.latency/2, 2*f.latency)}
	if happens("late", f.weather.late) {
		result.after += between(0, between(f.latency, maxLateness))
	}
	if happens("repeated", f.weather.repeated) {
		result.again = between(1, maxLateness)
	}
	flow, last := &f.flows[from.machine][to.machine], now.Add(result.after)
	flow.total()
	flow.underWay = append(flow.underWay, transfer{int64(bytes), last.Add(-max(f.lines[from.machine].takes(bytes), f.lines[to.machine].takes(bytes))), last})
	return result
}

// withholds reports whether a message is lost as it arrives, because it has an epoch in it.
func (f *fabric) withholds(to *endpoint, m rpc.Spec, body []byte) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.deaf[to.machine] > 0 && m.Name == "epoch" && len(body) > 0
}

func (l line) takes(bytes int) time.Duration {
	if l.rate == 0 {
		return 0
	}
	return time.Duration(bytes) * time.Second / time.Duration(l.rate)
}

// queue puts a message on one direction of a line, and returns when it is through.
func queue(busyUntil *time.Time, from time.Time, takes time.Duration) time.Time {
	if takes == 0 {
		return from
	}
	*busyUntil = latest(from, *busyUntil).Add(takes)
	return *busyUntil
}

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }

// standing, mayDial and admits are the gate. They need the fabric's lock.
func (e *endpoint) standing(key sign.PublicKey) p2p.Standing {
	switch {
	case slices.Contains(e.policy.Members, key):
		return p2p.Member
	case slices.Contains(e.policy.Invitees, key):
		return max(p2p.Invitee, min(e.policy.Others, p2p.Guest))
	}
	return min(e.policy.Others, p2p.Guest)
}

func (e *endpoint) mayDial(key sign.PublicKey) bool {
	return e.standing(key) == p2p.Member || e.given[key]
}

func (e *endpoint) admits(key sign.PublicKey) bool { return e.standing(key) > p2p.Stranger }
