package quorum

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Fetch is one attempt of an avid.Fetcher over the network.
type Fetch struct {
	Client *Client
	Method rpc.Method[wire.Fetch, wire.FetchReply]
	Seats  []sign.PublicKey
	CID    kzgfree.CID
	Header *kzgfree.Header // nil while that is what is sought
	// Grace is how long a seat has before another is asked.
	Grace time.Duration
	// Gained, if set, reports that the attempt has something worth keeping. It then
	// waits less for the rest, since other late seats may need what it has.
	Gained func() bool
	// Background marks a fetch for which no user waits.
	Background bool
	// Fewest, if set, is the number of seats without which the attempt cannot succeed.
	Fewest int

	// inFlight says of each ask whether the machine has been told that it is slow.
	inFlight map[avid.Ask]bool
	cancels  map[avid.Ask]context.CancelFunc
	// overtaken holds the asks that were in flight at the first hedge, and recalled those made
	// since, if that hedge has been taken back. The machine still waits for them.
	overtaken, recalled []avid.Ask
	silent              avid.Seats
	supplied            avid.Seats
	buffers             []*pool.Buffer

	bytes   int // what the first asks of other nodes may bring
	headway headway
	// movedAt is when bytes last came from an awaited seat, and viableAt when Fewest seats were last there.
	movedAt, viableAt time.Time
	lineBusyAt        time.Time // when the line last carried bytes, for any transfer
	trial             *trial
	hedgeStands       bool // no hedge is taken back any more
	outrun            bool // a trial has shown that the awaited seats are slow, and not the line
}

// Fetched is the outcome of one Ask. Release its Data.
type Fetched struct {
	Ask    avid.Ask
	Answer avid.Answer
	Data   *pool.Buffer
}

// One sends one Ask. Any failure is Silence.
func (f *Fetch) One(ctx context.Context, a avid.Ask) Fetched {
	method, start := f.Method, time.Now()
	method.MaxReplyBody = a.Limit(f.Header)
	seats := len(f.Seats)
	if f.Header != nil {
		seats = f.Header.Seats()
	}
	reply, data, err := f.Client.fetch(ctx, method, f.Seats[a.Seat], seats, wire.FetchOf(f.CID, a))
	if err != nil {
		return Fetched{Ask: a}
	}
	if reply.Answer == avid.Have && f.Seats[a.Seat] != f.Client.Self() {
		f.Client.Peers.fetched(len(data.Bytes()), time.Since(start))
		if a.Size(f.Header) < method.MaxReplyBody {
			f.Client.Peers.update(f.Seats[a.Seat], func(p *Peer) { p.slices = len(data.Bytes()) < method.MaxReplyBody })
		}
	}
	return Fetched{a, reply.Answer, data}
}

// fetch asks a peer about the generation that has so many seats.
func (c *Client) fetch(ctx context.Context, m rpc.Method[wire.Fetch, wire.FetchReply], peer sign.PublicKey, seats int, req wire.Fetch) (wire.FetchReply, *pool.Buffer, error) {
	d := c.Members.Current()
	gen, ok := d.GenerationFor(seats)
	if !ok {
		return wire.FetchReply{}, nil, ErrRetired
	}
	req.Generation, req.Newest = gen.ID, d.Newest().ID
	return Call(ctx, c, m, peer, req)
}

// size returns what an Ask is likely to bring. Until the swarm's level or the seat itself
// shows that it knows slices, that is the whole elements.
func (f *Fetch) size(a avid.Ask) int {
	if f.Client.Members.Current().Level() > 1 || f.Client.Peers.Of(f.Seats[a.Seat]).slices {
		return a.Size(f.Header)
	}
	return a.Limit(f.Header)
}

// Run drives the machine until it is finished, or its seats have stopped answering.
// It returns those that failed or never answered. Call Release after taking the result.
func (f *Fetch) Run(ctx context.Context, machine avid.Fetcher) (failed avid.Seats) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f.inFlight, f.cancels = map[avid.Ask]bool{}, map[avid.Ask]context.CancelFunc{}
	asks := machine.Next()
	endTurn, err := f.takeTurn(ctx, asks)
	if err != nil {
		return failed
	}
	defer endTurn()
	results, fanOut := make(chan Fetched), f.Client.FanOut(Down)
	ticker := time.NewTicker(TickTime)
	defer ticker.Stop()
	var again []avid.Ask
	for progress := time.Now(); ctx.Err() == nil; asks, again = slices.Concat(again, machine.Next()), nil {
		for _, a := range asks {
			progress = time.Now()
			f.send(ctx, a, fanOut, results)
		}
		if machine.Finished() {
			for seat := range f.waitingFor(true).Each() { // the others have overtaken these
				if f.outrun || !f.Client.Congested() || !f.Client.moving(f.Seats[seat], CallTimeout) {
					f.Client.Peers.Lagged(f.Seats[seat])
				}
			}
			break
		}
		select {
		case r := <-results:
			progress = time.Now()
			if !f.deliver(machine, r) || len(f.inFlight) == 0 && !machine.Finished() {
				again, f.recalled = f.recalled, nil
			}
		case <-ticker.C:
			if f.shouldHedge(ctx, time.Since(progress)) {
				endTurn()
				again = f.hedge(machine)
			} else if f.recallHedge(); !f.keepWaiting(progress) {
				cancel()
			}
		case <-ctx.Done():
		}
	}
	return machine.Failed().With(f.waitingFor(true))
}

