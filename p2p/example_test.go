package p2p_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"

	"github.com/avidp2p/avidp2p/p2p"
)

// Two members of a swarm, of which one calls the other.
func Example() {
	type request struct{ Times int }
	repeat := p2p.Method[request, struct{}]{
		Op: 1, Name: "repeat", Access: p2p.Member, MaxRequest: 64, MaxReply: 64, MaxBody: 1 << 10, MaxReplyBody: 8 << 10,
	}

	_, serverKey, _ := ed25519.GenerateKey(nil)
	_, clientKey, _ := ed25519.GenerateKey(nil)
	swarm := p2p.SwarmID{1}
	policy := p2p.Policy{Members: []p2p.PublicKey{p2p.PublicKeyOf(serverKey), p2p.PublicKeyOf(clientKey)}}
	loopback := []string{"/ip4/127.0.0.1/tcp/0"}

	server, err := p2p.New(p2p.Config{Identity: serverKey, Swarm: swarm, Listen: loopback}, policy)
	if err != nil {
		panic(err)
	}
	defer server.Close()
	repeat.Handle(server, func(_ context.Context, _ p2p.PublicKey, req request, body *p2p.Body) (struct{}, *p2p.Buffer, error) {
		if req.Times < 0 || req.Times > 8 {
			return struct{}{}, nil, p2p.KindTooLarge.Errorf("cannot repeat %d times", req.Times)
		}
		text, err := body.Read()
		if err != nil {
			return struct{}{}, nil, err
		}
		defer text.Release()
		return struct{}{}, &p2p.Buffer{B: bytes.Repeat(text.B, req.Times)}, nil
	})

	client, err := p2p.New(p2p.Config{Identity: clientKey, Swarm: swarm, Listen: loopback, Peers: server.Addrs()}, policy)
	if err != nil {
		panic(err)
	}
	defer client.Close()
	for _, times := range []int{3, 9} {
		_, reply, err := repeat.Call(context.Background(), client, server.Self(), request{times}, []byte("ho"))
		if err != nil {
			fmt.Printf("%v: %v\n", p2p.KindOf(err), err)
			continue
		}
		fmt.Printf("%s\n", reply.B)
		reply.Release()
	}
	// Output:
	// hohoho
	// too-large: cannot repeat 9 times
}
