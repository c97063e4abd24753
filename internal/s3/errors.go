package s3

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

var (
	errNoSuchKey      = s3err.GetAPIError(s3err.ErrNoSuchKey)
	errIncompleteBody = s3err.GetAPIError(s3err.ErrIncompleteBody)
	errMalformedXML   = s3err.GetAPIError(s3err.ErrMalformedXML)
	errStalled        = apiError(http.StatusBadRequest, "RequestTimeout", "the request stalled for %v", stallTimeout)
)

// s3Error is the one place where a failure becomes an S3 error.
func s3Error(err error) s3err.S3Error {
	if known, ok := errors.AsType[s3err.S3Error](err); ok {
		return known
	}
	// NotFound falls to the default: data that the swarm has lost must never pass
	// for a key that does not exist.
	status, code := http.StatusInternalServerError, "InternalError"
	switch kind := fault.KindOf(err); {
	case errors.Is(err, catalog.ErrReplaced):
		status, code = http.StatusConflict, "GatewayReplaced"
	case kind == fault.Unavailable, kind == fault.Stale, errors.Is(err, context.Canceled):
		status, code = http.StatusServiceUnavailable, "ServiceUnavailable"
	case kind == fault.Malformed:
		status, code = http.StatusBadRequest, "InvalidRequest"
	case kind == fault.TooLarge:
		status, code = http.StatusBadRequest, "EntityTooLarge"
	case kind == fault.Forbidden, kind == fault.Unauthorized, kind == fault.Retained:
		status, code = http.StatusForbidden, "AccessDenied"
	case kind == fault.Quota:
		status, code = http.StatusForbidden, "QuotaExceeded"
	case kind == fault.NoSpace:
		status, code = http.StatusInsufficientStorage, "InsufficientStorage"
	case kind == fault.Conflict:
		status, code = http.StatusConflict, "OperationAborted"
	}
	return apiError(status, code, "%s", err)
}

func apiError(status int, code, format string, args ...any) s3err.APIError {
	return s3err.APIError{HTTPStatusCode: status, Code: code, Description: fault.Printable(fmt.Sprintf(format, args...))}
}

func notImplemented(what string) error {
	return apiError(http.StatusNotImplemented, "NotImplemented", "avidp2p does not support %.100s", what)
}

func denied(format string, args ...any) error {
	return apiError(http.StatusForbidden, "AccessDenied", format, args...)
}

func invalidArgument(format string, args ...any) error {
	return apiError(http.StatusBadRequest, "InvalidArgument", format, args...)
}

func invalidRequest(format string, args ...any) error {
	return apiError(http.StatusBadRequest, "InvalidRequest", format, args...)
}
