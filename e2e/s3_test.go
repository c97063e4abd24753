package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/config"
)

func TestS3API(t *testing.T) {
	c := startCluster(t, 4)
	e := c.joinS3()
	trailingChecksums(t, e)
	opaqueKeys(t, e)
	refusedWritesKeepTheOldValue(t, e)
	uploadSurvivesARestart(t, e)
}

// trailingChecksums goes through a TLS proxy, because only then does the SDK send them.
func trailingChecksums(t *testing.T, e *endpoint) {
	target, err := url.Parse(e.url)
	must(t, err)
	var trailers atomic.Int32
	proxy := httptest.NewTLSServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host
		if r.In.Header.Get("X-Amz-Trailer") != "" {
			trailers.Add(1)
		}
	}})
	defer proxy.Close()
	algorithms := []types.ChecksumAlgorithm{"", "CRC32C", "CRC64NVME", "SHA256"}
	for i, algorithm := range algorithms {
		what := content{fmt.Sprint("trailer/", algorithm), int64(i)*mib + 100}
		_, err := e.PutObject(t.Context(), &s3.PutObjectInput{
			Bucket: new(testBucket), Key: &what.seed, Body: what.reader(), ContentLength: &what.size, ChecksumAlgorithm: algorithm,
		}, func(o *s3.Options) { o.BaseEndpoint, o.HTTPClient, o.Region = &proxy.URL, proxy.Client(), "auto" })
		must(t, err)
		must(t, e.holds(what.seed, what))
	}
	if int(trailers.Load()) != len(algorithms) {
		t.Errorf("only %d requests had a trailer", trailers.Load())
	}
}

func opaqueKeys(t *testing.T, e *endpoint) {
	var keys []string
	for _, name := range []string{"a b", "a+b", "a%20b", "50%", "a#b", "caf\u00e9", "cafe\u0301", "a/b", "a//b", "a/b/", "x", "x/y", "x/../y"} {
		key := "keys/" + name
		keys = append(keys, key)
		must(t, e.tryStore(key, content{key, 50}))
	}
	for _, key := range keys {
		must(t, e.holds(key, content{key, 50}))
	}
	if slices.Sort(keys); !slices.Equal(e.list(t, "keys/"), keys) {
		t.Errorf("listed %q, want %q", e.list(t, "keys/"), keys)
	}
}

func refusedWritesKeepTheOldValue(t *testing.T, e *endpoint) {
	old := content{"old", 100}
	must(t, e.tryStore("kept", old))
	for _, size := range []int64{100, mib} {
		for want, spoil := range map[string]func(*s3.PutObjectInput, *s3.Options){
			"BadDigest": func(in *s3.PutObjectInput, _ *s3.Options) { in.ChecksumCRC32 = new("AAAAAA==") },
			"SignatureDoesNotMatch": func(_ *s3.PutObjectInput, o *s3.Options) {
				// A signer remembers the key that it derived for an access key.
				o.Credentials, o.HTTPSignerV4, o.AuthSchemes = credentials.NewStaticCredentialsProvider(e.keys.Access, "wrong", ""), v4.NewSigner(), nil
			},
			// The client itself notices that the body is short, and hangs up.
			"": func(in *s3.PutObjectInput, _ *s3.Options) { in.ContentLength = new(size + 1) },
		} {
			in := &s3.PutObjectInput{Bucket: new(testBucket), Key: new("kept"), Body: bytes.NewReader(content{"new", size}.bytes())}
			_, err := s3.New(e.Options(), func(o *s3.Options) { spoil(in, o) }).PutObject(t.Context(), in)
			if err == nil || s3Code(err) != want {
				t.Errorf("%d bytes: got %v, want %q", size, err, want)
			}
			must(t, e.holds("kept", old))
		}
	}
}

