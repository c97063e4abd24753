package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

const (
	frozenFolder = "testdata/frozen"
	manifestName = "manifest.json"
	lockedBucket = "locked"
)

// manifest lies in a sample beside the homes. It says what the first node wrote,
// with digests that were taken from the bytes before they were stored.
type manifest struct {
	Swarm string
	Nodes []string
	// Stripes counts the shares on each node. Where they differ, Shares has them by name.
	Stripes int64
	Shares  map[string]int64
	Pins    []api.Pin
	// Files are by CID and path, Keys by their name in Bucket.
	Files  map[string]string
	Bucket string
	Keys   map[string]string
	// The rest is there from format level 2 on. Token may read, and Link is the path of a shared file.
	Token, Link string
	Locked      *lockedVersion
}

// lockedVersion lies in lockedBucket, under a delete marker.
type lockedVersion struct {
	Key, ID, Digest string
	Reader          api.S3Key
}

func (m manifest) sharesOn(n *node) int64 { return m.Stripes + m.Shares[n.name] }

func digestOf(t *testing.T, r io.Reader) string {
	t.Helper()
	hash := sha256.New()
	_, err := io.Copy(hash, r)
	must(t, err)
	return fmt.Sprintf("%x", hash.Sum(nil))
}

// TestFrozenSamples opens the homes that earlier releases wrote. If it fails, a
// change has stranded stored data: mend the change, never the sample.
func TestFrozenSamples(t *testing.T) {
	long(t)
	t.Parallel()
	samples, err := filepath.Glob(filepath.Join(frozenFolder, "*.tar.gz"))
	if err != nil || len(samples) == 0 {
		t.Fatalf("no sample in %s (%v)", frozenFolder, err)
	}
	for _, sample := range samples {
		t.Run(strings.TrimSuffix(filepath.Base(sample), ".tar.gz"), func(t *testing.T) { checkSample(t, sample) })
	}
}

func checkSample(t *testing.T, sample string) {
	c, m := openSample(t, sample)
	c.each(func(n *node) {
		// A rebuild would hide that the node could not read its own data.
		scrub, err := n.api.Scrub(t.Context())
		if status := n.status(); err != nil || scrub.Checked != m.sharesOn(n) || scrub.Damaged > 0 || status.Rebuilt > 0 {
			t.Errorf("%s had %d shares, but scrubs as %+v (%v) and rebuilt %d", n.name, m.sharesOn(n), scrub, err, status.Rebuilt)
		}
	})
	m.checkPins(t, c[0])

	// Only now, since an S3 gateway may write stripes of its own as it starts.
	c[0].stop()
	gateway := c[0].startS3("--peer", c[1].status().Addresses[0])
	m.checkData(t, c[0], gateway)

	if m.Locked != nil {
		m.checkAccess(t, c[0])
		m.Locked.check(t, gateway)
	}
	// Old shares must also serve to rebuild a lost one, and new writes to join them.
	c[1].wipe()
	c[1].start("--peer", c[0].status().Addresses[0])
	c[1].await("rebuilt", func(s api.Status) bool {
		return s.State == api.Ready && s.Stripes-m.sharesOn(c[1]) == c[0].status().Stripes-m.sharesOn(c[0])
	})
	c[2].stop()
	m.checkData(t, c[0], gateway)
	c[1].read(c[0].put(content{"new", kib}, ""))
}

// openSample starts a sample's nodes on fresh ports.
func openSample(t *testing.T, sample string) (c cluster, m manifest) {
	dir := t.TempDir()
	runIn(t, ".", "tar", "-xzf", sample, "-C", dir)
	text, err := os.ReadFile(filepath.Join(dir, manifestName))
	must(t, errors.Join(err, json.Unmarshal(text, &m)))
	var peers []string
	for _, name := range m.Nodes {
		n := newNode(t, filepath.Join(dir, name))
		n.configure(func(s *config.Settings) { s.Listen, s.Peers = []string{"/ip4/127.0.0.1/tcp/0"}, peers })
		n.start()
		c, peers = append(c, n), append(peers, n.status().Addresses[0])
	}
	c.awaitReady()
	return c, m
}

func (m manifest) checkPins(t *testing.T, writer *node) {
	pins := writer.pins()
	for _, want := range m.Pins {
		if !slices.Contains(pins, want) {
			t.Errorf("%+v is not among %+v", want, pins)
		}
		certificate := filepath.Join(t.TempDir(), "certificate")
		writer.run("cert", "get", want.CID, "-o", certificate)
		writer.run("cert", "verify", certificate, "--swarm", m.Swarm)
		if !want.RetainUntil.IsZero() {
			if r, err := writer.request(http.MethodDelete, "/v1/pins/"+want.Pin, nil); err != nil || r.status != http.StatusConflict {
				t.Errorf("unpinning %s: %d %s (%v)", want.Name, r.status, r.body, err)
			}
		}
	}
}

func (m manifest) checkData(t *testing.T, writer *node, gateway *endpoint) {
	compare := func(name, want string, body io.ReadCloser) {
		defer body.Close()
		if got := digestOf(t, body); got != want {
			t.Errorf("%s has the digest %s, not %s", name, got, want)
		}
	}
	for ref, want := range m.Files {
		body, err := writer.api.Get(t.Context(), ref)
		must(t, err)
		compare(ref, want, body)
	}
	listing, err := gateway.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: &m.Bucket})
	if must(t, err); len(listing.Contents) != len(m.Keys) {
		t.Errorf("the bucket lists %d keys, not %d", len(listing.Contents), len(m.Keys))
	}
	for key, want := range m.Keys {
		out, err := gateway.GetObject(t.Context(), &s3.GetObjectInput{Bucket: &m.Bucket, Key: &key})
		must(t, err)
		compare(key, want, out.Body)
	}
}

func (m manifest) checkAccess(t *testing.T, writer *node) {
	for path, token := range map[string]string{"/v1/pins": "Bearer " + m.Token, m.Link: ""} {
		if r, err := writer.request(http.MethodGet, path, nil, "Authorization", token); err != nil || r.status != http.StatusOK {
			t.Errorf("GET %s: %d %s (%v)", path, r.status, r.body, err)
		}
	}
}

func (v lockedVersion) check(t *testing.T, gateway *endpoint) {
	bucket := new(lockedBucket)
	asReader := func(o *s3.Options) {
		o.Credentials = credentials.NewStaticCredentialsProvider(v.Reader.AccessKey, v.Reader.SecretKey, "")
	}
	out, err := gateway.GetObject(t.Context(), &s3.GetObjectInput{Bucket: bucket, Key: &v.Key, VersionId: &v.ID}, asReader)
	must(t, err)
	defer out.Body.Close()
	if got := digestOf(t, out.Body); got != v.Digest || out.ObjectLockMode != "COMPLIANCE" {
		t.Errorf("the locked version has the digest %s and the lock %q", got, out.ObjectLockMode)
	}
	listed, err := gateway.ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: bucket})
	if must(t, err); len(listed.Versions) != 1 || len(listed.DeleteMarkers) != 1 {
		t.Errorf("the bucket has %d versions and %d delete markers", len(listed.Versions), len(listed.DeleteMarkers))
	}
	rules, err := gateway.GetBucketLifecycleConfiguration(t.Context(), &s3.GetBucketLifecycleConfigurationInput{Bucket: bucket})
	if must(t, err); len(rules.Rules) != 1 {
		t.Errorf("the bucket has %d lifecycle rules", len(rules.Rules))
	}
}
