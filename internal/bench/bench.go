// Package bench measures a gateway or any S3 endpoint with the same load, and the
// limits of the machine beneath.
//
// The load costs about one copy of each byte beside the kernel's work, so that it
// can share a machine with the servers. Every byte that is read is checked.
package bench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
	"github.com/avidp2p/avidp2p/internal/wake"
)

const (
	// As many connections as a gateway takes.
	maxClients = 1024
	// Each object is remembered until it is removed.
	maxCount = 10_000_000
	// A default round moves about this much, in at most so many objects a client.
	roundBytes, roundObjects = 1 << 30, 100
	// A server that is only busy gets several chances; one that is down ends the run.
	maxRetries, retryPause = 10, 500 * time.Millisecond
	// Removing is not timed, and mostly waits for round trips.
	removers = 16
)

// Target is a store to measure: Gateway and S3 return one.
type Target interface {
	// prepare gets the name with which all of the run's objects start.
	prepare(ctx context.Context, run string) error
	// write returns what read and remove need to find the object.
	write(ctx context.Context, name string, body io.Reader, size int64) (handle, error)
	read(ctx context.Context, h handle) (io.ReadCloser, error)
	remove(ctx context.Context, h handle) error
	// finish undoes prepare. It also removes what the failed writes may have left.
	finish(ctx context.Context, failed []string) error
}

type handle struct{ toRead, toRemove string }

// busyError is a 503: the request may be sent again.
type busyError struct{ error }

func (e busyError) Unwrap() error { return e.error }

// Options describes a run: for each size, a round of writes and then one of reads.
type Options struct {
	Sizes []int64
	// Count is the number of objects of each size, or 0 for one that suits the size.
	Count   int
	Clients int
	// Keep leaves the objects in the target.
	Keep bool
	// Progress, if set, is told as each round begins.
	Progress func(what string)
}

// Report is the result of a run.
type Report struct {
	// Prefix starts the name of every object.
	Prefix string  `json:"prefix"`
	Rounds []Round `json:"rounds"`
}

// Round is the result of writing, or of reading, all objects of one size.
type Round struct {
	Operation        string  `json:"operation"`
	Size             int64   `json:"size"`
	Count            int     `json:"count"`
	Clients          int     `json:"clients"`
	Seconds          float64 `json:"seconds"`
	BytesPerSecond   float64 `json:"bytes_per_second"`
	ObjectsPerSecond float64 `json:"objects_per_second"`
	// The percentiles are of whole objects' times, retries included.
	P50 float64 `json:"p50_ms"`
	P90 float64 `json:"p90_ms"`
	P99 float64 `json:"p99_ms"`
	Max float64 `json:"max_ms"`
	// Retries counts the requests that got a 503.
	Retries int64 `json:"retries"`
}

type object struct {
	name    string
	payload payload
	tried   bool
	stored  *handle
}

type run struct {
	Options
	target  Target
	report  Report
	noise   *noise
	blocks  int64
	objects []*object
}

// Run measures a target. It removes what it wrote even if it fails or ctx ends.
func Run(ctx context.Context, target Target, o Options) (Report, error) {
	switch {
	case o.Clients < 1 || o.Clients > maxClients:
		return Report{}, fault.Malformed.Errorf("the number of clients is from 1 to %d, not %d", maxClients, o.Clients)
	case o.Count < 0 || o.Count > maxCount:
		return Report{}, fault.Malformed.Errorf("the count is from 1 to %d, not %d", maxCount, o.Count)
	}
	r := &run{Options: o, target: target, noise: newNoise()}
	r.report.Prefix = "avidp2p-bench-" + strings.ToLower(rand.Text()[:10])
	if err := target.prepare(ctx, r.report.Prefix); err != nil {
		return Report{}, err
	}
	var err error
	for _, size := range o.Sizes {
		if err = r.writeAndRead(ctx, size); err != nil {
			break
		}
	}
	if !o.Keep {
		err = errors.Join(err, r.clean(context.WithoutCancel(ctx)))
	}
	return r.report, err
}

