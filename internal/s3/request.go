package s3

import (
	"cmp"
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
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/signature"
)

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
	c.Set(fiber.HeaderXContentTypeOptions, "nosniff")
	if err == nil && response.Data != nil && !isEncoded(response) {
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

func isEncoded(response *controllers.Response) bool {
	_, encoded := response.Data.([]byte)
	return encoded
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

	on, err := parsePath(c, hostOf(c))
	if err != nil {
		return nil, s.refuseUnrouted(c, body, err)
	}
	if c.Method() == http.MethodOptions {
		// A browser asks whether it may make a call. It signs nothing, whatever the URL has.
		utils.ContextKeyParsedAcl.Set(c, auth.ACL{})
		return s.preflight(c)
	}
	if on != onService {
		if err := s.cors(c); err != nil {
			return nil, err
		}
	}
	route, err := findRoute(s.routes, c, on)
	if err != nil {
		return nil, s.refuseUnrouted(c, body, err)
	}
	if route.form {
		return s.serveForm(c, route, body)
	}
	if length := c.Request().Header.ContentLength(); !route.streams && length == chunked {
		return nil, s3err.GetAPIError(s3err.ErrMissingContentLength)
	} else if !route.streams && length > maxXMLBytes {
		return nil, s3err.GetMaxMessageLengthExceeded(maxXMLBytes)
	}
	signer, err := s.authenticate(c, body, route.streams)
	if err != nil {
		return nil, err
	}
	if err := s.permit(c, route, signer); err != nil {
		return nil, err
	}
	if err := s.backend.checkHeaders(c); err != nil {
		return nil, err
	}
	if !route.streams && signer.ID != "" {
		if len(c.BodyRaw()) < c.Request().Header.ContentLength() {
			return nil, errIncompleteBody
		}
		if err := verifyXML(c); err != nil {
			return nil, err
		}
	}
	return route.controller(c)
}

func (s *Server) serveForm(c fiber.Ctx, route route, body *rawBody) (*controllers.Response, error) {
	posted, err := readForm(c, body)
	if err != nil {
		return nil, err
	}
	signer, err := s.keys.VerifyForm(posted.Fields)
	if err != nil {
		return nil, err
	}
	if err := s.permit(c, route, signer); err != nil {
		return nil, err
	}
	if err := formIntoPut(c, posted); err != nil {
		return nil, err
	}
	if err := s.backend.checkHeaders(c); err != nil {
		return nil, err
	}
	response, err := route.controller(c)
	if err != nil {
		return nil, err
	}
	return answerForm(c, posted, response), nil
}

// authenticate checks the signature, if there is one. If the body streams, the
// controller gets it as a reader that checks the rest.
func (s *Server) authenticate(c fiber.Ctx, body *rawBody, streams bool) (signature.Signer, error) {
	request := signature.Request{Ctx: c, Resource: hostOf(c).resource}
	if streams {
		request.Data = body
	}
	signer, data, err := s.keys.Verify(request)
	utils.ContextKeyBodyReader.Set(c, data)
	return signer, err
}

// permit refuses a call that the signer may not make, or whose bucket is in doubt.
func (s *Server) permit(c fiber.Ctx, r route, signer signature.Signer) error {
	who, err := s.backend.gate.admit(c, signer)
	if err != nil {
		return err
	}
	refusal := s.backend.gate.authorize(c, r, who)
	if host := hostOf(c); host.foreign && (refusal == nil || !who.anonymous()) {
		return cmp.Or(s.checkForeignHost(c, host.name, r.target, teaches(signer, who)), refusal)
	}
	return refusal
}

// keyOf returns the key of a request whose path has been parsed, or "".
func keyOf(c fiber.Ctx) string {
	_, key, _ := strings.Cut(strings.TrimPrefix(c.Path(), "/"), "/")
	return key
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
