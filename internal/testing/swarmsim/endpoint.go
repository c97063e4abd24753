package swarmsim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/p2p"
)

// exchange is a request at its receiver, and then the answer.
type exchange struct {
	from      sign.PublicKey
	method    rpc.Spec
	request   rpc.Head
	body      []byte
	reply     rpc.Head
	replyBody []byte
	err       error
}

// middleman stands between the network and a node's handlers. Unless it fills in
// an answer of its own, it calls serve.
type middleman func(ctx context.Context, x *exchange, serve func())

// endpoint implements rpc.Network on a fabric.
type endpoint struct {
	fabric  *fabric
	machine int
	self    sign.PublicKey
	between middleman
	ctx     context.Context // ends when the endpoint closes or its process dies
	cancel  context.CancelFunc

	// The fabric's lock guards the rest.
	policy    p2p.Policy
	given     map[sign.PublicKey]bool
	links     map[sign.PublicKey]*endpoint
	onConnect []func(sign.PublicKey)
	handlers  map[uint8]handler
	topics    map[string]*topic
}

type handler struct {
	spec rpc.Spec
	run  rpc.Handler
}

// opener returns the network of a process that lives as long as ctx.
func (f *fabric) opener(ctx context.Context, machine int, between middleman) rpc.Opener {
	return func(cfg p2p.Config, policy p2p.Policy) (rpc.Network, error) {
		e := &endpoint{
			fabric: f, machine: machine, self: sign.Public(cfg.Identity), between: between, policy: policy,
			given: map[sign.PublicKey]bool{}, links: map[sign.PublicKey]*endpoint{},
			handlers: map[uint8]handler{}, topics: map[string]*topic{},
		}
		if err := e.AddAddrs(cfg.Peers...); err != nil {
			return nil, err
		}
		e.ctx, e.cancel = context.WithCancel(ctx)
		f.change(func() { f.endpoints = append(f.endpoints, e) })
		context.AfterFunc(e.ctx, e.unplug)
		return e, nil
	}
}

func (e *endpoint) unplug() {
	f := e.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	f.endpoints = slices.DeleteFunc(f.endpoints, func(other *endpoint) bool { return other == e })
	for _, peer := range e.links {
		delete(peer.links, e.self)
	}
	clear(e.links)
}

func (e *endpoint) Close() error {
	e.cancel()
	e.unplug()
	return nil
}

func (e *endpoint) Call(ctx context.Context, m rpc.Spec, to sign.PublicKey, head rpc.Head, body ...[]byte) (rpc.Head, *pool.Buffer, error) {
	x := exchange{from: e.self, method: m, request: head, body: slices.Concat(body...)}
	if len(x.request) > m.MaxRequest || len(x.body) > m.MaxBody {
		return nil, nil, fault.TooLarge.Errorf("a %s request is over its limit", m.Name)
	}
	peer, err := e.dial(ctx, to)
	switch {
	case err != nil:
	case peer == e:
		if e.serve(ctx, &x); x.err != nil {
			err = ctx.Err()
		}
	default:
		x, err = e.carry(ctx, peer, x)
	}
	switch {
	case err != nil:
		return nil, nil, fault.Unavailable.Errorf("node %s: %w", p2p.PeerID(to), err)
	case x.err != nil:
		return nil, nil, x.err
	case len(x.reply) > m.MaxReply || len(x.replyBody) > m.MaxReplyBody:
		return nil, nil, fault.Unavailable.Errorf("node %s: a %s reply is over its limit", p2p.PeerID(to), m.Name)
	case len(x.replyBody) == 0:
		return x.reply, nil, nil
	}
	return x.reply, &pool.Buffer{B: x.replyBody}, nil
}

var (
	errNoRoute = errors.New("it cannot be reached")
	errBroken  = errors.New("the connection broke")
)

func (e *endpoint) dial(ctx context.Context, to sign.PublicKey) (*endpoint, error) {
	if err := errors.Join(ctx.Err(), e.ctx.Err()); err != nil || to == e.self {
		return e, err
	}
	f := e.fabric
	f.mu.Lock()
	peer, wait, err := f.find(to), 2*f.latency, errNoRoute
	switch {
	case peer != nil && e.links[to] == peer:
		err = nil
	case peer == nil || !e.mayDial(to):
	case !f.passable(e, peer):
		wait = dialTimeout
	case !peer.admits(e.self):
		err = p2p.ErrRefused
	default:
		connect(e, peer)
		err = nil
	}
	f.mu.Unlock()
	if err != nil && !wake.Sleep(ctx, wait) {
		err = ctx.Err()
	}
	return peer, err
}

