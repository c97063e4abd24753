// Package s3 serves the S3 API from the swarm. versitygw speaks the protocol, package
// signature finds out who asks, package access says what they may do, and package
// catalog keeps the buckets.
//
// A write is answered with success only once it is durable in the swarm, and a
// refused one changes nothing. Whatever is not supported answers NotImplemented
// rather than do something else. docs/s3.md is the reference.
package s3

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"
	"time"

	"filippo.io/age"
	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/middlewares"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/s3/signature"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// Options configures a Server.
type Options struct {
	Store   stripe.Store
	Objects *object.Service

	AccessKey, SecretKey string
	// Identity is an age X25519 identity. Names and data are encrypted with keys
	// derived from it, so no other opens these buckets.
	Identity string

	// Class defaults to standard. Only the regenerating class reads Gamma.
	Class encoding.Class
	Gamma float64
	// Encrypt applies to large objects. Small ones, names and metadata are always
	// encrypted.
	Encrypt bool

	// ConvertRate limits the bytes a second that are stored again, in a new generation or another
	// class. Zero is no limit.
	ConvertRate int64

	// Domains are the names under which BUCKET.NAME addresses a bucket. Under these
	// themselves, under Hosts and under an IP address, the bucket is in the path.
	Domains, Hosts []string

	// CacheDir is the folder for the catalog's local copy. Without one, that stays in memory.
	CacheDir string

	// PrivateReads lets nothing be public, whatever policies and ACLs say.
	PrivateReads bool

	// Now reads the wall clock, which the seats correct. It defaults to time.Now.
	Now func() time.Time
	// Log defaults to slog.Default.
	Log *slog.Logger
}

// Server is an S3 endpoint. There is one at a time for each writer key.
type Server struct {
	backend   *backend
	keys      signature.Keys
	cors      fiber.Handler
	preflight controllers.Controller
	routes    []route
	hosts     *hostNames
	requests  chan struct{}
	http      *fasthttp.Server
	sockets   sockets
	formers   formers
	metrics   metrics
	cancel    context.CancelFunc
	closing   sync.Once
	upkeep    *upkeep
	// spool is the folder for what Export has read and not yet sent.
	spool string
}

// New returns at once, and takes the buckets over from any other gateway with
// the same keys in the background. Until then requests get 503. A node that does
// not serve S3 must not call it.
func New(o Options) (*Server, error) {
	if o.AccessKey == "" || o.SecretKey == "" {
		return nil, fault.Malformed.Errorf("the S3 endpoint needs an access key and a secret key")
	}
	identity, err := age.ParseX25519Identity(strings.TrimSpace(o.Identity))
	if err != nil {
		return nil, fault.Malformed.Errorf("the encryption key in keys/ is damaged; restore it from your backup")
	}
	if o.Class == 0 {
		o.Class = encoding.Standard
	}
	if seats := o.Store.Seats(); seats > 0 && o.Store.Generation() == 0 { // a growth must not keep the gateway from starting
		if _, err := encoding.Choose(o.Class, seats, o.Gamma); err != nil {
			return nil, err
		}
	}
	if o.Log == nil {
		o.Log = slog.Default()
	}
	if o.Now == nil {
		o.Now = time.Now
	}

	ctx, cancel := context.WithCancel(context.Background())
	buckets := openBuckets(ctx, catalog.Options{
		Store: o.Store, Objects: o.Objects, Secret: []byte(identity.String()),
		Class: o.Class, Gamma: o.Gamma, Encrypt: o.Encrypt, CacheDir: o.CacheDir, Log: o.Log,
	}, o.Now)
	s := &Server{
		backend: &backend{
			bucketStore: buckets, gate: &gatekeeper{buckets, o.AccessKey, o.PrivateReads}, encrypt: o.Encrypt,
			heartbeats: &heartbeats{heartbeatInterval, o.Store.Congested, semaphore.NewWeighted(allReadAheadBytes)},
		},
		upkeep: startUpkeep(buckets, upkeepEvery, convertEvery, o.ConvertRate), hosts: newHostNames(o.Domains, o.Hosts), spool: o.CacheDir,
		cancel: cancel, requests: make(chan struct{}, maxRequests), metrics: newMetrics(),
	}
	s.sockets.sent, s.sockets.received = s.metrics.bytes.WithLabelValues("sent"), s.metrics.bytes.WithLabelValues("received")
	s.keys = signature.Keys{MainID: o.AccessKey, MainSecret: o.SecretKey, Further: func(id string) (string, error) {
		key, err := s.backend.gate.furtherKey(id)
		return key.Secret, err
	}}
	s.cors = middlewares.ApplyBucketCORS(s.backend, middlewares.BucketFromPath, "")
	s.preflight = s.backend.controllers().CORSOptions
	s.routes = s.backend.routes()
	s.http = s.newHTTP()
	return s, nil
}

// newHTTP stands in for versitygw's own server, which fixes one region, refuses
// some keys, and takes unknown calls for the nearest that it knows.
func (s *Server) newHTTP() *fasthttp.Server {
	app := fiber.New(fiber.Config{
		ServerHeader:      "avidp2p",
		Immutable:         true,
		StreamRequestBody: true,
		// Else anyone could fill the disk with a form, before any signature is checked.
		DisablePreParseMultipartForm: true,
		Concurrency:                  maxConnections,
		ReadBufferSize:               maxHeaderBytes,
		ReadTimeout:                  stallTimeout,
		IdleTimeout:                  idleTimeout,
		ErrorHandler:                 s.unparsed,
	})
	app.All("/:bucket/*", s.dispatch)
	app.Use(s.dispatch)
	app.Server().Handler = s.hosts.intoPath(app.Handler())
	return app.Server()
}

// Serve answers requests until Close, and then returns nil. It closes l.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	watched, ok := s.sockets.watch(l)
	if !ok {
		return nil
	}
	if err := s.http.Serve(watched); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// Ready returns nil if the catalog is loaded and no takeover has been noticed,
// and else the reason.
func (s *Server) Ready() error { return s.backend.catalog.Err() }

// Collect does now, and waits for, the lifecycle rules, unpinning and repacking that
// otherwise run in the background.
func (s *Server) Collect(ctx context.Context) error { return s.upkeep.collect(ctx) }

// Close gives requests in flight a few seconds, then cuts them off and returns
// once nothing uses the store any more.
func (s *Server) Close() error {
	s.closing.Do(func() {
		s.sockets.stopListening()
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		if err := s.http.ShutdownWithContext(ctx); errors.Is(err, context.DeadlineExceeded) {
			s.backend.log.Info("cutting off S3 requests that are still in flight")
		}
		s.cancel()
		s.backend.catalog.Close()
		s.upkeep.jobs.Wait()
		s.sockets.hangUp()
	})
	return nil
}
