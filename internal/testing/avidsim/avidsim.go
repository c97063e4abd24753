// Package avidsim runs the state machines of package avid, with real bytes and real
// signatures, in a world where everything that may go wrong does.
//
// A run is one instance in one group. First comes a storm: messages are lost,
// repeated and reordered, seats restart and lose unfinished writes, and disks
// fail. Then the network heals, though hostile seats stay hostile, and the run
// must reach its end. Safety is checked throughout, and progress at the end.
//
// One seed draws the scenario and decides every event, so it replays a failure:
//
//	go test ./internal/testing/avidsim -run TestSeeds -seed 123 -v
package avidsim

import (
	"container/heap"
	"crypto/ed25519"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Times are in ticks.
const (
	// A message or an urgent write takes at most this long, unless it straggles.
	latency = 4
	// A straggler outlasts both of the timers below.
	straggle = 60
	// A fetch asks further seats after this long without an answer.
	hedgeAfter = 3 * latency
	// A request with no reply by now counts as silence.
	timeout = 10 * latency
	// Seats and writers retry at this interval.
	retryEvery = 5 * latency
	// A healed group that makes no progress for this long, and for a few hedges
	// more for each hostile seat, never will.
	patience = 6 * timeout
)

// outcome is what a run showed.
type outcome struct {
	// violation is nil if every property held.
	violation *violation
	// Reached holds the paths that the run took.
	Reached map[path]bool
}

type world struct {
	scenario
	outcome
	rng        *rand.Rand
	transcript io.Writer

	now, lastProgress int
	quietFrom         int // after this the scenario has nothing more in store
	events            events
	scheduled         int

	group   avid.Group
	id      avid.Instance
	payload []byte
	truth   *forge.Stripe
	header  *kzgfree.Header // for the checks and for hostile seats: others must learn it
	peers   []peer
	honest  []*seat
	signed  map[statement]avid.Receipt

	stored             bool // an honest writer has reported success
	everHeld, everDone avid.Seats
	everInvalid        avid.Seats
	mustLearnOfFraud   avid.Seats
	reads              int // under way
}

var keys = sync.OnceValue(func() (keys []ed25519.PrivateKey) {
	for i := range encoding.MaxSeats {
		seed := [ed25519.SeedSize]byte{byte(i)}
		keys = append(keys, ed25519.NewKeyFromSeed(seed[:]))
	}
	return keys
})

type statement struct {
	seat  int
	claim avid.Claim
}

// sign remembers its results, since signatures are most of a run's cost.
func (w *world) sign(seat int, claim avid.Claim) avid.Receipt {
	receipt, ok := w.signed[statement{seat, claim}]
	if !ok {
		receipt = w.group.Sign(keys()[seat], seat, claim, w.id)
		w.signed[statement{seat, claim}] = receipt
	}
	return receipt
}

// simulate plays a scenario. It tells the story to transcript, which may be nil.
func simulate(scenario scenario, transcript io.Writer) outcome {
	w := newWorld(scenario, transcript)
	w.startWriter()
	for _, loss := range w.Losses {
		w.after(loss.At, func() { w.peers[loss.Seat].(*seat).suffer(loss) })
	}
	for _, at := range w.ReadsAt {
		w.after(at, func() { w.read(false) })
	}
	w.runUntil(w.settled)
	if w.checkEnd(); w.everDone.Len() > 0 && w.violation == nil {
		w.finalReads()
	}
	return w.outcome
}

func newWorld(scenario scenario, transcript io.Writer) *world {
	w := &world{scenario: scenario, rng: rand.New(rand.NewPCG(scenario.Seed, 1)), transcript: transcript}
	w.Reached, w.signed = map[path]bool{}, map[statement]avid.Receipt{}
	w.quietFrom = slices.Max(append([]int{w.HealAt + latency}, w.ReadsAt...))
	for _, loss := range w.Losses {
		w.quietFrom = max(w.quietFrom, loss.At+1)
	}
	w.lastProgress = w.quietFrom + straggle
	w.payload = make([]byte, w.Length)
	_, _ = rand.NewChaCha8([32]byte{byte(w.Seed)}).Read(w.payload)
	matrix := forge.Encode(w.Code, w.payload)
	if w.writerPlan.Flaw != "" {
		matrix.Spoil(w.writerPlan.Flaw, w.writerPlan.Victim)
	}
	w.truth = matrix.Commit()
	w.header = must(kzgfree.ParseHeader(w.truth.Header))
	w.id = avid.Instance{CID: w.truth.CID, Pin: avid.PinID{1}}
	for i := range w.Code.Seats() {
		w.group.Seats = append(w.group.Seats, sign.Public(keys()[i]))
	}
	for i := range w.Code.Seats() {
		if mischief, ok := w.Hostile[i]; ok {
			w.peers = append(w.peers, newHostileSeat(w, i, mischief))
		} else {
			s := &seat{world: w, index: i, disk: newDisk(i)}
			w.peers, w.honest = append(w.peers, s), append(w.honest, s)
			s.boot()
		}
	}
	return w
}

// runUntil also stops at a violation, or when progress has ceased.
func (w *world) runUntil(over func() bool) {
	limit := patience + 3*hedgeAfter*len(w.Hostile)
	for len(w.events) > 0 && w.violation == nil && w.now < w.lastProgress+limit {
		e := heap.Pop(&w.events).(event)
		newTick := e.at > w.now
		w.now = e.at
		if e.run(); newTick && over() {
			return
		}
	}
}

func (w *world) progress() { w.lastProgress = max(w.lastProgress, w.now) }

func (w *world) stormy() bool { return w.now < w.HealAt }

func (w *world) chance(percent int) bool { return percent > 0 && w.rng.IntN(100) < percent }

// order returns all seats in the order in which to ask them.
func (w *world) order() []int {
	if w.Calm {
		return list(w.group.Thresholds().All())
	}
	return w.rng.Perm(len(w.peers))
}

func (w *world) say(who int, format string, args ...any) {
	if w.transcript != nil {
		fmt.Fprintf(w.transcript, "%4d  %-7s %s\n", w.now, name(who), fmt.Sprintf(format, args...))
	}
}

type event struct {
	at, number int
	run        func()
}

func (w *world) after(ticks int, run func()) {
	w.scheduled++
	heap.Push(&w.events, event{w.now + ticks, w.scheduled, run})
}

type events []event

func (e events) Len() int { return len(e) }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].number < e[j].number
}
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

// must is for calls that fail only if the simulator itself is wrong.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
