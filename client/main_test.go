package client_test

import (
	"context"
	"log/slog"
	"net"
	"os"
	"testing"

	"filippo.io/age"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/gateway"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// serve runs a real gateway over an imaginary swarm until ctx ends.
func serve(ctx context.Context, store *stripetest.Store) (address string) {
	socket := must(net.Listen("tcp", "127.0.0.1:0"))
	g := gateway.New(gateway.Config{
		Objects: must(object.New(store, object.Options{Identity: must(age.GenerateX25519Identity()).String()})),
		Node:    struct{ gateway.Node }{}, Swarm: struct{ gateway.Swarm }{}, Rescue: struct{ gateway.Rescue }{},
		Token: "token", Log: slog.New(slog.DiscardHandler),
	})
	go func() { must(0, g.Serve(ctx, socket)) }()
	return socket.Addr().String()
}

func start(t *testing.T) (*client.Client, *stripetest.Store) {
	store := stripetest.New(4)
	c := must(client.New(serve(t.Context(), store), "token"))
	t.Cleanup(c.Close)
	return c, store
}

// TestMain gives the examples their gateway.
func TestMain(m *testing.M) {
	must(0, os.Setenv("AVIDP2P_API", serve(context.Background(), stripetest.New(4))))
	must(0, os.Setenv("AVIDP2P_TOKEN", "token"))
	m.Run()
}
