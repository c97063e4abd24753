// Package daemon puts a node's parts together, and takes them apart in the order
// that loses nothing: first the APIs, then the storage, last the network and the
// home's lock.
package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/alert"
	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/cert"
	"github.com/avidp2p/avidp2p/internal/gateway"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/node"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/tlspair"
	"github.com/avidp2p/avidp2p/internal/writer"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Options is what the command line says. A nil Log is made from the settings.
type Options struct {
	membership.Options
	Version string
}

// Daemon is a running node with its APIs.
type Daemon struct {
	// URL and Token reach its HTTP API.
	URL, Token string
	Node       *node.Node

	log *slog.Logger
	// tls is nil for plain HTTP.
	tls *tlspair.Pair
	// serving ends with stop, or when a part that the daemon depends on fails.
	serving context.Context
	stop    context.CancelFunc
	servers *errgroup.Group
	closers []func() error
}

// Start returns once the APIs are served, which may be before the node has
// reached any other. ctx bounds only the start.
func Start(ctx context.Context, home config.Home, o Options) (*Daemon, error) {
	d := new(Daemon)
	var serving context.Context
	serving, d.stop = context.WithCancel(context.Background())
	d.servers, d.serving = errgroup.WithContext(serving)
	if err := d.start(ctx, home, o); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Daemon) start(ctx context.Context, home config.Home, o Options) error {
	if _, err := home.Keys(); o.Join == "" && errors.Is(err, fs.ErrNotExist) {
		return err
	}
	settings, err := home.Settings()
	if err != nil {
		return err
	}
	settings.APIListen, settings.S3Listen = cmp.Or(o.APIListen, settings.APIListen), cmp.Or(o.S3Listen, settings.S3Listen)
	if err := settings.Validate(); err != nil {
		return err
	}
	if o.Log == nil {
		o.Log = NewLogger(os.Stderr, settings.LogFormat, settings.LogLevel)
	}
	d.log = o.Log

	if err := d.loadTLS(home, settings); err != nil {
		return err
	}
	// The ports come first, so that a node that cannot run does not join.
	apiSocket, err := d.listen(home, settings.APIListen, "api")
	if err != nil {
		return err
	}
	var s3Socket net.Listener
	if settings.S3Listen != "" {
		if s3Socket, err = d.listen(home, settings.S3Listen, "s3"); err != nil {
			return err
		}
	}

	members, err := membership.Start(ctx, home, o.Options)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, members.Close)
	if d.Token, err = home.EnsureToken(); err != nil {
		return err
	}
	tokens, err := auth.Open(home.AccessFile())
	if err != nil {
		return err
	}
	if ended := tokens.SetOwner(auth.Owner(d.Token)); ended > 0 {
		d.log.Info("api.token has been replaced, so the links that were shared with the old one have ended", "links", ended)
	}
	folder, err := home.UseDataDir(settings)
	if err != nil {
		return err
	}
	store, err := node.OpenStore(members, folder, d.log)
	if err != nil {
		return err
	}
	d.Node = node.Start(members, node.Options{Store: store, DataDir: folder.Dir, Log: d.log})
	d.closers = append(d.closers, d.Node.Close)
	if settings.AlertWebhook != "" {
		alerts := alert.Start(alert.Options{
			Source: d.Node, Swarm: members.Current, Self: members.Network().Self(),
			Post: alert.Webhook(settings.AlertWebhook), File: filepath.Join(home.SwarmDir(), "alerted.json"), Log: d.log,
		})
		d.closers = append(d.closers, func() error { alerts.Close(); return nil })
	}
	d.depend("the node", func() error {
		select {
		case err := <-d.Node.Fatal():
			return err
		case <-d.serving.Done():
			return nil
		}
	})
	class, err := encoding.ParseClass(settings.Class)
	if err != nil {
		return err
	}
	objects, err := object.New(d.Node.Archives, object.Options{Identity: members.Keys().AgeIdentities(), Class: class, Gamma: settings.Gamma, Spool: home.Dir()})
	if err != nil {
		return err
	}

	d.URL = d.localURL(apiSocket)
	self := members.Network().Self()
	log := d.log.With("name", members.Current().Name(self), "peer", swarm.PeerID(self), "version", o.Version, "api", d.URL)
	served := gateway.Config{
		Objects: objects, Node: d.Node, Use: d.Node.Use, Swarm: members, Rescue: d.Node.Rescuer,
		Token: d.Token, Auth: tokens, Hosts: d.ownNames(settings, settings.APIListen), Version: o.Version, Log: d.log,
		TLS: d.tls, PrivateReads: settings.PrivateReads, PublicURL: settings.APIURL,
		Certify: func(ctx context.Context, w io.Writer, root kzgfree.CID) error {
			return cert.Write(ctx, w, d.Node.Writer, members.Current(), root)
		},
	}
	open := func(keys config.Archive, w *writer.Writer) (*s3.Server, error) {
		return d.newS3(home, objects, keys, w, settings)
	}
	archives := newArchives(home, members, d.Node.Archives, d.log)
	var buckets *s3.Server
	if s3Socket != nil {
		if buckets, err = open(members.Keys().Archives()[0], d.Node.Writer); err != nil {
			return err
		}
		served.Node, served.S3Ready, served.S3Metrics = withBuckets{d.Node, buckets, d.log}, buckets.Ready, buckets.Metrics()
		served.S3Keys, served.S3Locks, served.S3Objects = buckets, buckets, buckets.ObjectsUnder
		log = log.With("s3", d.localURL(s3Socket))
	}
	d.closers = append(d.closers, archives.start(ctx, buckets, open))
	if s3Socket != nil {
		d.serveS3(s3Socket, buckets)
	}
	served.Node, served.ExportKeys = withArchives{served.Node, archives}, archives.export
	server := gateway.New(served)
	d.depend("the HTTP API", func() error { return server.Serve(d.serving, apiSocket) })
	if err := home.SetAPIURL(d.URL); err != nil {
		return err
	}
	d.closers = append(d.closers, home.ClearAPIURL)
	log.Info("running")
	if !archives.exported() {
		d.log.Info("the keys have no backup yet: run `avidp2p keys export -o FILE`, and keep the file outside the swarm")
	}
	if members.Current().Forming() {
		d.log.Info("the swarm needs more storage nodes before it stores anything: see `avidp2p swarm ls` and `avidp2p swarm invite`")
	}
	return nil
}

