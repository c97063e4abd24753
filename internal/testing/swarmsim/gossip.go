package swarmsim

import (
	"bytes"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// topic implements rpc.Topic. A message goes straight to each connected author.
type topic struct {
	at      *endpoint
	name    string
	deliver func(author sign.PublicKey, data []byte)
	turn    chan struct{}    // held to deliver
	authors []sign.PublicKey // guarded by the fabric's lock
	leave   sync.Once
}

func (e *endpoint) Join(name string, deliver func(author sign.PublicKey, data []byte)) (rpc.Topic, error) {
	e.fabric.mu.Lock()
	defer e.fabric.mu.Unlock()
	if e.topics[name] != nil {
		return nil, fault.Conflict.Errorf("topic %q is already joined", name)
	}
	e.topics[name] = &topic{at: e, name: name, deliver: deliver, turn: make(chan struct{}, 1)}
	return e.topics[name], nil
}

// OnAnonymous does nothing, since every simulated node names itself.
func (*topic) OnAnonymous(func(sign.PublicKey, []byte)) {}

func (t *topic) SetAuthors(authors []sign.PublicKey) {
	t.at.fabric.mu.Lock()
	defer t.at.fabric.mu.Unlock()
	t.authors = authors
}

func (t *topic) Publish(data []byte) error {
	f := t.at.fabric
	var peers []*endpoint
	f.mu.Lock()
	for _, author := range t.authors {
		if peer := t.at.links[author]; peer != nil {
			peers = append(peers, peer)
		}
	}
	f.mu.Unlock()
	data = bytes.Clone(data)
	for _, peer := range peers {
		arrive := func() { peer.hear(t.name, t.at.self, data) }
		if fate := f.send(t.at, peer, len(data)); !fate.lost {
			if f.later(fate.after, arrive); fate.again > 0 {
				f.later(fate.after+fate.again, arrive)
			}
		}
	}
	return nil
}

func (e *endpoint) hear(name string, author sign.PublicKey, data []byte) {
	e.fabric.mu.Lock()
	t := e.topics[name]
	heard := t != nil && slices.Contains(t.authors, author) && e.ctx.Err() == nil
	e.fabric.mu.Unlock()
	if heard {
		t.turn <- struct{}{}
		t.deliver(author, data)
		<-t.turn
	}
}

func (t *topic) Close() {
	t.leave.Do(func() {
		t.at.fabric.mu.Lock()
		defer t.at.fabric.mu.Unlock()
		delete(t.at.topics, t.name)
	})
}
