package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
)

var freeze = flag.String("freeze", "", "add a frozen sample of today's formats under this `name`, such as v2")

// TestFreeze adds a sample for TestFrozenSamples. Its keys guard nothing else.
// Without -freeze, the sample is only made and read.
func TestFreeze(t *testing.T) {
	long(t)
	t.Parallel()
	path := filepath.Join(frozenFolder, *freeze+".tar.gz")
	if *freeze == "" {
		path = filepath.Join(t.TempDir(), "sample.tar.gz")
	}
	if _, err := os.Stat(path); err == nil {
		t.Fatalf("%s exists, and a sample never changes: choose another name", path)
	}
	// Large encrypted objects would not compress. The bucket's small ones are encrypted anyway.
	c := newClusterOf(t, binary, 5, "--seats", "4")
	c.each(func(n *node) { n.configure(func(s *config.Settings) { s.S3Encrypt = false }) })
	c.start()
	c.awaitReady()
	m := &manifest{Swarm: c[0].status().Swarm, Files: map[string]string{}, Bucket: testBucket, Keys: map[string]string{}}
	m.addObjects(t, c[0])
	m.addDirectory(t, c[0])
	m.addGeneration(t, c[0])
	m.addAccess(t, c[0])
	c[0].stop()
	gateway := c[0].startS3()
	m.addBucket(t, gateway)
	m.addVersions(t, gateway)
	c[0].stop() // A gateway may write as it stops.
	c[0].start()
	c.awaitReady()
	c[0].gc() // which merges tombstones into runs
	m.Shares = map[string]int64{}
	c.each(func(n *node) {
		n.scrub() // which catches up first
		n.await("idle", func(s api.Status) bool {
			m.Shares[n.name] = s.Stripes
			return s.State == api.Ready && s.ExtraBytes == 0
		})
	})

	c.each((*node).stop)
	for _, n := range c {
		m.Nodes = append(m.Nodes, n.name)
		// By the time the sample is opened, these addresses may be someone else's.
		n.configure(func(s *config.Settings) { s.Listen, s.Peers = []string{"/ip4/127.0.0.1/tcp/0"}, nil })
		must(t, os.RemoveAll(filepath.Join(n.home.SwarmDir(), "addresses.json")))
	}
	dir := filepath.Dir(c[0].home.Dir())
	text, err := json.MarshalIndent(m, "", "  ")
	must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, manifestName), text, 0o644)))

	var packed bytes.Buffer
	compressor, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression) // fails only for an unknown level
	archive := tar.NewWriter(compressor)
	must(t, errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close(), compressor.Close()))
	// The catalog's reserve is 1 MiB of noise, which five seats store 10/4 times.
	const reserve = mib * 10 / 4
	if packed.Len() > reserve+768*kib {
		t.Fatalf("%d bytes are too many to keep for ever", packed.Len())
	}
	must(t, os.WriteFile(path, packed.Bytes(), 0o644))
	checkSample(t, path)
}

// sparse returns bytes that compress well even when coded, and yet show any part
// that is out of place.
func sparse(seed string, size int) []byte {
	const gap, mark = 256 * kib, 8
	data, marks := make([]byte, size), content{seed, int64(size)}.bytes()
	for at := 0; at < size; at += gap {
		copy(data[at:], marks[at:min(at+mark, size)])
	}
	return data
}

func (m *manifest) addObjects(t *testing.T, n *node) {
	const claySize = 4 * kib
	if layout, err := codeOf(t, "regenerating", 4).Layout(claySize); err != nil || !layout.Regenerates() {
		t.Fatalf("%d bytes are not coded with Clay (%v)", claySize, err)
	}
	add := func(data []byte, options client.PutOptions) {
		pin, err := n.api.Put(t.Context(), bytes.NewReader(data), options)
		must(t, err)
		m.Pins, m.Files[pin.CID] = append(m.Pins, pin), digestOf(t, bytes.NewReader(data))
	}
	for _, class := range classes {
		add(content{class, claySize}.bytes(), client.PutOptions{Name: class, Class: class})
	}
	add(nil, client.PutOptions{Name: "empty"})
	add(content{"short", 100}.bytes(), client.PutOptions{Name: "too short for Clay", Class: "regenerating"})
	add(sparse("index", codeOf(t, "compact", 4).StripeSize()+1000), client.PutOptions{Name: "with an index", Class: "compact"})
	add(content{"encrypted", 1000}.bytes(), client.PutOptions{Name: "encrypted", Encrypt: true})
	add(content{"retained", 100}.bytes(), client.PutOptions{Name: "retained", RetainUntil: time.Now().AddDate(99, 0, 0)})
	// These leave a run, and a tombstone by itself.
	n.unpin(n.put(content{"run", 100}, ""), n.put(content{"run", 200}, ""))
	add(content{"second version", 100}.bytes(), client.PutOptions{Name: "empty"})
	n.unpin(n.put(content{"unpinned", 100}, ""))
}

