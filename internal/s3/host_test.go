package s3

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// anyName returns a client that reaches the gateway whatever host a URL names.
func (g *gateway) anyName() *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, strings.TrimPrefix(g.url, "http://"))
	}}}
}

// callAs sends a signed request with a Host header, and returns the status and the body.
func (g *gateway) callAs(host, method, path, body string, headers ...string) (int, string) {
	g.t.Helper()
	request := must(http.NewRequest(method, g.url+path, strings.NewReader(body)))
	request.Host = host
	hash := fmt.Sprintf("%x", sha256.Sum256([]byte(body)))
	request.Header.Set("X-Amz-Content-Sha256", hash)
	keys := aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}
	check(g.t, v4.NewSigner().SignHTTP(ctx, keys, request, hash, "s3", "us-east-1", time.Now()))
	for ; len(headers) > 0; headers = headers[2:] {
		request.Header.Set(headers[0], headers[1])
	}
	response, err := http.DefaultClient.Do(request)
	check(g.t, err)
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

// withPhotos returns a gateway with photos/cat.jpg, and two empty buckets.
func withPhotos(t *testing.T) *gateway {
	g := start(t)
	for _, name := range []string{"photos", "papers"} {
		must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: &name}))
	}
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: new("photos"), Key: new("cat.jpg"), Body: strings.NewReader("cat")}))
	return g
}

func (g *gateway) holds(path, want string) {
	g.t.Helper()
	if status, got := g.callAs("127.0.0.1", http.MethodGet, path, ""); status != http.StatusOK || got != want {
		g.t.Errorf("%s gives %d %q, not %q", path, status, got, want)
	}
}

func TestBucketInTheHostName(t *testing.T) {
	g := withPhotos(t)
	for host, bucket := range map[string]string{
		"papers.localhost": "papers", "papers.localhost:7480": "papers", "PAPERS.LocalHost": "papers", "papers.localhost.:7480": "papers",
		"papers.store.test": "papers", "papers.eu.store.test": "papers", "my.bucket-1.localhost": "my.bucket-1",
	} {
		status, _ := g.callAs(host, http.MethodPut, "/photos/cat.jpg", host)
		same(t, status, http.StatusOK)
		g.holds("/"+bucket+"/photos/cat.jpg", host)
		if _, listing := g.callAs(host, http.MethodGet, "/", ""); !strings.Contains(listing, "<Key>photos/cat.jpg</Key>") {
			t.Errorf("%s lists %s", host, listing)
		}
		status, _ = g.callAs(host, http.MethodDelete, "/photos/cat.jpg", "")
		same(t, status, http.StatusNoContent)
		g.holds("/photos/cat.jpg", "cat")
	}
	for host, want := range map[string]string{"absent.localhost": "NoSuchBucket", "a_b.localhost": "InvalidBucketName", "ab.localhost": "InvalidBucketName"} {
		if _, answer := g.callAs(host, http.MethodPut, "/photos/cat.jpg", "dog"); !strings.Contains(answer, want) {
			t.Errorf("%s answers %s", host, answer)
		}
	}
	g.holds("/photos/cat.jpg", "cat")
}

func TestSDKWithTheBucketInTheHostName(t *testing.T) {
	g := withPhotos(t)
	c := sdk.New(g.Options(), func(o *sdk.Options) {
		o.BaseEndpoint, o.UsePathStyle, o.HTTPClient = new("http://localhost:7480"), false, g.anyName()
	})
	fresh := new("fresh")
	must(c.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: fresh}))
	must(c.HeadBucket(ctx, &sdk.HeadBucketInput{Bucket: fresh}))

	var all types.Delete
	for _, key := range []string{"photos/cat.jpg", "fresh/x", "fresh", "/rooted", "a//b/", "../up", "50% é+?#", "http://x/y"} {
		all.Objects = append(all.Objects, types.ObjectIdentifier{Key: &key})
		must(c.PutObject(ctx, &sdk.PutObjectInput{Bucket: fresh, Key: &key, Body: strings.NewReader(key)}))
		byPath := must(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: fresh, Key: &key}))
		same(t, string(must(io.ReadAll(byPath.Body))), key)
		link := must(sdk.NewPresignClient(c).PresignGetObject(ctx, &sdk.GetObjectInput{Bucket: fresh, Key: &key}))
		response, err := g.anyName().Get(link.URL)
		check(t, err)
		same(t, string(must(io.ReadAll(response.Body))), key)
		response.Body.Close()
	}

	// A copy's source names its own bucket.
	source, key := new("photos/cat.jpg"), new("copy")
	must(c.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: fresh, Key: new("fresh"), CopySource: source}))
	g.holds("/fresh/fresh", "cat")
	upload := must(c.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: fresh, Key: key})).UploadId
	part := must(c.UploadPartCopy(ctx, &sdk.UploadPartCopyInput{Bucket: fresh, Key: key, UploadId: upload, PartNumber: new(int32(1)), CopySource: source}))
	done := must(c.CompleteMultipartUpload(ctx, &sdk.CompleteMultipartUploadInput{
		Bucket: fresh, Key: key, UploadId: upload,
		MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.CopyPartResult.ETag}}},
	}))
	same(t, *done.Location, "http://fresh.localhost:7480/copy")
	g.holds("/fresh/copy", "cat")

	all.Objects = append(all.Objects, types.ObjectIdentifier{Key: key})
	same(t, len(must(c.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: fresh})).Contents), len(all.Objects))
	must(c.DeleteObjects(ctx, &sdk.DeleteObjectsInput{Bucket: fresh, Delete: &all}))
	must(c.DeleteBucket(ctx, &sdk.DeleteBucketInput{Bucket: fresh}))
	g.holds("/photos/cat.jpg", "cat")
}

