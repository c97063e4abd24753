package s3

import (
	"cmp"
	"errors"
	"io"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/sync/semaphore"
)

// chunked is fasthttp's content length of a body that has none.
const chunked = -1

// rawBody is a request's body as it comes off the connection, with any
// aws-chunked framing.
type rawBody struct {
	request *fasthttp.RequestCtx
	length  int64
	// likely is the most that a body without a length is expected to have.
	likely int64

	mu    sync.Mutex // a heartbeat may read while the handler does not
	read  int64
	ahead []byte // read, and not yet passed on
	err   error
	// until is set while the sender is unknown, and is the deadline of all reads together.
	until time.Time
}

func newRawBody(request *fasthttp.RequestCtx) *rawBody {
	header := &request.Request.Header
	b := &rawBody{request: request, length: int64(header.ContentLength())}
	size, err := strconv.ParseInt(string(header.Peek("X-Amz-Decoded-Content-Length")), 10, 64)
	if err != nil {
		size = b.length
	}
	// Common clients send chunks of at least 1 KiB, with 128 bytes of framing for 8 KiB.
	size = min(size, maxPutBytes)
	b.likely = size + size/64 + maxHeaderBytes
	return b
}

func (b *rawBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.ahead) > 0 {
		n := copy(p, b.ahead)
		b.ahead = b.ahead[n:]
		return n, nil
	}
	n := b.next(p, cmp.Or(b.until, time.Now().Add(stallTimeout)))
	switch {
	case n > 0 || b.err == nil:
		return n, nil
	case errors.Is(b.err, os.ErrDeadlineExceeded):
		return 0, errStalled
	case b.whole():
		return 0, io.EOF
	}
	return 0, errIncompleteBody
}

// fromStranger is for reading before any signature is checked. Until done is called, the
// body gets no more time than headers do, and no memory.
func (b *rawBody) fromStranger() (done func()) {
	set := func(until time.Time) {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.until = until
	}
	set(time.Now().Add(stallTimeout))
	return func() { set(time.Time{}) }
}

// readAhead reads the rest of a short body that its handler has begun, and so has
// authenticated. It returns the memory that it took.
func (b *rawBody) readAhead(memory *semaphore.Weighted) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	rest := b.length - b.read
	if b.length == chunked {
		rest = b.likely - b.read
	}
	if b.read == 0 || !b.until.IsZero() || b.err != nil || rest <= 0 || rest > maxReadAheadBytes || !memory.TryAcquire(rest) {
		return 0
	}
	b.ahead = make([]byte, 0, rest)
	for deadline := time.Now().Add(stallTimeout); b.err == nil && int64(len(b.ahead)) < rest; {
		b.ahead = b.ahead[:len(b.ahead)+b.next(b.ahead[len(b.ahead):rest], deadline)]
	}
	return rest
}

func (b *rawBody) next(p []byte, deadline time.Time) (n int) {
	stream := b.request.RequestBodyStream()
	if b.err == nil && stream == nil {
		b.err = io.EOF
	}
	if b.err == nil {
		b.err = b.request.Conn().SetReadDeadline(deadline)
	}
	if b.err == nil {
		n, b.err = stream.Read(p)
		b.read += int64(n)
	}
	return n
}

func (b *rawBody) whole() bool { return errors.Is(b.err, io.EOF) && b.read >= b.length }

// finish discards what is left of the body, or else has the connection closed,
// so that none of it is taken for the next request.
func (b *rawBody) finish() {
	if b.length != chunked && b.read >= b.length {
		return
	}
	if b.request.RequestBodyStream() == nil {
		// An XML body was read whole, or the attempt failed.
		if int64(len(b.request.Request.Body())) != b.length {
			b.request.SetConnectionClose()
		}
		return
	}
	scratch := make([]byte, 16<<10)
	for deadline := time.Now().Add(drainTimeout); b.err == nil; {
		b.next(scratch, deadline)
	}
	if !b.whole() {
		b.request.SetConnectionClose()
	}
}