// carry takes a request to a peer and its answer back. A request that has left
// arrives even if its caller has given up, and the news of that arrives after it.
func (e *endpoint) carry(ctx context.Context, peer *endpoint, x exchange) (exchange, error) {
	f, answers := e.fabric, make(chan *exchange, 1) // nil for a broken connection
	serving, hangUp := context.WithCancel(peer.ctx)
	there := f.send(e, peer, len(x.request)+len(x.body))
	arrival := time.Now().Add(there.after)
	f.later(there.after, func() {
		defer hangUp()
		if there.lost || f.withholds(peer, x.method, x.body) {
			answers <- nil
			return
		}
		answer := x
		if peer.serve(serving, &answer); answer.err != nil { // only its kind and text travel
			answer.err = fault.KindOf(answer.err).Errorf("%s", answer.err.Error())
		}
		back := f.send(peer, e, len(answer.reply)+len(answer.replyBody))
		if time.Sleep(back.after); back.lost || f.withholds(e, x.method, answer.replyBody) {
			answers <- nil
		} else {
			answers <- &answer
		}
	})
	if there.again > 0 {
		f.later(there.after+there.again, func() {
			ctx, cancel := context.WithTimeout(peer.ctx, keepAlive)
			defer cancel()
			peer.serve(ctx, new(x))
		})
	}
	var err error
	select {
	case answer := <-answers:
		if answer == nil || e.ctx.Err() != nil {
			return exchange{}, errBroken
		}
		return *answer, nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-e.ctx.Done():
		err = errBroken
	}
	time.AfterFunc(max(time.Until(arrival), 0)+f.latency, hangUp)
	return exchange{}, err
}

func (e *endpoint) serve(ctx context.Context, x *exchange) {
	e.fabric.mu.Lock()
	h, served := e.handlers[x.method.Op]
	allowed := x.from == e.self || e.standing(x.from) >= h.spec.Access
	e.fabric.mu.Unlock()
	switch {
	case !served || e.ctx.Err() != nil:
		x.err = fault.Unavailable.Errorf("the node does not answer %s", x.method.Name)
	case !allowed:
		x.err = fault.Forbidden.Errorf("the swarm has not admitted the caller of %s", x.method.Name)
	default:
		e.between(ctx, x, func() {
			var data *pool.Buffer
			x.reply, data, x.err = h.run(ctx, x.from, x.request, requestBody(x.body))
			x.replyBody = bytes.Clone(data.Bytes())
			data.Release()
			if x.err == nil && (len(x.reply) > h.spec.MaxReply || len(x.replyBody) > h.spec.MaxReplyBody) {
				x.err = fault.TooLarge.Errorf("a %s reply is over its limit", h.spec.Name)
			}
		})
	}
}

type requestBody []byte

func (b requestBody) Len() int                    { return len(b) }
func (b requestBody) Read() (*pool.Buffer, error) { return &pool.Buffer{B: bytes.Clone(b)}, nil }

func (e *endpoint) Handle(m rpc.Spec, h rpc.Handler) {
	e.fabric.mu.Lock()
	defer e.fabric.mu.Unlock()
	e.handlers[m.Op] = handler{m, h}
}

func (e *endpoint) Self() sign.PublicKey { return e.self }

func (e *endpoint) Connected(key sign.PublicKey) bool {
	e.fabric.mu.Lock()
	defer e.fabric.mu.Unlock()
	return key == e.self || e.links[key] != nil
}

func (e *endpoint) OnConnect(notify func(sign.PublicKey)) {
	e.fabric.mu.Lock()
	defer e.fabric.mu.Unlock()
	e.onConnect = append(e.onConnect, notify)
	for key := range e.links {
		go notify(key)
	}
}

// SetPolicy lets the answers under way leave before it hangs up on anyone.
func (e *endpoint) SetPolicy(p p2p.Policy) {
	e.fabric.change(func() { e.policy = p })
	time.AfterFunc(time.Second, e.fabric.dropDeadLinks)
}

func (e *endpoint) AddAddrs(addrs ...string) error {
	e.fabric.mu.Lock()
	defer e.fabric.mu.Unlock()
	for _, addr := range addrs {
		key, err := p2p.ParsePeer(addr[strings.LastIndex(addr, "/")+1:])
		if err != nil {
			return err
		}
		e.given[key] = true
	}
	return nil
}

func (e *endpoint) Addrs() []string { return e.AddrsOf(e.self) }

// AddrsOf returns an address that is only ever read for its key.
func (e *endpoint) AddrsOf(key sign.PublicKey) []string {
	return []string{fmt.Sprint("/ip4/127.0.0.1/tcp/1/p2p/", swarm.PeerID(key))}
}

func (e *endpoint) Traffic() map[string]p2p.Traffic { return nil }

func (e *endpoint) Moved(key sign.PublicKey) p2p.Traffic {
	f := e.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	peer := e.links[key]
	if peer == nil {
		return p2p.Traffic{}
	}
	return p2p.Traffic{Sent: f.flows[e.machine][peer.machine].total(), Received: f.flows[peer.machine][e.machine].total()}
}