func (r *run) writeAndRead(ctx context.Context, size int64) error {
	perClient := min(max(roundBytes/max(size, 1)/int64(r.Clients), 1), roundObjects)
	objects := make([]*object, cmp.Or(r.Count, int(perClient)*r.Clients))
	for i := range objects {
		objects[i] = &object{name: fmt.Sprint(r.report.Prefix, "/", len(r.objects)+i), payload: payload{noise: r.noise, firstBlock: r.blocks, size: size}}
		r.blocks += size/blockBytes + 1
	}
	r.objects = append(r.objects, objects...)

	err := r.round(ctx, "write", objects, func(ctx context.Context, o *object) error {
		o.tried = true
		stored, err := r.target.write(ctx, o.name, new(o.payload), size)
		if err == nil {
			o.stored = &stored
		}
		return err
	})
	if err != nil {
		return err
	}
	return r.round(ctx, "read", objects, func(ctx context.Context, o *object) error {
		body, err := r.target.read(ctx, *o.stored)
		if err != nil {
			return err
		}
		defer body.Close()
		return o.payload.verify(body)
	})
}

func (r *run) round(ctx context.Context, operation string, objects []*object, do func(context.Context, *object) error) error {
	size := objects[0].payload.size
	r.announce("%s %d x %s", operation, len(objects), units.FormatSize(size))
	times := make([]time.Duration, len(objects))
	var retries atomic.Int64
	start := time.Now()
	err := share(ctx, r.Clients, len(objects), func(ctx context.Context, i int) error {
		start := time.Now()
		err := whileBusy(ctx, &retries, func() error { return do(ctx, objects[i]) })
		if times[i] = time.Since(start); err != nil {
			return fmt.Errorf("cannot %s %s: %w", operation, objects[i].name, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	seconds, count := time.Since(start).Seconds(), len(objects)
	slices.Sort(times)
	r.report.Rounds = append(r.report.Rounds, Round{
		Operation: operation, Size: size, Count: count, Clients: min(r.Clients, count), Seconds: seconds,
		BytesPerSecond: float64(size) * float64(count) / seconds, ObjectsPerSecond: float64(count) / seconds,
		P50: percentile(times, 50), P90: percentile(times, 90), P99: percentile(times, 99), Max: percentile(times, 100),
		Retries: retries.Load(),
	})
	return nil
}

func (r *run) clean(ctx context.Context) error {
	var stored []handle
	var failed []string
	for _, o := range r.objects {
		if o.stored != nil {
			stored = append(stored, *o.stored)
		} else if o.tried {
			failed = append(failed, o.name)
		}
	}
	r.announce("remove %d objects", len(stored))
	err := share(ctx, removers, len(stored), func(ctx context.Context, i int) error {
		return whileBusy(ctx, new(atomic.Int64), func() error { return r.target.remove(ctx, stored[i]) })
	})
	if err == nil {
		err = r.target.finish(ctx, failed)
	}
	if err != nil {
		return fmt.Errorf("objects named %s/... may be left, to be removed by hand: %w", r.report.Prefix, err)
	}
	return nil
}

func (r *run) announce(format string, args ...any) {
	if r.Progress != nil {
		r.Progress(fmt.Sprintf(format, args...))
	}
}

// share has so many workers do the jobs 0 to jobs-1, until one fails.
func share(ctx context.Context, workers, jobs int, do func(ctx context.Context, job int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var taken atomic.Int64
	for range min(workers, jobs) {
		group.Go(func() (err error) {
			for job := int(taken.Add(1)); job <= jobs && err == nil; job = int(taken.Add(1)) {
				if err = ctx.Err(); err == nil {
					err = do(ctx, job-1)
				}
			}
			return err
		})
	}
	return group.Wait()
}

func whileBusy(ctx context.Context, retries *atomic.Int64, try func() error) error {
	for left := maxRetries; ; left-- {
		err := try()
		_, isBusy := errors.AsType[busyError](err)
		if !isBusy || left == 0 {
			return err
		}
		retries.Add(1)
		if !wake.Sleep(ctx, retryPause) {
			return ctx.Err()
		}
	}
}

// percentile returns, in milliseconds, the least time that so many percent of the
// sorted times do not exceed.
func percentile(sorted []time.Duration, percent int) float64 {
	return float64(sorted[(len(sorted)*percent+99)/100-1]) / float64(time.Millisecond)
}
