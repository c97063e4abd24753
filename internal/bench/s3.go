package bench

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
)

const (
	// Hashing the body would cost the load as much as it costs the server.
	unsignedPayload = "UNSIGNED-PAYLOAD"
	// Every reply but an object is a few lines of XML.
	maxReplyBytes = 64 << 10
)

// S3Options says how to reach an S3 endpoint.
type S3Options struct {
	// ReadURL defaults to URL.
	URL, ReadURL         string
	AccessKey, SecretKey string
	Region               string
	// Bucket must exist. If it is "", the run makes and removes one of its own.
	Bucket string
}

type endpoint struct {
	url  *url.URL
	http *http.Client
}

type s3 struct {
	S3Options
	writer, reader endpoint
	signer         *v4.Signer
	ownBucket      bool
}

// S3 is a target that puts each object with one request, in path style.
func S3(o S3Options, httpFor func(host string) *http.Client) (_ Target, err error) {
	s := &s3{S3Options: o, signer: v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })}
	if s.writer, err = newEndpoint(o.URL, httpFor); err != nil {
		return nil, err
	}
	if s.reader = s.writer; o.ReadURL != "" {
		s.reader, err = newEndpoint(o.ReadURL, httpFor)
	}
	return s, err
}

func newEndpoint(address string, httpFor func(string) *http.Client) (endpoint, error) {
	parsed, err := transport.ParseURL(address)
	if err != nil {
		return endpoint{}, err
	}
	return endpoint{parsed, httpFor(parsed.Hostname())}, nil
}

func (s *s3) prepare(ctx context.Context, run string) error {
	if s.ownBucket = s.Bucket == ""; !s.ownBucket {
		return s.call(ctx, http.MethodHead, "", nil, 0)
	}
	s.Bucket = run
	return s.call(ctx, http.MethodPut, "", nil, 0)
}

func (s *s3) write(ctx context.Context, name string, body io.Reader, size int64) (handle, error) {
	return handle{name, name}, s.call(ctx, http.MethodPut, name, body, size)
}

func (s *s3) read(ctx context.Context, h handle) (io.ReadCloser, error) {
	return s.send(ctx, s.reader, http.MethodGet, h.toRead, nil, 0)
}

func (s *s3) remove(ctx context.Context, h handle) error {
	return s.call(ctx, http.MethodDelete, h.toRemove, nil, 0)
}

func (s *s3) finish(ctx context.Context, failed []string) error {
	if s.ownBucket {
		failed = append(failed, "") // the bucket itself
	}
	for _, key := range failed {
		if err := s.call(ctx, http.MethodDelete, key, nil, 0); err != nil {
			return err
		}
	}
	return nil
}

// call sends a request whose reply matters only for its status.
func (s *s3) call(ctx context.Context, method, key string, body io.Reader, size int64) error {
	reply, err := s.send(ctx, s.writer, method, key, body, size)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, io.LimitReader(reply, maxReplyBytes))
	return errors.Join(err, reply.Close())
}

func (s *s3) send(ctx context.Context, to endpoint, method, key string, body io.Reader, size int64) (io.ReadCloser, error) {
	if size == 0 {
		body = nil // or net/http would take the length for unknown
	}
	request, err := http.NewRequestWithContext(ctx, method, to.url.JoinPath(s.Bucket, key).String(), body)
	if err != nil {
		return nil, err
	}
	request.ContentLength = size
	request.Header.Set("X-Amz-Content-Sha256", unsignedPayload)
	keys := aws.Credentials{AccessKeyID: s.AccessKey, SecretAccessKey: s.SecretKey}
	if err := s.signer.SignHTTP(ctx, keys, request, unsignedPayload, "s3", s.Region, time.Now()); err != nil {
		return nil, err
	}
	response, err := to.http.Do(request)
	if err != nil {
		return nil, fault.Unavailable.Errorf("the S3 endpoint %s does not answer (%w); check the address", to.url, errors.Unwrap(err))
	}
	if response.StatusCode/100 == 2 {
		return response.Body, nil
	}
	defer response.Body.Close()
	return nil, s.refusal(to, response)
}

func (s *s3) refusal(from endpoint, response *http.Response) error {
	var reply struct{ Code, Message string }
	_ = xml.NewDecoder(io.LimitReader(response.Body, maxReplyBytes)).Decode(&reply) // the status alone will do
	said := from.url.String() + " answered " + strings.TrimSuffix(cmp.Or(reply.Code, response.Status)+": "+reply.Message, ": ")
	switch status := response.StatusCode; {
	case status == http.StatusServiceUnavailable:
		return busyError{fault.Unavailable.Errorf("%s", said)}
	case reply.Code == "" && response.Request.Method != http.MethodHead:
		return fault.Other.Errorf("%s, and not like an S3 endpoint; check the address", said)
	case status == http.StatusForbidden:
		return fault.Forbidden.Errorf("%s (check $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY)", said)
	case status == http.StatusNotFound:
		return fault.NotFound.Errorf("%s (in the bucket %s)", said, s.Bucket)
	}
	return fault.Other.Errorf("%s", said)
}