func TestForeignHostNameReachesNoWrongBucket(t *testing.T) {
	g := withPhotos(t)
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new("www.example.net")}))
	status, _ := g.callAs("proxy.example.org", http.MethodHead, "/photos", "")
	same(t, status, http.StatusOK)
	status, _ = g.callAs("created.example.org", http.MethodPut, "/", "")
	same(t, status, http.StatusBadRequest)
	status, _ = g.callAs("listed.example.org", http.MethodGet, "/?list-type=2", "")
	same(t, status, http.StatusBadRequest)

	for _, host := range []string{
		"papers.example.org", "Papers.Example.Org.:443", "my.bucket-1.example.org", "www.example.net", "papers.localhost.example.org",
		// These buckets do not exist.
		"absent.attic", "absent.127.0.0.1:7480", "absent.proxy.example.org", "absent.s3.example.org", "absent.s3-eu.example.org",
		"created.example.org", "listed.example.org",
	} {
		for _, call := range []string{"PUT /photos/cat.jpg", "DELETE /photos/cat.jpg", "GET /photos/cat.jpg", "POST /photos/cat.jpg?uploads", "PUT /empty.txt", "GET /", "GET /?prefix=a"} {
			method, path, _ := strings.Cut(call, " ")
			if status, answer := g.callAs(host, method, path, ""); status != http.StatusBadRequest || !strings.Contains(answer, "s3_domains") {
				t.Errorf("%s at %s: %d %s", call, host, status, answer)
			}
		}
	}
	g.holds("/photos/cat.jpg", "cat")
}

func TestOneSignOfABucketInTheNameIsRemembered(t *testing.T) {
	g := withPhotos(t)
	for i, call := range []string{
		"PUT /dog.jpg", "GET /papers/x", "GET /", "HEAD /", "GET /?uploads", "PUT /Dog_1.JPG", "GET /a/b", "DELETE /photos?x-id=DeleteObject",
	} {
		host := fmt.Sprintf("photos.site%d.example.org", i)
		method, path, _ := strings.Cut(call, " ")
		g.callAs(host, method, path, "", "Authorization", "")
		status, _ := g.callAs(host, http.MethodGet, "/photos/cat.jpg", "")
		same(t, status, http.StatusOK)
		g.callAs(host, method, path, map[string]string{"PUT": "dog"}[method])
		if status, answer := g.callAs(host, http.MethodPut, "/photos/cat.jpg", "dog"); status != http.StatusBadRequest || !strings.Contains(answer, "s3_domains") {
			t.Errorf("after %s: %d %s", call, status, answer)
		}
	}
	g.holds("/photos/cat.jpg", "cat")

	// A mistake at a name that starts with no bucket is only a mistake.
	if _, answer := g.callAs("proxy.example.org", http.MethodPut, "/Dog_1.JPG", ""); !strings.Contains(answer, "InvalidBucketName") {
		t.Errorf("a bad bucket name gets %s", answer)
	}
	status, _ := g.callAs("proxy.example.org", http.MethodGet, "/photos/cat.jpg", "")
	same(t, status, http.StatusOK)
}

func TestPartOfAnEndpointsNameIsNoBucket(t *testing.T) {
	g := withPhotos(t)
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new("papers.s3")}))
	if status, answer := g.callAs("papers.s3.localhost", http.MethodPut, "/thesis", "x"); status != http.StatusBadRequest || !strings.Contains(answer, "s3_domains") {
		t.Errorf("%d %s", status, answer)
	}
	n := newHostNames([]string{"store.test", "eu.store.test", "s3.listed.test", "listed.test"}, []string{"attic.store.test"})
	for name, want := range map[string]string{
		"papers.attic.store.test": "", "s3.eu.store.test": "", "papers.s3.listed.test": "papers", "papers.as3.store.test": "papers.as3",
	} {
		same(t, n.parse(name).bucket, want)
	}
}

func TestPathStyleUnderAnyOtherName(t *testing.T) {
	g := withPhotos(t)
	for _, host := range []string{
		"localhost:7480", "LOCALHOST.", "store.test", "eu.store.test", "attic", "192.0.2.1", "[::1]:7480", "[2001:db8::1]",
		"s3.example.org", "s3.localhost", "storage.example.org:8443", "papers", "photos.example.org",
	} {
		// A stranger can neither learn which buckets exist nor have a name refused.
		status, _ := g.callAs(host, http.MethodPut, "/", "", "Authorization", "")
		if status != http.StatusForbidden && status != http.StatusNotImplemented {
			t.Errorf("an unsigned request at %s got %d", host, status)
		}
		status, _ = g.callAs(host, http.MethodPut, "/photos/cat.jpg", host, "X-Forwarded-Host", "papers.localhost")
		same(t, status, http.StatusOK)
		g.holds("/photos/cat.jpg", host)
		if _, listing := g.callAs(host, http.MethodGet, "/?x-id=ListBuckets", ""); !strings.Contains(listing, "<Name>papers</Name>") {
			t.Errorf("%s lists %s", host, listing)
		}
	}
}

func TestRememberedHostNamesAreLimited(t *testing.T) {
	n := newHostNames(nil, nil)
	for i := range maxHostNames + 1 {
		n.remember(&n.withBucket, fmt.Sprint("name", i))
	}
	same(t, n.holdsBucket("name0"), false)
	same(t, n.holdsBucket("name1"), true)
}