func (f *Fetch) send(ctx context.Context, a avid.Ask, fanOut *FanOut, results chan<- Fetched) {
	ctx, cancel := context.WithCancel(ctx)
	f.inFlight[a], f.cancels[a] = false, cancel
	go func() {
		defer cancel()
		var result Fetched
		fanOut.Move(ctx, f.Seats[a.Seat], f.size(a), func() { result = f.One(ctx, a) })
		if ctx.Err() == nil {
			select {
			case results <- result:
				return
			case <-ctx.Done():
			}
		}
		result.Data.Release()
	}()
}

func (f *Fetch) takeTurn(ctx context.Context, asks []avid.Ask) (end func(), err error) {
	f.bytes = 0
	for _, a := range asks {
		if peer := f.Seats[a.Seat]; peer != f.Client.Self() && f.Header != nil {
			f.bytes += f.size(a)
			f.Client.line.of(peer) // to see its first bytes
		}
	}
	end, err = f.Client.Take(ctx, Turn{Direction: Down, Bytes: f.bytes, Peers: f.Seats, Since: time.Now(), Background: f.Background})
	f.headway, f.viableAt = newHeadway(), time.Now()
	return end, err
}

// hedge gives up counting on the asks in flight, and returns those to send again in their place.
func (f *Fetch) hedge(machine avid.Fetcher) (again []avid.Ask) {
	if f.overtaken == nil {
		f.overtaken = slices.Collect(maps.Keys(f.inFlight))
	}
	if again, f.recalled = f.recalled, nil; len(again) == 0 {
		machine.UponDelay()
	}
	for a := range f.inFlight {
		f.inFlight[a] = true
	}
	if f.trial != nil {
		f.trial.cancel()
		f.trial = nil
	}
	return again
}

// deliver reports whether the seat has supplied what it was asked for.
func (f *Fetch) deliver(machine avid.Fetcher, r Fetched) bool {
	delete(f.inFlight, r.Ask)
	f.recalled = slices.DeleteFunc(f.recalled, func(a avid.Ask) bool { return a == r.Ask })
	if f.buffers = append(f.buffers, r.Data); r.Answer == avid.Silence {
		f.silent.Add(r.Ask.Seat)
	} else if r.Answer == avid.Have {
		f.supplied.Add(r.Ask.Seat)
	}
	lie := machine.UponAnswer(r.Ask, r.Answer, r.Data.Bytes())
	// The hedge is needed in place of an ask that has failed.
	f.hedgeStands = f.hedgeStands || f.overtaken != nil && (lie != nil || r.Answer != avid.Have)
	if lie != nil {
		_ = f.Client.Caught(f.Seats[r.Ask.Seat], lie)
	}
	return lie == nil && r.Answer == avid.Have
}

// Silent returns the seats that left an ask of the last Run unanswered.
func (f *Fetch) Silent() avid.Seats {
	return f.silent.With(f.waitingFor(true)).With(f.waitingFor(false))
}

func (f *Fetch) waitingFor(slow bool) (seats avid.Seats) {
	for a, isSlow := range f.inFlight {
		if isSlow == slow {
			seats.Add(a.Seat)
		}
	}
	return seats
}

// keepWaiting returns false when it is time to give up. progress is the last ask or answer.
func (f *Fetch) keepWaiting(progress time.Time) bool {
	c, awaited := f.Client, f.waitingFor(false).With(f.waitingFor(true))
	f.headway.update(c.line, f.Seats, awaited)
	if c.movingAmong(f.Seats, awaited, StallTime).Len() > 0 {
		f.movedAt = time.Now()
	}
	if time.Since(progress) >= StallTime {
		c.probeQuiet(f.Seats, awaited)
	}
	gone := f.silent
	for seat := range awaited.Each() {
		if c.Silent(f.Seats[seat], CallTimeout) {
			gone.Add(seat)
		}
	}
	if len(f.Seats)-gone.Without(f.supplied).Len() >= f.Fewest {
		f.viableAt = time.Now()
	}
	if time.Since(f.viableAt) >= Patience || sinceLast(progress, f.headway.at) >= LongPatience {
		return false
	}
	return sinceLast(progress, f.movedAt) < Patience || awaited.Without(gone).Len() > 0 && (f.Gained == nil || !f.Gained())
}

// Release frees the answers, which the machine's result may share.
func (f *Fetch) Release() {
	for _, buffer := range f.buffers {
		buffer.Release()
	}
	f.buffers = nil
}
