package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Test for these with errors.Is. An *Error matches at most one of them.
var (
	// ErrMalformed means that the request itself is wrong.
	ErrMalformed = errors.New("malformed request")
	// ErrNotFound means that the swarm is sure that there is no such thing.
	ErrNotFound = errors.New("not found")
	// ErrUnavailable means that the gateway, or too many seats, did not answer.
	// Trying again later may work.
	ErrUnavailable = errors.New("unavailable")
	// ErrInvalid means that the object's writer stored something that does not decode.
	ErrInvalid = errors.New("invalid data")
	// ErrUnauthorized means that the API token is missing or wrong.
	ErrUnauthorized = errors.New("unauthorized")
	// ErrRefused means that rights, retention, a quota, a limit or a full disk
	// stand in the way. Error.Kind says which.
	ErrRefused = errors.New("refused")
)

var sentinels = map[fault.Kind]error{
	fault.Malformed:    ErrMalformed,
	fault.NotFound:     ErrNotFound,
	fault.Unavailable:  ErrUnavailable,
	fault.Stale:        ErrUnavailable,
	fault.Invalid:      ErrInvalid,
	fault.Unauthorized: ErrUnauthorized,
	fault.Forbidden:    ErrRefused,
	fault.Retained:     ErrRefused,
	fault.TooLarge:     ErrRefused,
	fault.NoSpace:      ErrRefused,
	fault.Quota:        ErrRefused,
}

// Error is a failure of a call. Only the errors of the caller's own context or
// reader have another type.
type Error struct {
	// Problem has a Status of 0 if no gateway answered.
	api.Problem
	// RetryAfter is how long the gateway asks the caller to wait, or 0.
	RetryAfter time.Duration

	cause error
}

func newError(kind fault.Kind, format string, args ...any) *Error {
	cause := kind.Errorf(format, args...)
	return &Error{Problem: api.Problem{Kind: kind.String(), Detail: fault.Printable(cause.Error())}, cause: cause}
}

func (e *Error) Error() string { return e.Detail }

// Unwrap returns the cause, such as a network error.
func (e *Error) Unwrap() error { return e.cause }

// Is matches the Err variable of the error's kind.
func (e *Error) Is(target error) bool { return sentinels[fault.Named(e.Kind)] == target }

// refusal reads an error's status. Only a gateway's own word counts as "not
// found": a 404 from some other server says nothing about the object.
func (c *Client) refusal(response *http.Response) *Error {
	var problem api.Problem
	var e *Error
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxProblemBytes)) // one that is cut short fails to decode
	err := json.Unmarshal(body, &problem)
	switch status := response.StatusCode; {
	case err == nil && problem.Kind != "" && problem.Detail != "":
		e = newError(fault.Named(problem.Kind), "%s", problem.Detail)
		e.Kind = problem.Kind
	case status == http.StatusBadGateway || status == http.StatusServiceUnavailable || status == http.StatusGatewayTimeout:
		e = newError(fault.Unavailable, "a proxy at %s answered %s; see if the daemon behind it is running", c.base, response.Status)
	case status == http.StatusBadRequest && bytes.Contains(body, []byte("HTTP request to an HTTPS server")):
		e = newError(fault.Malformed, "%s serves TLS: begin the address with https://", c.base)
	default:
		e = newError(fault.Other, "%s answered %.80s, and not like an avidp2p gateway; check the address", c.base, response.Status)
	}
	e.Status, e.Title = response.StatusCode, http.StatusText(response.StatusCode)
	if seconds, err := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16); err == nil {
		e.RetryAfter = time.Duration(seconds) * time.Second
	}
	return e
}

// lost describes a connection that could not be made, or that broke. The result
// wraps neither io.EOF nor io.ErrUnexpectedEOF, which callers may take for an end.
func (c *Client) lost(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return newError(fault.Other, "cannot use TLS with %s (%w): use a name that its certificate has, and trust a private one with $AVIDP2P_CA or, in Go, NewWithHTTP", c.base, err)
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return newError(fault.Other, "cannot use TLS with %s (%w): a daemon itself serves http:// unless it has tls_cert and tls_key", c.base, err)
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return newError(fault.Unavailable, "no daemon answers at %s (%w): start one with `avidp2p daemon`, or check the address", c.base, op.Err)
	}
	return newError(fault.Unavailable, "the transfer with %s was cut short (%s): see the daemon's log and `avidp2p status`, then try again", c.base, err.Error())
}
