package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/fault"
)

var errShuttingDown = fault.Unavailable.Errorf("the node is shutting down; try again when it is back, or use another")

// Serve answers requests on l until ctx ends. Requests in progress then get a
// few seconds to finish. When it returns, l is closed and no request is running.
func (g *Gateway) Serve(ctx context.Context, l net.Listener) error {
	requests, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	l = &listener{Listener: l, limit: g.maxConnections, stall: g.stallTimeout}
	if g.TLS != nil {
		l = tls.NewListener(l, g.TLS.Config())
	}
	server := &http.Server{
		Handler:        g.mux(),
		MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout:    headerTimeout, // a route that awaits a body lifts this
		IdleTimeout:    keepAliveTimeout,
		ErrorLog:       log.New(serverLog{g.Log}, "", 0),
		BaseContext:    func(net.Listener) context.Context { return requests },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			g.connections.Add(1)
			if secure, ok := c.(*tls.Conn); ok {
				c = secure.NetConn()
			}
			return context.WithValue(ctx, connKey{}, c)
		},
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				g.connections.Done()
			}
		},
	}
	serving, stopped := errgroup.WithContext(ctx)
	serving.Go(func() error { return server.Serve(l) })
	<-stopped.Done()
	drain := func(limit time.Duration) {
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		_ = server.Shutdown(ctx) // those that are late get the next step
	}
	drain(g.shutdownGrace)
	cancel(errShuttingDown)
	drain(g.farewellTimeout)
	_ = server.Close() // reports only on the listener, which is closed already
	err := serving.Wait()
	g.connections.Wait()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// serverLog takes what net/http has to say.
type serverLog struct{ to *slog.Logger }

func (l serverLog) Write(p []byte) (int, error) {
	line, level := strings.TrimSpace(string(p)), slog.LevelError
	if strings.HasPrefix(line, "http: TLS handshake error") {
		level = slog.LevelDebug // any stranger can cause one
	}
	l.to.Log(context.Background(), level, line)
	return len(p), nil
}

// handle puts around a route all that every request needs: its guard, its
// metrics, and an ending that no client can misread.
func (g *Gateway) handle(rt route) http.HandlerFunc {
	sent := g.metrics.bytes.WithLabelValues(rt.operation, "sent")
	received := g.metrics.bytes.WithLabelValues(rt.operation, "received")
	return func(to http.ResponseWriter, r *http.Request) {
		start := time.Now()
		g.metrics.inFlight.Inc()
		defer g.metrics.inFlight.Dec()
		c := r.Context().Value(connKey{}).(*conn)
		w := &reply{to: to, sent: sent}
		in := &body{ReadCloser: r.Body, conn: c, received: received}
		if r.ContentLength == 0 {
			in.ended.Store(true)
		} else {
			// Otherwise net/http reads on before it lets an early refusal out.
			_ = http.NewResponseController(to).EnableFullDuplex() // cannot fail on HTTP/1
			c.awaitBody(true)
			r = r.WithContext(r.Context())
			r.Body = in
		}
		setSafeHeaders(w.Header())

		err := g.dispatch(rt, w, r, c)
		if cause := context.Cause(r.Context()); err != nil && errors.Is(cause, errShuttingDown) {
			err = errShuttingDown
		} else if err != nil && cause != nil {
			err = in.cutShort() // net/http ends the context before a read returns its error
		}
		gone := err != nil && (w.broken || in.failed.Load() || r.Context().Err() != nil)
		aborted := err != nil && w.started
		if err != nil && !aborted {
			w.sendProblem(err, c.excess || !in.ended.Load())
		}
		w.start()

		code := strconv.Itoa(w.status)
		switch {
		case gone:
			code = "canceled"
		case aborted:
			code = "aborted"
		}
		g.metrics.requests.WithLabelValues(rt.operation, code).Inc()
		g.metrics.seconds.WithLabelValues(rt.operation).Observe(time.Since(start).Seconds())
		if err != nil {
			level := slog.LevelDebug
			if !gone && (aborted || w.status == http.StatusInternalServerError) {
				level = slog.LevelWarn // nobody else is told why, or can do anything about it
			}
			g.Log.Log(r.Context(), level, "request failed", "operation", rt.operation,
				"path", forLog(r.URL.Path), "code", code, "error", forLog(causeOf(err).Error()))
		}

		if aborted {
			w.flush()
			if !r.ProtoAtLeast(1, 1) {
				c.reset() // with no chunks, a plain close would mark the end
			}
			panic(http.ErrAbortHandler)
		}
		if !in.ended.Load() {
			w.flush()
			in.linger()
		}
	}
}

func (g *Gateway) dispatch(rt route, w *reply, r *http.Request, c *conn) error {
	if c.excess {
		return fault.Unavailable.Errorf("the gateway already has its limit of %d connections; try again with fewer", g.maxConnections)
	}
	least, guarded := g.guard.leastRole(rt.access)
	if guarded {
		token, err := g.guard.admit(r, least)
		if err != nil {
			return err
		}
		r = r.WithContext(context.WithValue(r.Context(), callerKey{}, token))
	}
	var err error
	if r.Form, err = parseQuery(r.URL.RawQuery); err != nil {
		return err
	}
	// A read may carry anything, to get past a cache. In a write, an overlooked
	// misspelling of encrypt would store plain text.
	if guarded && r.Method != http.MethodGet && r.Method != http.MethodHead {
		if err := onlyParams(r.Form, rt.params); err != nil {
			return err
		}
	}
	return rt.serve(w, r)
}
