package s3

import (
	"context"
	"io"
	"regexp"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/internal/wake"
)

var botocore = regexp.MustCompile(`^(aws-cli|Boto3|Botocore|aiobotocore)/`)

// heartbeats keeps clients waiting while the node's line is congested. A request then
// takes minutes, and the AWS CLI and boto3 give up on a socket that is idle for one.
type heartbeats struct {
	interval  time.Duration
	congested func() bool
	readAhead *semaphore.Weighted
}

// during calls beat at each interval at which the line is congested, until stop returns.
func (h *heartbeats) during(beat func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	timer := time.AfterFunc(h.interval, func() {
		defer close(done)
		for more := ctx.Err() == nil; more; more = wake.Sleep(ctx, h.interval) {
			if h.congested() {
				beat()
			}
		}
	})
	return sync.OnceFunc(func() {
		if cancel(); !timer.Stop() {
			<-done
		}
	})
}

// untilResponse sends interim responses, and takes a short body off the hands of a
// client that is blocked in sending it. Only botocore gets them, and not through a proxy:
// older Go programs and some proxies fail on interim responses that they did not ask for.
func (h *heartbeats) untilResponse(request *fasthttp.RequestCtx, body *rawBody) (stop func()) {
	header := &request.Request.Header
	if !botocore.Match(header.UserAgent()) || !header.IsHTTP11() {
		return func() {}
	}
	for _, name := range []string{"Via", "Forwarded", "X-Forwarded-For", "X-Forwarded-Proto", "X-Real-Ip"} {
		if len(header.Peek(name)) > 0 {
			return func() {}
		}
	}
	var held int64
	stopBeats := h.during(func() {
		if held == 0 {
			held = body.readAhead(h.readAhead)
		}
		_, _ = io.WriteString(request.Conn(), "HTTP/1.1 100 Continue\r\n\r\n") // if this fails, so does the response
	})
	return func() {
		stopBeats()
		h.readAhead.Release(held)
	}
}

// dripWriter holds back the last bytes of a download on a congested line, and lets them
// out one by one while the next stripe is on its way.
type dripWriter struct {
	congested func() bool

	mu   sync.Mutex
	w    io.Writer
	held []byte
}

// download is from.WriteTo(w) with heartbeats.
func (h *heartbeats) download(w io.Writer, from io.WriterTo) (int64, error) {
	d := &dripWriter{congested: h.congested, w: w}
	stop := h.during(d.drip)
	n, err := from.WriteTo(d)
	if stop(); err == nil {
		err = d.release(len(d.held))
	}
	return n - int64(len(d.held)), err
}

func (d *dripWriter) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.release(len(d.held)); err != nil {
		return 0, err
	}
	now := len(p)
	if d.congested() {
		now = max(now-dripBytes, 0)
	}
	if n, err := d.w.Write(p[:now]); err != nil {
		return n, err
	}
	d.held = append(d.held, p[now:]...)
	return len(p), nil
}

func (d *dripWriter) release(count int) error {
	if count == 0 {
		return nil
	}
	n, err := d.w.Write(d.held[:count])
	d.held = d.held[n:]
	return err
}

func (d *dripWriter) drip() {
	d.mu.Lock()
	defer d.mu.Unlock()
	// The server's writer keeps an error for the next write.
	if buffered, ok := d.w.(interface{ Flush() error }); d.release(min(len(d.held), 1)) == nil && ok {
		_ = buffered.Flush()
	}
}
