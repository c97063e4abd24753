package catalog

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

// pacer is called before so many bytes are copied.
type pacer = func(ctx context.Context, bytes int) error

// setbacks spaces the attempts at copies that fail after much work. An object with a lost stripe
// near its end, or one that almost fits the quota, would otherwise be copied again and again, and
// would take the room of clients' writes each time.
type setbacks struct {
	mu     sync.Mutex
	byName map[string]setback
}

type setback struct {
	err   error
	until time.Time
}

// attempt runs a copy, or returns its last error if that is too recent. The first failure may be
// chance, and costs no wait.
func (v *Converter) attempt(ctx context.Context, name string, work func(pacer) error) error {
	s := &v.setbacks
	s.mu.Lock()
	last, repeated := s.byName[name]
	s.mu.Unlock()
	if time.Now().Before(last.until) {
		return last.err
	}
	var copied atomic.Int64
	err := work(func(ctx context.Context, bytes int) error {
		copied.Add(int64(bytes))
		return v.Pace(ctx, bytes)
	})
	if ctx.Err() != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.byName, name); err == nil || copied.Load() < v.c.tuning.setbackBytes {
		return err
	}
	next := setback{err, time.Now()}
	if repeated {
		next.until = next.until.Add(min(time.Duration(1+copied.Load()/wastedPerSecond)*time.Second, maxSetback))
		next.err = fmt.Errorf("%w (the next try is after %s, or when the gateway restarts)", err, next.until.UTC().Format(time.RFC3339))
	}
	maps.DeleteFunc(s.byName, func(_ string, old setback) bool { return time.Since(old.until) > maxSetback })
	s.byName[name] = next
	return next.err
}