func (d *Daemon) newS3(home config.Home, objects *object.Service, keys config.Archive, w *writer.Writer, settings config.Settings) (*s3.Server, error) {
	class, err := encoding.ParseClass(settings.S3Class)
	if err != nil {
		return nil, err
	}
	return s3.New(s3.Options{
		Store: w, Objects: objects, AccessKey: keys.S3AccessKey, SecretKey: keys.S3SecretKey, Identity: keys.Age,
		Class: class, Gamma: settings.S3Gamma, Encrypt: settings.S3Encrypt, CacheDir: filepath.Join(home.CacheDir(), "s3", keys.String()), Log: d.log,
		Domains: settings.S3Domains, Hosts: d.ownNames(settings, settings.S3Listen), PrivateReads: settings.PrivateReads, ConvertRate: settings.S3ConvertRate,
	})
}

func (d *Daemon) serveS3(socket net.Listener, server *s3.Server) {
	if d.tls != nil {
		socket = tls.NewListener(socket, d.tls.Config())
	}
	d.depend("the S3 API", func() error { return server.Serve(socket) })
	d.servers.Go(func() error {
		<-d.serving.Done()
		return server.Close()
	})
}

// withBuckets makes gc first unpin what S3 clients have deleted, and adds their conversion to the status.
type withBuckets struct {
	*node.Node
	buckets *s3.Server
	log     *slog.Logger
}

func (n withBuckets) Status() api.Status {
	status := n.Node.Status()
	status.S3Conversion = n.buckets.Conversion()
	return status
}

func (n withBuckets) GC(ctx context.Context) (api.GC, error) {
	// The rest can still be freed, and a full disk needs that most.
	for _, buckets := range append(n.buckets.Formers(), n.buckets) {
		if err := buckets.Collect(ctx); err != nil && ctx.Err() == nil {
			n.log.Warn("gc goes on without unpinning deleted S3 data", "error", err)
		}
	}
	return n.Node.GC(ctx)
}

// Close stops the daemon, and returns why a part failed if one did. Call it once.
func (d *Daemon) Close() error {
	d.stop()
	err := d.servers.Wait()
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
