package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"filippo.io/age"
	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

const (
	accessKey, secretKey = "ACCESS", "secret"
	// large is over catalog.MaxInline, and is hashed on a goroutine of its own.
	large = 1<<20 + 17
)

var (
	ctx      = context.Background()
	bucket   = aws.String("my.bucket-1")
	identity = must(age.GenerateX25519Identity()).String()
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// heavy marks a test that takes long under the race detector.
func heavy(t *testing.T) {
	if testing.Short() {
		t.Skip("left out by -short")
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting for", what)
		}
	}
}

func noise(seed uint64, size int) []byte {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	data := make([]byte, size)
	must(rand.NewChaCha8(key).Read(data))
	return data
}

func etagOf(data []byte) string { return fmt.Sprintf(`"%x"`, md5.Sum(data)) }

// gateway is a server on loopback, with a client that never retries.
type gateway struct {
	*sdk.Client
	t      testing.TB
	server *Server
	store  *stripetest.Store
	url    string
	// skew is how far the gateway's clock is ahead of the seats'.
	skew *atomic.Int64
}

// launch does not wait for the catalog.
func launch(t testing.TB, store *stripetest.Store) *gateway {
	g := &gateway{t: t, store: store, skew: new(atomic.Int64)}
	now := func() time.Time { return store.Now().Add(time.Duration(g.skew.Load())) }
	g.server = must(New(Options{
		Store: store, Objects: must(object.New(store, object.Options{})), AccessKey: accessKey, SecretKey: secretKey,
		Identity: identity, Now: now, Class: encoding.Compact, Encrypt: true, Log: slog.New(slog.DiscardHandler),
		Domains: []string{"localhost", "store.test", "eu.store.test"}, Hosts: []string{"attic"},
	}))
	g.url = "http://" + g.serve(must(net.Listen("tcp", "127.0.0.1:0")))
	g.Client = sdk.New(sdk.Options{
		BaseEndpoint: &g.url, UsePathStyle: true, Region: "us-east-1", Retryer: aws.NopRetryer{},
		// The defaults of a client that loads its configuration.
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,

		Credentials: credentials.NewStaticCredentialsProvider(accessKey, secretKey, ""),
		HTTPClient:  &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}},
	})
	return g
}

func (g *gateway) serve(l net.Listener) (address string) {
	served := make(chan error)
	go func() { served <- g.server.Serve(l) }()
	g.t.Cleanup(func() {
		g.server.sockets.stopListening()
		g.server.sockets.hangUp() // spares the wait for idle connections
		check(g.t, errors.Join(g.server.Close(), <-served))
	})
	return l.Addr().String()
}

func attach(t testing.TB, store *stripetest.Store) *gateway {
	g := launch(t, store)
	eventually(t, "the catalog", func() bool { return g.server.Ready() == nil })
	return g
}

// start returns a gateway to a new swarm, with one empty bucket.
func start(t testing.TB) *gateway {
	g := attach(t, stripetest.New(4))
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: bucket}))
	return g
}

// crash returns the gateway that follows g, which got no chance to clean up.
func (g *gateway) crash() *gateway { return attach(g.t, g.store.Crash()) }

// overTLS returns a client option. The SDK sends trailing checksums only over TLS.
func (g *gateway) overTLS() func(*sdk.Options) {
	lender := httptest.NewTLSServer(nil)
	lender.Close()
	address := g.serve(tls.NewListener(must(net.Listen("tcp", "127.0.0.1:0")), lender.TLS))
	return func(o *sdk.Options) { o.BaseEndpoint, o.HTTPClient = aws.String("https://"+address), lender.Client() }
}

func (g *gateway) put(key string, data []byte) {
	g.t.Helper()
	_, err := g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: &key, Body: bytes.NewReader(data)})
	check(g.t, err)
}

func (g *gateway) read(in sdk.GetObjectInput) ([]byte, *sdk.GetObjectOutput, error) {
	in.Bucket = bucket
	out, err := g.GetObject(ctx, &in)
	if err != nil {
		return nil, nil, err
	}
	defer out.Body.Close()
	data, err := io.ReadAll(out.Body)
	return data, out, err
}

func (g *gateway) expect(key string, want []byte) *sdk.GetObjectOutput {
	g.t.Helper()
	got, out, err := g.read(sdk.GetObjectInput{Key: &key})
	check(g.t, err)
	if !bytes.Equal(got, want) {
		g.t.Fatalf("%q holds %d bytes, and not the %d that were expected", key, len(got), len(want))
	}
	return out
}

// held returns what the seats hold once garbage is collected.
func (g *gateway) held() int64 {
	g.t.Helper()
	check(g.t, g.server.Collect(ctx))
	return g.store.Counters().HeldBytes
}

// code returns the S3 error code of a call, or "" if it succeeded.
func code[T any](_ T, err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	} else if err != nil {
		return err.Error()
	}
	return ""
}

func same[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}
