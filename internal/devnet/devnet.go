// Package devnet runs a whole swarm in one process. Its nodes are real ones, each
// with its own home and ports, and they talk over loopback only.
package devnet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/daemon"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/wake"
)

const (
	// Far more than nodes on one machine need, even dozens on a loaded one.
	readyTimeout = 3 * time.Minute
	readyPoll    = 10 * time.Millisecond
)

// Options describes a devnet.
type Options struct {
	// Dir holds the homes. If empty it is a temporary folder, which Close removes.
	Dir string
	// Seats defaults to Nodes.
	Nodes, Seats int
	// Port is the first node's API port. If 0, every node takes a free one.
	Port    int
	Version string
	// Log gets warnings and errors.
	Log io.Writer
}

// Devnet is a swarm on loopback.
type Devnet struct {
	Dir   string
	Homes []config.Home
	// Daemons are in the order of Homes, once started.
	Daemons []*daemon.Daemon

	options Options
	level   slog.LevelVar
}

// Create writes the homes, or finds them in Dir from an earlier run.
func Create(o Options) (_ *Devnet, err error) {
	n := &Devnet{options: o}
	if o.Dir == "" {
		n.Dir, err = os.MkdirTemp("", "avidp2p-devnet-")
	} else {
		n.Dir, err = filepath.Abs(o.Dir)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the devnet's folder (%w): name another with --dir", err)
	}
	if url, err := config.Home(filepath.Join(n.Dir, "node1")).APIURL(); err == nil {
		return nil, fault.Conflict.Errorf("the devnet in %s is running already, at %s: stop it, or give this one its own --dir", n.Dir, url)
	}
	if n.Homes, err = membership.CreateDevnet(n.Dir, o.Nodes, o.Seats, o.Port); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// Start returns once every node reaches all the others and has caught up. Call
// Close even if it fails.
func (n *Devnet) Start(ctx context.Context) error {
	n.level.Set(slog.LevelWarn)
	log := daemon.NewLogger(n.options.Log, "text", &n.level)
	n.Daemons = make([]*daemon.Daemon, len(n.Homes))
	starts, starting := errgroup.WithContext(ctx)
	for i, home := range n.Homes {
		starts.Go(func() (err error) {
			options := daemon.Options{Version: n.options.Version}
			options.Log = log.With("node", filepath.Base(home.Dir()))
			n.Daemons[i], err = daemon.Start(starting, home, options)
			if inUse, ok := errors.AsType[daemon.PortInUseError](err); ok {
				inUse.Remedy = "choose other ports with --port (0 picks free ones)"
				return inUse
			}
			return err
		})
	}
	if err := starts.Wait(); err != nil {
		return err
	}
	deadline := time.Now().Add(readyTimeout)
	for _, d := range n.Daemons {
		for err := n.settled(d); err != nil; err = n.settled(d) {
			if time.Now().After(deadline) {
				return fault.Unavailable.Errorf("the devnet is not ready after %v (%w); try fewer --nodes", readyTimeout, err)
			}
			if !wake.Sleep(ctx, readyPoll) {
				return ctx.Err()
			}
		}
	}
	return nil
}

// settled does not wait for a rebuild, which may be long and hinders nobody.
func (n *Devnet) settled(d *daemon.Daemon) error {
	s := d.Node.Status()
	switch {
	case len(s.Unreachable) > 0:
		return fmt.Errorf("%s cannot reach %s", s.Name, s.Unreachable[0])
	case s.State != api.Ready && s.State != api.Rebuilding:
		return fmt.Errorf("%s is %s", s.Name, s.State)
	}
	// Reports are kept for a moment, so a node can be ready before the others know.
	for _, other := range n.Daemons {
		if len(s.Faults) == 0 {
			break
		}
		if o := other.Node.Status(); s.Faults[o.Name] == api.Rebuilding && o.State != api.Rebuilding {
			return fmt.Errorf("%s has not heard that %s is ready", s.Name, o.Name)
		}
	}
	return d.Node.Ready()
}

// Close stops the nodes, and removes a temporary folder.
func (n *Devnet) Close() error {
	n.level.Set(slog.LevelError) // each node would warn that the others are gone
	errs := make([]error, len(n.Daemons))
	var stops sync.WaitGroup
	for i, d := range n.Daemons {
		if d != nil {
			stops.Go(func() { errs[i] = d.Close() })
		}
	}
	stops.Wait()
	if n.options.Dir == "" {
		errs = append(errs, os.RemoveAll(n.Dir))
	}
	return errors.Join(errs...)
}