func uploadSurvivesARestart(t *testing.T, e *endpoint) {
	what := content{"multipart", 6 * mib}
	upload, err := e.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: new(testBucket), Key: &what.seed})
	must(t, err)
	var parts []types.CompletedPart
	for data := range slices.Chunk(what.bytes(), 5*mib) {
		number := aws.Int32(int32(len(parts) + 1))
		part, err := e.UploadPart(t.Context(), &s3.UploadPartInput{
			Bucket: upload.Bucket, Key: upload.Key, UploadId: upload.UploadId, PartNumber: number, Body: bytes.NewReader(data),
		})
		must(t, err)
		if parts = append(parts, types.CompletedPart{PartNumber: number, ETag: part.ETag}); len(parts) == 1 {
			e.node.kill()
			e = e.node.startS3()
			e.node.run("gc")
		}
	}
	for range 2 {
		_, err := e.CompleteMultipartUpload(t.Context(), &s3.CompleteMultipartUploadInput{
			Bucket: upload.Bucket, Key: upload.Key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
		must(t, err)
	}
	must(t, e.holds(what.seed, what))
}

// s3Load overwrites keys from several clients, and knows what each key may hold.
type s3Load struct {
	acknowledged atomic.Int64
	mu           sync.Mutex
	// may has the last acknowledged content of a key, and those tried since.
	may map[string][]content
}

// start writes until the first failure of each client, which wait returns.
func (l *s3Load) start(e *endpoint, round int) (wait func() []error) {
	failures := make([]error, 6)
	var clients sync.WaitGroup
	for client := range failures {
		clients.Go(func() {
			rng := rand.New(rand.NewPCG(uint64(round), uint64(client)))
			for i := 0; failures[client] == nil; i++ {
				key := fmt.Sprint(client, "/", rng.IntN(12))
				what := content{fmt.Sprint(key, round, i), []int64{0, 100, 4 * kib, 4 * kib, 100 * kib, 600 * kib}[rng.IntN(6)]}
				failures[client] = e.tryStore(key, what)
				l.note(key, what, failures[client] == nil)
			}
		})
	}
	return func() []error { clients.Wait(); return failures }
}

func (l *s3Load) note(key string, what content, acknowledged bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if acknowledged {
		l.may[key] = []content{what}
		l.acknowledged.Add(1)
	} else if l.may[key] != nil {
		l.may[key] = append(l.may[key], what)
	}
}

func (l *s3Load) awaitWrites(t *testing.T, count int64) {
	t.Helper()
	count += l.acknowledged.Load()
	eventually(t, func() error {
		if done := l.acknowledged.Load(); done < count {
			return fmt.Errorf("only %d of %d writes are acknowledged", done, count)
		}
		return nil
	})
}

func (l *s3Load) verify(t *testing.T, e *endpoint) {
	t.Helper()
	var readers errgroup.Group
	readers.SetLimit(8)
	for key, may := range l.may {
		readers.Go(func() (err error) {
			for _, what := range may {
				if err = e.holds(key, what); err == nil {
					break
				}
			}
			return err
		})
	}
	must(t, readers.Wait())
}

func TestS3RequestsShowInTheMetrics(t *testing.T) {
	t.Parallel()
	e, c := startCluster(t, 4).joinS3(), content{"counted", mib}
	must(t, e.tryStore("a/key", c))
	must(t, e.holds("a/key", c))
	if e.holds("absent", c) == nil {
		t.Fatal("an absent key was read")
	}
	const listings = `avidp2p_s3_requests_total{code="200",operation="list"}`
	before := e.node.metric(listings) // it was started with one
	_, err := e.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: new(testBucket)})
	if must(t, err); e.node.metric(listings) != before+1 {
		t.Error("the listing was not counted")
	}
	for _, series := range []string{
		`requests_total{code="200",operation="put"}`, `requests_total{code="200",operation="get"}`,
		`requests_total{code="404",operation="get"}`, `request_duration_seconds_count{operation="put"}`,
	} {
		if count := e.node.metric("avidp2p_s3_" + series); count != 1 {
			t.Errorf("%s is %v", series, count)
		}
	}
	for _, direction := range []string{"sent", "received"} {
		eventually(t, func() error {
			if bytes := e.node.metric(`avidp2p_s3_bytes_total{direction="` + direction + `"}`); bytes < mib || bytes > 2*mib {
				return fmt.Errorf("%v bytes %s", bytes, direction)
			}
			return nil
		})
	}

	names := func(pattern string, text []byte) (all []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllSubmatch(text, -1) {
			all = append(all, string(match[1]))
		}
		return slices.Compact(slices.Sorted(slices.Values(all)))
	}
	page, err := e.node.request(http.MethodGet, "/metrics", nil)
	must(t, err)
	doc, err := os.ReadFile("../docs/monitoring.md")
	must(t, err)
	if served, documented := names(`# TYPE (avidp2p_s3_\w+)`, page.body), names(`(avidp2p_s3_\w+)`, doc); !slices.Equal(served, documented) {
		t.Errorf("docs/monitoring.md has %q, and the node %q", documented, served)
	}
}

func TestS3GatewayKilledAtAnyMoment(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	e, load := c.joinS3(), &s3Load{may: map[string][]content{}}
	for round := range sized(6, 100) {
		wait := load.start(e, round)
		// Every other kill may also land in a checkpoint, a repack or an unpin.
		var collecting sync.WaitGroup
		if load.awaitWrites(t, int64(5+round*7%30)); round%2 == 1 {
			collecting.Go(func() { _, _ = e.node.request(http.MethodPost, "/v1/gc", nil) }) // the kill may fail it
			load.awaitWrites(t, int64(1+round*3%20))
		}
		e.node.kill()
		if round%3 == 2 {
			c.each((*node).kill)
			c.start()
		}
		collecting.Wait()
		for _, err := range wait() {
			if s3Code(err) != "" {
				t.Error("a write was refused:", err)
			}
		}
		e = e.node.startS3()
		load.verify(t, e)
	}

	// Nothing that the kills left behind outlasts the keys.
	for _, key := range e.list(t, "") {
		_, err := e.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: new(testBucket), Key: &key})
		must(t, err)
	}
	e.node.run("gc")
	c.awaitStripes(2) // a checkpoint with the bucket, and the record that names it
}

