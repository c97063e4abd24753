package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"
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

// BenchmarkS3Keys gives the cost of a put and of a page of 1,000 keys with
// 100,000 keys, as a multiple of that with 10,000. Two swarms take turns.
func BenchmarkS3Keys(b *testing.B) {
	var ends [2]*endpoint
	for i, keys := range []int{10_000, 100_000} {
		ends[i] = startCluster(b, 4).joinS3()
		ends[i].fill(0, keys, 1)
		ends[i].node.run("gc")
	}
	var puts, pages [2][]float64
	before := [2]int64{ends[0].node.sent(), ends[1].node.sent()}
	for round := 0; b.Loop(); round++ {
		for i, e := range ends {
			puts[i] = append(puts[i], secondsOf(func() { must(b, e.tryStore(spreadKey(round*7919%10_000), content{"new", 4 * kib})) }))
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
