package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
)

const testBucket = "archive"

var (
	withS3 = []string{"--s3-listen", "127.0.0.1:0"}
	s3URL  = regexp.MustCompile(`s3=(http://\S+)`)
)

// endpoint is one run of a daemon that serves S3, and a client that never retries.
type endpoint struct {
	*s3.Client
	node *node
	url  string
	keys struct {
		Access string `json:"access_key"`
		Secret string `json:"secret_key"`
	}
}

// joinS3 adds a gateway that holds no seat, and makes testBucket.
func (c cluster) joinS3() *endpoint {
	e := c[0].join("gateway", "writer", withS3...).awaitS3(0)
	e.node.t.Helper()
	_, err := e.CreateBucket(e.node.t.Context(), &s3.CreateBucketInput{Bucket: new(testBucket)})
	must(e.node.t, err)
	return e
}

// startS3 is start for a daemon that serves S3.
func (n *node) startS3(args ...string) *endpoint {
	n.t.Helper()
	logged := len(n.log())
	n.start(slices.Concat(withS3, args)...)
	return n.awaitS3(logged)
}

// awaitS3 waits for the daemon whose log starts at that offset to have loaded its buckets.
func (n *node) awaitS3(logged int) *endpoint {
	n.t.Helper()
	e := &endpoint{node: n}
	eventually(n.t, func() error {
		found := s3URL.FindStringSubmatch(n.log()[logged:])
		if found == nil {
			return errors.New("the log names no S3 address")
		}
		e.url = found[1]
		return nil
	})
	must(n.t, json.Unmarshal([]byte(n.run("s3", "credentials", "--json")), &e.keys))
	transport := &http.Transport{MaxIdleConnsPerHost: 64, DialContext: n.dial}
	n.t.Cleanup(transport.CloseIdleConnections)
	e.Client = s3.New(s3.Options{
		BaseEndpoint: &e.url, UsePathStyle: true, Region: "us-east-1", Retryer: aws.NopRetryer{},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,

		Credentials: credentials.NewStaticCredentialsProvider(e.keys.Access, e.keys.Secret, ""),
		HTTPClient:  &http.Client{Transport: transport},
	})
	eventually(n.t, func() error {
		_, err := e.ListBuckets(n.t.Context(), nil)
		return err
	})
	return e
}

// twin returns a node whose home has a copy of this one's keys/ and nothing else.
func (n *node) twin(name string) *node {
	n.t.Helper()
	twin := newNode(n.t, filepath.Join(n.t.TempDir(), name))
	must(n.t, os.CopyFS(filepath.Join(twin.home.Dir(), "keys"), os.DirFS(filepath.Join(n.home.Dir(), "keys"))))
	return twin
}

// restoreS3 starts a home that has only keys/, with one address of the swarm.
func (n *node) restoreS3(peer *node) *endpoint {
	n.t.Helper()
	return n.startS3(slices.Concat(onLoopback, []string{"--peer", peer.status().Addresses[0]})...)
}

func (e *endpoint) tryStore(key string, c content) error {
	_, err := e.PutObject(e.node.t.Context(), &s3.PutObjectInput{Bucket: new(testBucket), Key: &key, Body: bytes.NewReader(c.bytes())})
	return err
}

// holds returns nil if a key has exactly that content.
func (e *endpoint) holds(key string, c content) error {
	out, err := e.GetObject(e.node.t.Context(), &s3.GetObjectInput{Bucket: new(testBucket), Key: &key})
	if err != nil {
		return fmt.Errorf("%q: %w", key, err)
	}
	defer out.Body.Close()
	return c.matches(out.Body)
}

func (e *endpoint) list(t testing.TB, prefix string) (keys []string) {
	t.Helper()
	in := &s3.ListObjectsV2Input{Bucket: new(testBucket), Prefix: &prefix, MaxKeys: aws.Int32(7)}
	for pages := s3.NewListObjectsV2Paginator(e, in); pages.HasMorePages(); {
		page, err := pages.NextPage(t.Context())
		must(t, err)
		for _, listed := range page.Contents {
			keys = append(keys, *listed.Key)
		}
	}
	return keys
}

// s3Code returns the code of an S3 error, and "" for anything else.
func s3Code(err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return ""
}
