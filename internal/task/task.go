// Package task runs the background work of one part of a node.
package task

import (
	"context"
	"log/slog"
	"sync"
)

// Group is the goroutines of one part. They all end with its context.
type Group struct {
	ctx     context.Context
	stop    context.CancelFunc
	log     *slog.Logger
	mu      sync.RWMutex // orders Go before the wait in Close
	running sync.WaitGroup
}

// NewGroup returns a group that runs until Close.
func NewGroup(log *slog.Logger) *Group {
	g := &Group{log: log}
	g.ctx, g.stop = context.WithCancel(context.Background())
	return g
}

// Context ends at Close.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs f in the background, unless the group has closed. f must end with ctx.
func (g *Group) Go(f func(ctx context.Context)) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.ctx.Err() == nil {
		g.running.Go(func() { f(g.ctx) })
	}
}

// Warn logs a failure of background work, unless the group is closing anyway.
func (g *Group) Warn(what string, err error) {
	if err != nil && g.ctx.Err() == nil {
		g.log.Warn(what, "error", err)
	}
}

// Close ends the context, and waits for the goroutines.
func (g *Group) Close() {
	g.mu.Lock()
	g.stop()
	g.mu.Unlock()
	g.running.Wait()
}

// Lock is a mutex for work that waits for the disk or the network. Unlike with a
// sync.Mutex, simulated time goes on for those who queue.
type Lock chan struct{}

// NewLock returns a lock that is free.
func NewLock() Lock { return make(Lock, 1) }

// Lock waits for the lock.
func (l Lock) Lock() { l <- struct{}{} }

// LockWithin waits for the lock, or for the end of ctx.
func (l Lock) LockWithin(ctx context.Context) error {
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unlock frees the lock.
func (l Lock) Unlock() { <-l }
