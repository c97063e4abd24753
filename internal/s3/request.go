package s3

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"runtime/debug"
	"strings"
	"unicode/utf8"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// noUsers says that there is no account but the one that the keys name.
type noUsers struct{ auth.IAMServiceSingle }

func (noUsers) GetUserAccount(string) (auth.Account, error) {
	return auth.Account{}, auth.ErrNoSuchUser
}

func (s *Server) handle(c fiber.Ctx) error {
	defer s.metrics.begin(c)()
	body := newRawBody(c.RequestCtx())
	stop := s.backend.heartbeats.untilResponse(c.RequestCtx(), body)
	response, err := s.serve(c, body)
	stop()
	body.finish()
	return s.respond(c, response, err)
}

// unparsed answers a request that failed before it had a handler. The server
// reads the start of a body by itself, and passes on only the text of an error.
func (s *Server) unparsed(c fiber.Ctx, err error) error {
	c.Response().SetConnectionClose()
	switch {
	case errors.Is(err, fiber.ErrRequestHeaderFieldsTooLarge):
		err = s3err.GetRequestHeaderSectionTooLargeErr(maxHeaderBytes)
	case errors.Is(err, fiber.ErrRequestTimeout):
		err = errStalled
	case strings.Contains(err.Error(), io.ErrUnexpectedEOF.Error()):
		err = errIncompleteBody
	default:
		err = s3err.GetAPIError(s3err.ErrCannotParseHTTPRequest)
	}
	return s.respond(c, nil, err)
}

func (s *Server) respond(c fiber.Ctx, response *controllers.Response, err error) error {
	if err == nil && response.Data != nil {
		// Left to versitygw, a page of long keys would be refused for its size.
		var encoded []byte
		encoded, err = xml.Marshal(response.Data)
		response.Data = append([]byte(xml.Header), encoded...)
		c.Response().Header.SetContentType(fiber.MIMEApplicationXML)
	}
	if err != nil {
		refusal := s3Error(err)
		switch refusal.StatusCode() {
		case http.StatusServiceUnavailable:
			c.Set(fiber.HeaderRetryAfter, "1")
		case http.StatusInternalServerError:
			s.backend.log.Error("an S3 request failed", "method", c.Method(), "error", fault.Printable(err.Error()))
		}
		response, err = &controllers.Response{}, refusal
	}
	outcome := func(fiber.Ctx) (*controllers.Response, error) { return response, err }
	return controllers.ProcessController(c, outcome, "", &controllers.Services{})
}

func (s *Server) serve(c fiber.Ctx, body *rawBody) (_ *controllers.Response, err error) {
	select {
	case s.requests <- struct{}{}:
		defer func() { <-s.requests }()
	default:
		return nil, s3err.GetAPIError(s3err.ErrSlowDown)
	}
	defer func() {
		if p := recover(); p != nil {
			s.backend.log.Error("an S3 request caused a panic", "stack", string(debug.Stack()))
			err = fmt.Errorf("panic: %v", p)
		}
	}()

	utils.ContextKeyBodyReader.Set(c, body)
	host := hostOf(c)
	on, err := parsePath(c, host)
	if err != nil {
		return nil, s.refuseUnrouted(c, host, err)
	}
	if c.Query("AWSAccessKeyId") != "" {
		return nil, s3err.GetAPIError(s3err.ErrUnsupportedAuthorizationMechanism)
	}
	route, err := findRoute(s.routes, c, on)
	if err != nil {
		return nil, s.refuseUnrouted(c, host, err)
	}
	if length := c.Request().Header.ContentLength(); !route.streams && length == chunked {
		return nil, s3err.GetAPIError(s3err.ErrMissingContentLength)
	} else if !route.streams && length > maxXMLBytes {
		return nil, s3err.GetMaxMessageLengthExceeded(maxXMLBytes)
	}
	if err := s.authenticate(c, route.streams); err != nil {
		return nil, err
	}
	if host.foreign {
		if err := s.checkForeignHost(c, host.name, on); err != nil {
			return nil, err
		}
	}
	if err := s.backend.checkHeaders(c); err != nil {
		return nil, err
	}
	if !route.streams {
		if len(c.BodyRaw()) < c.Request().Header.ContentLength() {
			return nil, errIncompleteBody
		}
		if err := verifyXML(c); err != nil {
			return nil, err
		}
	}
	return route.controller(c)
}

// parsePath unescapes the path, where versitygw looks for the key, and cleans
// nothing: dots and slashes are a key's own.
func parsePath(c fiber.Ctx, h host) (target, error) {
	if h.bucket != "" && !utils.IsValidBucketName(h.bucket) {
		return 0, apiError(http.StatusBadRequest, "InvalidBucketName",
			"the host name %.253s does not start with a valid bucket name: if it is a proxy's, add it to s3_domains", h.name)
	}
	path, err := url.PathUnescape(string(c.Request().URI().PathOriginal()))
	if err != nil {
		return 0, s3err.GetAPIError(s3err.ErrInvalidURI)
	}
	if path == "/" {
		if h.foreign && needsBucket(c) {
			return onBucket, nil // for checkForeignHost to refuse, once the signature is checked
		}
		return onService, nil
	}
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if bucket != c.Params("bucket") || !utils.IsValidBucketName(bucket) {
		return 0, s3err.GetBucketErr(s3err.ErrInvalidBucketName, bucket)
	}
	c.Path(path)
	if h.bucket != "" {
		// The signature is checked against the URI, and covers the path as it was sent.
		c.Request().URI().SetPath(strings.TrimPrefix(path, "/"+bucket))
	}
	if key == "" {
		return onBucket, nil
	}
	return onObject, checkKey(key)
}

func checkKey(key string) error {
	if len(key) > maxKeyBytes {
		return s3err.GetKeyTooLongErr(int64(len(key)), maxKeyBytes)
	}
	if !utf8.ValidString(key) || strings.Contains(key, "\x00") {
		return invalidArgument("a key is UTF-8 text without the character U+0000")
	}
	return nil
}

// authenticate checks the signature for whichever region it names.
func (s *Server) authenticate(c fiber.Ctx, streams bool) error {
	scope, presigned := c.Get(fiber.HeaderAuthorization), utils.IsPresignedURLAuth(c)
	if presigned {
		scope = c.Query("X-Amz-Credential")
	} else if scope == "" {
		return apiError(http.StatusForbidden, "AccessDenied", "the request is not signed: use an S3 client, with the keys from `avidp2p s3 credentials`")
	}
	region := "us-east-1"
	if fields := strings.Split(scope, "/"); len(fields) == 5 { // key, date, region, service, the rest
		region = fields[2]
	}
	utils.ContextKeyRegion.Set(c, region)
	utils.ContextKeyParsedAcl.Set(c, auth.ACL{Owner: s.root.Access})
	if !presigned {
		return middlewares.VerifyV4Signature(s.root, noUsers{}, region, streams, true, false)(c)
	}
	if err := middlewares.VerifyPresignedV4Signature(s.root, noUsers{}, region, streams)(c); err != nil {
		return err
	}
	// Some SDKs move headers into the query of a URL that they presign. A checksum
	// there is left out: they compute it before they know the body.
	for name, value := range c.Request().URI().QueryArgs().All() {
		if name := strings.ToLower(string(name)); strings.HasPrefix(name, "x-amz-") &&
			!strings.Contains(name, "checksum") && isToken(name) && c.Get(name) == "" {
			c.Request().Header.SetBytesV(name, value)
		}
	}
	return nil
}

func isToken(name string) bool {
	return !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' })
}
