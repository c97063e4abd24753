package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/daemon"
	"github.com/avidp2p/avidp2p/internal/membership"
	objectpkg "github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// streamed lets the SDK send a body that it can read only once, with no digest of its own.
func streamed(o *s3.Options) {
	o.RequestChecksumCalculation = 0
	o.APIOptions = append(o.APIOptions, v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)
}

func secondsOf(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}

func spreadKey(i int) string { return fmt.Sprintf("%04d/%040d", i%2000, i) }

// fill stores the keys from one number up to another, from 64 clients.
func (e *endpoint) fill(from, to int, size int64) {
	var clients errgroup.Group
	clients.SetLimit(64)
	for i := from; i < to; i++ {
		clients.Go(func() error { return e.tryStore(spreadKey(i), content{spreadKey(i), size}) })
	}
	must(e.node.t, clients.Wait())
}

// plantKeys stores one-byte objects straight into the catalog of a stopped gateway, a thousand to a
// commit. Each has the attributes of the object that fill stored first.
func (n *node) plantKeys(count int) {
	ctx, log := n.t.Context(), slog.New(slog.DiscardHandler)
	d, err := daemon.Start(ctx, n.home, daemon.Options{Options: membership.Options{Log: log}})
	must(n.t, err)
	defer func() { must(n.t, d.Close()) }()
	objects, err := objectpkg.New(d.Node.Writer, objectpkg.Options{})
	must(n.t, err)
	c := catalog.Open(catalog.Options{Store: d.Node.Writer, Objects: objects, Secret: []byte(n.keys().Age), Class: encoding.Standard, CacheDir: n.t.TempDir(), Log: log})
	defer c.Close()
	eventually(n.t, c.Err)
	view, err := c.View()
	must(n.t, err)
	prefix := "o" + testBucket + "/"
	model, err := view.Get(prefix + spreadKey(0))
	must(n.t, err)
	for first := 0; first < count; first += 1000 {
		data, _, err := c.Write(ctx, bytes.NewReader([]byte{1}), 1)
		must(n.t, errors.Join(err, c.Update(func(txn *catalog.Txn) error {
			for i := first; i < first+1000; i++ {
				txn.Put(prefix+spreadKey(i), model.Meta, data)
			}
			return nil
		})))
	}
}

// BenchmarkS3Keys compares a gateway that has 2,000,000 keys with one that has 200,000: the time
// of a put and of a page of 1,000 keys, for which two swarms take turns. It also gives the larger
// one's time to start, without its local copy and then after kill -9, and the peak of its memory.
func BenchmarkS3Keys(b *testing.B) {
	var ends [2]*endpoint
	var cold, warm float64
	var peak int64
	for i, keys := range []int{200_000, 2_000_000} {
		c := startCluster(b, 4)
		n := c[0].join("gateway", "writer")
		n.stop()
		e := n.startS3()
		_, err := e.CreateBucket(b.Context(), &s3.CreateBucketInput{Bucket: new(testBucket)})
		must(b, err)
		e.fill(0, 1, 1)
		n.stop()
		n.plantKeys(keys)
		cold = secondsOf(func() { e = n.startS3() })
		e.fill(keys, keys+20_000, 4*kib)
		peak = n.peakBytes()
		n.kill()
		warm = secondsOf(func() { ends[i] = n.startS3() })
	}
	var puts, pages [2][]float64
	before := [2]int64{ends[0].node.sent(), ends[1].node.sent()}
	for round := 0; b.Loop(); round++ {
		for i, e := range ends {
			puts[i] = append(puts[i], secondsOf(func() { must(b, e.tryStore(spreadKey(round*7919%200_000), content{"new", 4 * kib})) }))
			pages[i] = append(pages[i], secondsOf(func() {
				page, err := e.ListObjectsV2(b.Context(), &s3.ListObjectsV2Input{Bucket: new(testBucket), StartAfter: new(spreadKey(round % 1000))})
				if must(b, err); *page.KeyCount != 1000 {
					b.Fatal("a page of", *page.KeyCount)
				}
			}))
		}
	}
	middle := func(times []float64) float64 { return slices.Sorted(slices.Values(times))[len(times)/2] }
	b.ReportMetric(middle(puts[1])/middle(puts[0]), "put-time-ratio")
	b.ReportMetric(middle(pages[1])/middle(pages[0]), "page-time-ratio")
	b.ReportMetric(float64(ends[1].node.sent()-before[1])/float64(ends[0].node.sent()-before[0]), "bytes-sent-ratio")
	ends[1].node.run("gc") // which rewrites every key
	b.ReportMetric(float64(max(peak, ends[1].node.peakBytes()))/mib, "peak-MiB")
	b.ReportMetric(cold, "s-blank-start")
	b.ReportMetric(warm, "s-restart")
}

// BenchmarkS3PartMemory gives the gateway's peak of anonymous memory while it takes one part.
func BenchmarkS3PartMemory(b *testing.B) {
	for _, size := range []int64{128 * mib, gib} {
		b.Run(fmt.Sprint(size/mib, "MiB"), func(b *testing.B) {
			e := startCluster(b, 4).joinS3()
			upload, err := e.CreateMultipartUpload(b.Context(), &s3.CreateMultipartUploadInput{Bucket: new(testBucket), Key: new("key")})
			must(b, err)
			var peak int64
			for b.Loop() {
				sent := make(chan error, 1)
				go func() {
					_, err := e.UploadPart(b.Context(), &s3.UploadPartInput{
						Bucket: upload.Bucket, Key: upload.Key, UploadId: upload.UploadId, PartNumber: new(int32(1)),
						Body: content{"part", size}.reader(), ContentLength: &size,
					}, streamed)
					sent <- err
				}()
				for ; len(sent) == 0; time.Sleep(20 * time.Millisecond) {
					peak = max(peak, e.node.anonymousBytes())
				}
				must(b, <-sent)
			}
			b.ReportMetric(float64(peak)/mib, "peak-MiB")
		})
	}
}
