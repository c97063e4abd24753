package catalog

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

// small reaches packs, blobs, frames and checkpoints with a few kilobytes.
var small = tuning{
	inlineBytes: 2000, batchBytes: 6000, logRecords: 5, logChanges: 8, blockBytes: 100, logBytes: 20_000, wasteBytes: 100,
	reserveFromBytes: 20_000, pieceBytes: 100, setbackBytes: 100_000, tidyEvery: time.Hour, retryAfter: time.Millisecond,
}

// Tests run under synctest, where sleeping takes no time, and by this time the
// catalog has done all that it does by itself.
const longWhile = 3 * time.Hour

func testOptions(store stripe.Store) Options {
	return Options{
		Store: store, Objects: must(object.New(store, object.Options{})), Secret: []byte("secret"),
		Class: encoding.Compact, Encrypt: true, Log: slog.New(slog.DiscardHandler),
	}
}

func start(t *testing.T, store stripe.Store, tuning tuning) *Catalog {
	t.Helper()
	c := open(testOptions(store), tuning)
	t.Cleanup(c.Close)
	<-c.tried
	check(t, c.Err())
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	var key [32]byte
	for i := range 8 {
		key[i] = byte(seed >> (8 * i))
	}
	must(rand.NewChaCha8(key).Read(data))
	return data
}

func put(c *Catalog, key string, value []byte) error {
	data, release, err := c.Write(context.Background(), bytes.NewReader(value), int64(len(value)))
	if err != nil {
		return err
	}
	defer release()
	return c.Update(func(txn *Txn) error {
		txn.Put(key, []byte("about "+key), data)
		return nil
	})
}

func remove(c *Catalog, keys ...string) error {
	return c.Update(func(txn *Txn) error {
		for _, key := range keys {
			txn.Delete(key)
		}
		return nil
	})
}

// get returns nil only for a key that does not exist.
func get(c *Catalog, key string) ([]byte, error) {
	view, release, err := c.Hold(key)
	if err != nil {
		return nil, err
	}
	defer release()
	if must(view.Get(key)) == nil {
		return nil, nil
	}
	return readAll(c, must(view.Get(key)).Data)
}

func readAll(c *Catalog, data Data) ([]byte, error) {
	reader, err := c.Read(context.Background(), data)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	return io.ReadAll(reader)
}

func expect(t *testing.T, c *Catalog, key string, want []byte) {
	t.Helper()
	got, err := get(c, key)
	check(t, err)
	if !bytes.Equal(got, want) || (got == nil) != (want == nil) {
		t.Fatalf("%q holds %d bytes, and not the %d that were expected", key, len(got), len(want))
	}
}

// on runs a hook for one kind of call.
func on(store *stripetest.Store, op stripetest.Op, hook func() error) {
	store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op != op {
			return nil
		}
		return hook()
	})
}

// delay slows the calls that a node makes over the network.
func delay(store *stripetest.Store, d time.Duration) {
	store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op != stripetest.OpBegin {
			time.Sleep(d)
		}
		return nil
	})
}
