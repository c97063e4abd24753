package gateway

import (
	"bytes"
	"cmp"
	_ "embed" // for pages.html
	"encoding/json"
	"errors"
	"html/template"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// reply holds a status back until the first byte of the body is at hand, so
// that a failure before then can still become an error's status.
type reply struct {
	to      http.ResponseWriter
	sent    prometheus.Counter
	status  int
	started bool
	// broken is set once the client has stopped listening.
	broken bool
	// stillAllowed, if set, can end a download that is under way.
	stillAllowed func() error
	// forPeople makes an error a web page.
	forPeople bool
}

func (w *reply) Header() http.Header { return w.to.Header() }

func (w *reply) WriteHeader(status int) {
	if !w.started {
		w.status = status
	}
}

func (w *reply) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if w.stillAllowed != nil {
		if err := w.stillAllowed(); err != nil {
			return 0, err
		}
	}
	w.start()
	n, err := w.to.Write(p)
	w.sent.Add(float64(n))
	w.broken = w.broken || err != nil
	return n, err
}

func (w *reply) start() {
	if !w.started {
		w.started, w.status = true, cmp.Or(w.status, http.StatusOK)
		w.to.WriteHeader(w.status)
	}
}

func (w *reply) flush() {
	w.start()
	_ = http.NewResponseController(w.to).Flush() // fails only if the client is gone
}

// send writes a whole body that is already in memory.
func (w *reply) send(status int, contentType string, body []byte) error {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, err := w.Write(body)
	return err
}

func sendJSON[T any](w *reply, status int, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return w.send(status, "application/json", append(body, '\n'))
}

func readJSON[T any](r *http.Request) (T, error) {
	var value T
	limited := &io.LimitedReader{R: r.Body, N: maxJSONBytes + 1}
	decoder := json.NewDecoder(limited)
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&value)
	switch {
	case limited.N == 0:
		return value, fault.TooLarge.Errorf("a JSON request may have at most %d bytes", maxJSONBytes)
	case err != nil && !errors.Is(err, io.EOF):
		return value, fault.Malformed.Errorf("the body is not the JSON that this route takes (see /openapi.yaml): %w", err)
	}
	return value, nil
}

// statusError is an error whose status is more exact than its kind's.
type statusError struct {
	error
	status        int
	header, value string
}

func (e statusError) Unwrap() error { return e.error }

//go:embed pages.html
var pagesHTML string

// pages are what a browser gets for a folder, and for an error.
var pages = template.Must(template.New("").Parse(pagesHTML))

// sendProblem replaces whatever the handler had prepared with an error.
func (w *reply) sendProblem(err error, closing bool) {
	w.stillAllowed = nil
	header := w.Header()
	clear(header)
	setSafeHeaders(header)
	kind := fault.KindOf(err)
	status := kind.HTTPStatus()
	if exact, ok := errors.AsType[statusError](err); ok {
		status = exact.status
		if exact.header != "" {
			header.Set(exact.header, exact.value)
		}
	}
	switch status {
	case http.StatusServiceUnavailable:
		header.Set("Retry-After", strconv.Itoa(retryAfterSeconds))
	case http.StatusUnauthorized:
		header.Set("WWW-Authenticate", `Bearer realm="avidp2p"`)
	}
	if closing {
		header.Set("Connection", "close")
	}
	problem := api.Problem{Title: http.StatusText(status), Status: status, Kind: kind.String(), Detail: fault.Printable(err.Error())}
	if w.forPeople {
		var page bytes.Buffer
		_ = pages.ExecuteTemplate(&page, "problem", problem) // it takes any strings
		_ = w.send(status, "text/html; charset=utf-8", page.Bytes())
		return
	}
	body, _ := json.Marshal(problem) // strings and a number always encode
	_ = w.send(status, "application/problem+json", append(body, '\n'))
}

// body counts what a client sends, and tells its failures from the swarm's.
type body struct {
	io.ReadCloser
	conn     *conn
	received prometheus.Counter
	ended    atomic.Bool
	failed   atomic.Bool
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.received.Add(float64(n))
	if err == nil {
		return n, nil
	}
	b.conn.awaitBody(false)
	if errors.Is(err, io.EOF) {
		b.ended.Store(true)
		return n, io.EOF
	}
	b.failed.Store(true)
	return n, b.cutShort()
}

// cutShort does not wrap the cause: io.ErrUnexpectedEOF also means a short last
// block to whoever reads with io.ReadFull.
func (b *body) cutShort() error {
	if b.conn.stalled.Load() {
		return statusError{
			error:  fault.Malformed.Errorf("no byte of the request came for %v, so nothing was stored; send it again", b.conn.from.stall),
			status: http.StatusRequestTimeout,
		}
	}
	return fault.Malformed.Errorf("the request was cut short or garbled, so nothing was stored; send it again")
}

// linger drops the rest of the body, since closing with unread bytes resets the
// connection, and the client may then never see the reply.
func (b *body) linger() {
	b.conn.awaitBody(false)
	_ = b.conn.SetReadDeadline(time.Now().Add(lingerTimeout)) // fails only once closed
	if _, err := io.Copy(io.Discard, b.ReadCloser); err != nil {
		b.conn.Close()
	}
}