func (m *manifest) addDirectory(t *testing.T, n *node) {
	files := map[string][]byte{"notes.txt": []byte("packed\n"), "a/b/café": content{"nested", 500}.bytes(), "a/empty": nil}
	add := func(options client.PutOptions) {
		var stream bytes.Buffer
		archive := tar.NewWriter(&stream)
		must(t, archive.WriteHeader(&tar.Header{Typeflag: tar.TypeSymlink, Name: "link", Linkname: "notes.txt"}))
		for name, data := range files {
			must(t, archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(data)), Mode: 0o644}))
			_, err := archive.Write(data)
			must(t, err)
		}
		must(t, archive.Close())
		pin, err := n.api.PutTar(t.Context(), &stream, options)
		must(t, err)
		m.Pins = append(m.Pins, pin)
		for name, data := range files {
			m.Files[pin.CID+"/"+name] = digestOf(t, bytes.NewReader(data))
		}
	}
	add(client.PutOptions{Name: "encrypted directory", Encrypt: true})
	files["too large to pack"] = sparse("large", mib)
	add(client.PutOptions{Name: "directory"})
}

// addGeneration leaves the objects so far on four seats, and adds a copy of the retained one on five.
func (m *manifest) addGeneration(t *testing.T, n *node) {
	n.run("swarm", "grow", "--seats", "5")
	n.run("pin", "convert", "retained")
	m.Pins = n.pins()
	for _, pin := range m.Pins {
		if pin.Name == "retained" {
			m.Files[pin.CID] = digestOf(t, bytes.NewReader(content{"retained", 100}.bytes()))
		}
	}
	m.Files["empty"] = digestOf(t, bytes.NewReader(content{"second version", 100}.bytes()))
}

func (m *manifest) addAccess(t *testing.T, n *node) {
	token, err := n.api.CreateToken(t.Context(), api.TokenRequest{Name: "reader", Role: "read"})
	must(t, err)
	share, err := n.api.Share(t.Context(), "directory/notes.txt", client.ShareOptions{Expires: "never"})
	must(t, err)
	m.Token, m.Link = token.Token, strings.TrimPrefix(share.URL, n.url)
}

// addVersions adds a second bucket, with a locked version under a delete marker, and a key for it.
func (m *manifest) addVersions(t *testing.T, e *endpoint) {
	bucket, key, data := new(lockedBucket), new("locked"), content{"locked", 300}.bytes()
	_, err := e.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: bucket, ObjectLockEnabledForBucket: new(true)})
	must(t, err)
	out, err := e.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: bucket, Key: key, Body: bytes.NewReader(data), ChecksumAlgorithm: types.ChecksumAlgorithmCrc32,
		ObjectLockMode: "COMPLIANCE", ObjectLockRetainUntilDate: new(time.Now().AddDate(50, 0, 0)),
	})
	must(t, err)
	_, err = e.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: bucket, Key: key})
	must(t, err)
	_, err = e.PutBucketLifecycleConfiguration(t.Context(), &s3.PutBucketLifecycleConfigurationInput{
		Bucket: bucket, LifecycleConfiguration: &types.BucketLifecycleConfiguration{Rules: []types.LifecycleRule{{
			Status: "Enabled", Filter: &types.LifecycleRuleFilter{Prefix: new("logs/")}, Expiration: &types.LifecycleExpiration{Days: new(int32(30))},
		}}},
	})
	must(t, err)
	reader, err := e.node.api.CreateS3Key(t.Context(), api.S3KeyRequest{Name: "reader", Access: "read", Buckets: []string{lockedBucket}})
	must(t, err)
	m.Locked = &lockedVersion{Key: *key, ID: *out.VersionId, Digest: digestOf(t, bytes.NewReader(data)), Reader: reader}
}

func (m *manifest) addBucket(t *testing.T, e *endpoint) {
	_, err := e.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &m.Bucket})
	must(t, err)
	for key, data := range map[string][]byte{"small/a b": content{"key", 500}.bytes(), "large": sparse("key", 300*kib)} {
		_, err := e.PutObject(t.Context(), &s3.PutObjectInput{Bucket: &m.Bucket, Key: &key, Body: bytes.NewReader(data)})
		must(t, err)
		m.Keys[key] = digestOf(t, bytes.NewReader(data))
	}

	key, data := "in parts", sparse("parts", 5*mib+100)
	upload, err := e.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: &m.Bucket, Key: &key})
	must(t, err)
	var done types.CompletedMultipartUpload
	for i, part := range [][]byte{data[:5*mib], data[5*mib:]} {
		number := new(int32(i + 1))
		out, err := e.UploadPart(t.Context(), &s3.UploadPartInput{Bucket: &m.Bucket, Key: &key, UploadId: upload.UploadId, PartNumber: number, Body: bytes.NewReader(part)})
		must(t, err)
		done.Parts = append(done.Parts, types.CompletedPart{PartNumber: number, ETag: out.ETag})
	}
	_, err = e.CompleteMultipartUpload(t.Context(), &s3.CompleteMultipartUploadInput{Bucket: &m.Bucket, Key: &key, UploadId: upload.UploadId, MultipartUpload: &done})
	must(t, err)
	m.Keys[key] = digestOf(t, bytes.NewReader(data))
}
