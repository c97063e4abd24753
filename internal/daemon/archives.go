package daemon

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/gateway"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/s3"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/writer"
)

const (
	// What needs the swarm or the admin's node is tried again at intervals between these.
	firstRetry, lastRetry = 200 * time.Millisecond, 30 * time.Second
	// A daemon whose imported key may not write yet waits this long for that before it serves.
	adoptionPatience = 10 * time.Second
)

// archives looks after the home's keys while the daemon runs. It exports them, knows whether they
// need that, and sees to the archives that the home had before an import.
type archives struct {
	home    config.Home
	members *membership.Service
	log     *slog.Logger
	former  []*formerArchive
	// exporting admits one export at a time, since each takes 256 MiB.
	exporting task.Lock
}

type formerArchive struct {
	config.Archive
	writer *writer.Writer
	// used is set once it is known to hold pins or buckets.
	used atomic.Bool
	// buckets is nil unless this daemon serves them.
	buckets *s3.Server
}

// openBuckets starts the S3 server of an archive.
type openBuckets func(config.Archive, *writer.Writer) (*s3.Server, error)

func newArchives(home config.Home, members *membership.Service, writers writer.Archives, log *slog.Logger) *archives {
	a := &archives{home: home, members: members, log: log, exporting: task.NewLock()}
	for i, keys := range members.Keys().Former {
		a.former = append(a.former, &formerArchive{Archive: keys, writer: writers.Former[i]})
	}
	return a
}

// start sees to each former archive in the background. endpoint is nil if S3 is off. The
// result stops that work, and is to be called after endpoint has closed.
func (a *archives) start(starting context.Context, endpoint *s3.Server, open openBuckets) (stop func() error) {
	tasks, settled := task.NewGroup(a.log), make(chan struct{})
	d, pending := a.members.Current(), false
	self, _ := d.Member(a.members.Network().Self())
	for _, f := range a.former {
		listed := f.writer.Key() == self.Writer
		pending = pending || listed
		if endpoint != nil {
			endpoint.ExpectFormer(f.S3AccessKey)
		}
		tasks.Go(func(ctx context.Context) {
			mayHaveBuckets := a.survey(ctx, f, endpoint, open)
			if listed {
				defer close(settled)
				// Its buckets can be served only while that key may write.
				if !mayHaveBuckets && (!f.used.Load() || a.awaitUnlisted(ctx)) {
					a.adopt(ctx)
				}
			}
		})
	}
	if _, mayWrite := d.Writer(a.current()); pending && !mayWrite && !d.Forming() {
		select {
		case <-settled:
		case <-time.After(adoptionPatience):
		case <-starting.Done():
		}
	}
	return func() (err error) {
		tasks.Close()
		for _, f := range a.former {
			if f.buckets != nil {
				err = errors.Join(err, f.buckets.Close())
			}
		}
		return err
	}
}

func (a *archives) current() sign.PublicKey { return sign.Public(a.members.Keys().Writer) }

// survey finds out what a former archive holds, and serves its buckets. It starts no catalog
// for an archive that never had one.
func (a *archives) survey(ctx context.Context, f *formerArchive, endpoint *s3.Server, open openBuckets) (mayHaveBuckets bool) {
	f.used.Store(insist(ctx, func() (bool, error) { return hasPins(ctx, f.writer, "") }))
	// After a theft the locks may be all that is left, and `s3 recover` must reach them.
	hasLocks := insist(ctx, func() (bool, error) { return hasPins(ctx, f.writer, catalog.LockSpace) })
	mayHaveBuckets = hasLocks || insist(ctx, func() (bool, error) { return hasPins(ctx, f.writer, catalog.Space) })
	if endpoint != nil {
		if mayHaveBuckets {
			mayHaveBuckets = a.openFormer(ctx, f, open, hasLocks)
		}
		endpoint.SetFormer(f.S3AccessKey, f.buckets)
	}
	if mayHaveBuckets {
		f.used.Store(true)
	}
	return mayHaveBuckets || ctx.Err() != nil
}

// openFormer leaves the archive's server running only if it has buckets or locks. A bucket that
// was made later would be out of reach once the key is no longer listed.
func (a *archives) openFormer(ctx context.Context, f *formerArchive, open openBuckets, hasLocks bool) (mayHaveBuckets bool) {
	server, err := open(f.Archive, f.writer)
	if err != nil {
		a.log.Error("cannot serve the buckets of former keys", "writer", f.String(), "error", err)
		return true
	}
	if hasLocks || insist(ctx, server.HasBuckets) {
		f.buckets = server
	} else {
		// Even an empty catalog would keep an old generation from being retired.
		if server.Conversion() != nil {
			if err := server.Convert(ctx); err != nil {
				a.log.Warn("could not convert the empty S3 catalog of former keys; the next start tries again", "writer", f.String(), "error", err)
			}
		}
		_ = server.Close() // it never fails
	}
	return f.buckets != nil
}

func hasPins(ctx context.Context, store stripe.Store, space string) (bool, error) {
	for query := (stripe.Query{Space: space, Limit: 1}); ; {
		page, err := store.Pins(ctx, query)
		if query.After = page.Next; err != nil || len(page.Pins) > 0 || page.Next == "" {
			return len(page.Pins) > 0, err
		}
	}
}

// insist repeats a question until it has an answer. It returns false if ctx ends first.
func insist(ctx context.Context, ask func() (bool, error)) bool {
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		if yes, err := ask(); err == nil || !wake.Sleep(ctx, wait) {
			return yes && err == nil
		}
	}
}

// awaitUnlisted returns true once the current key may not write. Until then a former key that has
// pins stays listed, so that the admin does not take them for those of a machine that has left.
func (a *archives) awaitUnlisted(ctx context.Context) bool {
	for {
		changed := a.members.Changed()
		if _, mayWrite := a.members.Current().Writer(a.current()); !mayWrite {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

func (a *archives) adopt(ctx context.Context) {
	insist(ctx, func() (bool, error) {
		err := a.members.AdoptWriter(ctx)
		if fault.Forbidden.Is(err) {
			a.log.Warn("the swarm still lists this node with the writer key that it had before `keys import`; "+
				"to change that, start it once with a new invite", "error", err)
			return false, nil
		}
		return true, err
	})
}

// exported reports whether an export holds every key that something depends on.
func (a *archives) exported() bool {
	for _, f := range a.former {
		if f.used.Load() && !a.home.IsExported(f.Archive) {
			return false
		}
	}
	return a.home.IsExported(a.members.Keys().Archives()[0])
}

func (a *archives) export(ctx context.Context, req api.ExportRequest) (api.ExportedKeys, error) {
	if err := a.exporting.LockWithin(ctx); err != nil {
		return api.ExportedKeys{}, err
	}
	defer a.exporting.Unlock()
	keys := a.members.Keys()
	file, err := keys.Export(req.Passphrase)
	if err != nil {
		return api.ExportedKeys{}, err
	}
	if err := a.home.NoteExported(keys); err != nil {
		a.log.Warn("the reminder to export the keys stays", "error", err)
	}
	a.log.Info("the keys have been exported through the API")
	return api.ExportedKeys{File: string(file)}, nil
}

// withArchives adds to a node's status what only the daemon knows.
type withArchives struct {
	gateway.Node
	archives *archives
}

func (n withArchives) Status() api.Status {
	status := n.Node.Status()
	status.KeysExported = new(n.archives.exported())
	for _, f := range n.archives.former {
		status.FormerWriters = append(status.FormerWriters, f.String())
	}
	return status
}
