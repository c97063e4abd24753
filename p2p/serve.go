package p2p

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// server answers the calls on one stream.
type server struct {
	link   *link
	stream *callStream
	idle   *time.Timer // runs between calls
	last   *inbound
	// jobs go to one goroutine, which thus grows its stack only once.
	jobs chan func()
}

func (h *Host) serveStream(stream network.Stream) {
	l := h.link(stream.Conn().RemotePeer())
	s := &server{link: l, stream: newCallStream(stream, stream, l.tier().stall, &l.bodyBytes), jobs: make(chan func(), 1)}
	defer s.stream.abort()
	if !h.enter() {
		return
	}
	defer h.running.Done()
	s.idle = time.AfterFunc(l.tier().idle, s.stream.abort)
	defer s.idle.Stop()
	defer close(s.jobs)
	go func() {
		for job := range s.jobs {
			job()
		}
	}()

	ctx, cancel := context.WithCancel(h.ctx)
	defer context.AfterFunc(ctx, s.stream.abort)()
	err := s.serve(ctx)
	if errors.Is(err, codec.ErrVersion) && (s.last == nil || isClosed(s.last.answered)) {
		// A reset could overtake the explanation, so let the caller hang up.
		in := &inbound{link: l, tier: l.tier(), stream: s.stream}
		if in.answer(nil, nil, fault.Unavailable.Errorf("%w", err)) == nil {
			_ = s.stream.discard(maxHeadBytes + maxBodyBytes)
		}
	}
	cancel()
	if s.last != nil {
		<-s.last.answered
	}
}

// serve reads until the stream ends or the caller breaks the protocol.
func (s *server) serve(ctx context.Context) error {
	for {
		f, err := s.stream.readFrame()
		if err != nil {
			return err
		}
		switch last := s.last; {
		case f.kind == kindRequest && (last == nil || isClosed(last.returned)):
			if last != nil {
				<-last.answered
			}
			s.idle.Stop()
			err = s.begin(ctx, f)
		case f.kind == kindBody && last != nil && f.body == last.request.body && last.asked.Swap(false):
			last.handler.traffic.received.Add(f.wireBytes())
			err = last.deliver(f.body)
		default:
			err = errOutOfOrder
		}
		if err != nil {
			return err
		}
	}
}

// begin refuses a request, or starts its handler and receives its body.
func (s *server) begin(ctx context.Context, f frame) error {
	l := s.link
	in := &inbound{request: f, handler: l.host.handlers[f.code].Load(), link: l, tier: l.tier(), stream: s.stream}
	l.calledAt.set(time.Now())
	if err := l.pace(ctx); err != nil {
		return err
	}
	release, refusal := in.admit()
	if refusal != nil {
		defer s.idle.Reset(in.tier.idle)
		if err := s.stream.discard(f.head + f.following()); err != nil {
			return err
		}
		return in.answer(nil, nil, refusal)
	}
	head, err := s.stream.readHead(f.head)
	if err != nil {
		release()
		return err
	}
	in.wanted, in.returned, in.answered = make(chan struct{}), make(chan struct{}), make(chan struct{})
	in.arrived = make(chan *Buffer, 1)
	s.last = in
	s.jobs <- func() {
		defer close(in.answered)
		defer release()
		if in.run(ctx, head) != nil {
			s.stream.abort()
		}
		s.idle.Reset(in.tier.idle)
	}
	return in.receive()
}

// admit decides from the frame alone, before anything is allocated.
func (in *inbound) admit() (release func(), refusal error) {
	f, m := in.request, in.handler
	if m == nil {
		return nil, errNoHandler(f.code)
	}
	m.traffic.received.Add(f.wireBytes())
	if in.link.standing() < m.Access {
		return nil, fault.Forbidden.Errorf("node %s may not call %s: the swarm has not admitted it (see avidp2p swarm invite)", in.link.id, m.Name)
	}
	if err := m.checkRequest(f.head, f.body); err != nil {
		return nil, err
	}
	calls := quotas{&in.link.inCalls, &in.tier.allInCalls}
	if m.Op == hello.Op {
		// A busy host is still connected. The limit on streams bounds these.
		calls.add(f.weight())
	} else if !calls.try(f.weight()) {
		return nil, errBusy
	}
	return func() { calls.add(-f.weight()) }, nil
}

// run calls the handler and sends its answer.
func (in *inbound) run(ctx context.Context, head []byte) error {
	replies := quotas{&in.link.inReplies, &in.tier.allReplies}
	var body *Buffer
	guess, err := in.reserveReply(ctx, replies)
	if err == nil {
		callCtx, cancel := context.WithCancel(ctx)
		fetch := func() (*Buffer, error) { return in.fetch(callCtx) }
		head, body, err = in.handler.run(callCtx, in.link.key, head, &Body{size: in.request.body, fetch: fetch})
		cancel()
		defer body.Release()
		size := len(head) + len(body.Bytes())
		replies.add(size - guess)
		defer replies.add(-size)
	}
	close(in.returned)
	in.uncharge()
	select {
	case unread := <-in.arrived:
		unread.Release()
	default:
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return in.answer(head, body.Bytes(), err)
}

// reserveReply holds a call back while its peer is slow to read earlier replies.
func (in *inbound) reserveReply(ctx context.Context, replies quotas) (int, error) {
	guess := min(in.handler.MaxReplyBody, replyGuessBytes)
	if in.handler.MaxReply+guess <= callBytes {
		return 0, nil // covered by the call's own weight
	}
	if err := replies.own.acquire(ctx, guess); err != nil {
		return 0, err
	}
	if in.tier.member {
		replies.all.add(guess)
	} else if !replies.all.try(guess) {
		replies.own.add(-guess)
		return 0, errBusy
	}
	return guess, nil
}

func (in *inbound) answer(head, body []byte, failure error) error {
	switch failure {
	case nil:
		return in.send(frame{kind: kindReply}, head, body)
	case errBusy: //nolint:errorlint // wrapped, it is a handler's failed call to a third node
		return in.send(frame{kind: kindBusy}, nil, nil)
	}
	return in.send(frame{kind: kindError, code: uint8(fault.KindOf(failure))}, []byte(clip(failure.Error())), nil)
}

func (in *inbound) send(f frame, head, body []byte) error {
	f.head, f.body = len(head), len(body)
	if in.link.tier().member {
		f.flags |= flagMember
	}
	if in.tier.crowded() {
		f.flags |= flagCrowded
	}
	if in.handler != nil {
		in.handler.traffic.sent.Add(f.wireBytes())
	}
	return in.stream.send(f, head, body)
}