func TestS3SecondGatewayTakesOver(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	old, load := c.joinS3(), &s3Load{may: map[string][]content{}}
	young := old.node.twin("second")
	for round := range sized(2, 20) {
		wait := load.start(old, round)
		load.awaitWrites(t, 20)
		e := young.restoreS3(c[1])
		for _, err := range wait() {
			if s3Code(err) != "GatewayReplaced" || !strings.Contains(err.Error(), "has taken over") {
				t.Error("a write to the replaced gateway ended with:", err)
			}
		}
		if err := old.holds("0/0", content{}); s3Code(err) != "GatewayReplaced" {
			t.Error("a read from the replaced gateway ended with:", err)
		}
		old.node.run("gc")
		e.node.run("gc")
		load.verify(t, e)
		// Restarted, the replaced gateway takes the buckets back.
		old.node.stop()
		old, young = e, old.node
	}
}

func TestS3CatalogOutlivesEveryDisk(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	e, load := c.joinS3(), &s3Load{may: map[string][]content{}}
	for round, class := range classes {
		e.node.configure(func(s *config.Settings) { s.S3Class = class })
		e.node.kill()
		e = e.node.startS3()
		wait := load.start(e, round)
		load.awaitWrites(t, 15)
		e.node.kill()
		wait()
	}
	c.each(func(n *node) {
		c.awaitReady()
		n.wipe()
		n.start()
	})
	c.awaitReady()
	e.node.wipe()
	load.verify(t, e.node.startS3())
}

func TestS3DeletesWhenTheQuotaIsUsedUp(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	e := c.joinS3()
	c[0].run("swarm", "writer", "quota", e.node.status().Writer, "8MiB")
	large := content{"large", 5 * mib}
	must(t, e.tryStore("large", large))
	e.node.run("gc") // which waits for the reserve
	// Ever smaller objects leave no room for anything.
	for size, i := int64(mib), 0; size > 0; i++ {
		if err := e.tryStore(fmt.Sprint(i), content{"filler", size}); s3Code(err) == "QuotaExceeded" {
			size /= 4
		} else if must(t, err); i > 1000 {
			t.Fatal("the quota does not hold")
		}
	}
	_, err := e.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: new(testBucket), Key: &large.seed})
	must(t, err)
	eventually(t, func() error { return e.tryStore("again", content{"again", 3 * mib}) })
}

// holdsText reports whether any file in data/ has the text.
func (n *node) holdsText(text string) (found bool) {
	n.t.Helper()
	must(n.t, filepath.WalkDir(n.home.DataDir(), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		window := make([]byte, mib+len(text))
		for offset := int64(0); err == nil && !found; offset += mib {
			var count int
			count, err = file.ReadAt(window, offset)
			found = bytes.Contains(window[:count], []byte(text))
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}))
	return found
}

func TestS3SeatsHoldNoMarker(t *testing.T) {
	long(t)
	const secret, public = "secret-7f3a", "public-7f3a"
	c := startCluster(t, 4)
	e := c.joinS3()
	_, err := e.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new(secret)})
	must(t, err)
	store := func(marker string, repeats int) {
		_, err := e.PutObject(t.Context(), &s3.PutObjectInput{
			Bucket: new(secret), Key: new(fmt.Sprint(secret, repeats)), Body: strings.NewReader(strings.Repeat(marker, repeats)),
			Metadata: map[string]string{secret: secret}, Tagging: new("tag=" + secret),
		})
		must(t, err)
	}
	store(secret, 1_000_000)
	e.node.run("gc") // which moves the names into a checkpoint
	store(secret, 100)

	// That the search finds this one shows that it can find any.
	e.node.stop()
	e.node.configure(func(s *config.Settings) { s.S3Encrypt = false })
	e = e.node.startS3()
	store(public, 100_000)
	c.awaitReady()
	c.each((*node).stop)
	if found := c.where(func(n *node) bool { return n.holdsText(secret) }); len(found) > 0 {
		t.Errorf("%s holds the marker of encrypted objects", found[0].name)
	}
	if found := c.where(func(n *node) bool { return n.holdsText(public) }); len(found) == 0 {
		t.Error("no node holds the marker of the unencrypted object")
	}
}
