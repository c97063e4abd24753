package quorum

import (
	"context"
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

	// inFlight says of each ask whether the machine has been told that it is slow.
	inFlight map[avid.Ask]bool
	silent   avid.Seats
	buffers  []*pool.Buffer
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
	reply, data, err := Call(ctx, f.Client, method, f.Seats[a.Seat], wire.Fetch{CID: f.CID, Ask: a})
	if err != nil {
		return Fetched{Ask: a}
	}
	if reply.Answer == avid.Have && f.Seats[a.Seat] != f.Client.Self() {
		f.Client.Peers.fetched(len(data.Bytes()), time.Since(start))
	}
	return Fetched{a, reply.Answer, data}
}

// Run drives the machine until it is finished, or its seats have stopped answering.
// It returns those that failed or never answered. Call Release after taking the result.
func (f *Fetch) Run(ctx context.Context, machine avid.Fetcher) (failed avid.Seats) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f.inFlight = map[avid.Ask]bool{}
	results := make(chan Fetched)
	ticker := time.NewTicker(TickTime)
	defer ticker.Stop()
	for progress := time.Now(); ctx.Err() == nil; {
		for _, a := range machine.Next() {
			f.inFlight[a], progress = false, time.Now()
			go func() {
				result := f.One(ctx, a)
				select {
				case results <- result:
				case <-ctx.Done():
					result.Data.Release()
				}
			}()
		}
		if machine.Finished() {
			for seat := range f.waitingFor(true).Each() { // the others have overtaken these
				f.Client.Peers.Lagged(f.Seats[seat])
			}
			break
		}
		select {
		case r := <-results:
			progress = time.Now()
			f.deliver(machine, r)
		case <-ticker.C:
			if !f.keepWaiting(machine, time.Since(progress)) {
				cancel()
			}
		case <-ctx.Done():
		}
	}
	return machine.Failed().With(f.waitingFor(true))
}

func (f *Fetch) deliver(machine avid.Fetcher, r Fetched) {
	delete(f.inFlight, r.Ask)
	if f.buffers = append(f.buffers, r.Data); r.Answer == avid.Silence {
		f.silent.Add(r.Ask.Seat)
	}
	if err := machine.UponAnswer(r.Ask, r.Answer, r.Data.Bytes()); err != nil {
		_ = f.Client.Caught(f.Seats[r.Ask.Seat], err)
	}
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

// keepWaiting hedges when that is due, and returns false when it is time to give up.
func (f *Fetch) keepWaiting(machine avid.Fetcher, waited time.Duration) bool {
	peers, fresh := f.Client.Peers, f.waitingFor(false)
	all := fresh.With(f.waitingFor(true))
	quiet := fresh.Without(fresh.Without(peers.Where(f.Seats, quietFor(f.Grace))))
	if fresh.Len() > 0 && (waited >= f.Grace && quiet.Len() > 0 || waited >= BusyFactor*f.Grace) {
		machine.UponDelay()
		for a := range f.inFlight {
			f.inFlight[a] = true
		}
	}
	if waited >= StallTime {
		f.Client.probeQuiet(f.Seats, all)
	}
	alive := all.Without(peers.Where(f.Seats, quietFor(CallTimeout)))
	return waited < Patience || waited < LongPatience && alive.Len() > 0 && (f.Gained == nil || !f.Gained())
}

// Release frees the answers, which the machine's result may share.
func (f *Fetch) Release() {
	for _, buffer := range f.buffers {
		buffer.Release()
	}
	f.buffers = nil
}
