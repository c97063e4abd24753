package s3

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

func TestObjectsOfEverySizeSurviveACrash(t *testing.T) {
	heavy(t)
	g := start(t)
	sizes := []int{0, 1, 4096, catalog.MaxInline, catalog.MaxInline + 1, large, 20 << 20}
	for _, size := range sizes {
		g.put(fmt.Sprint(size), noise(1, size))
	}
	g = g.crash()
	for _, size := range sizes {
		data := noise(1, size)
		same(t, *g.expect(fmt.Sprint(size), data).ETag, etagOf(data))
		same(t, *must(g.HeadObject(ctx, &sdk.HeadObjectInput{Bucket: bucket, Key: new(fmt.Sprint(size))})).ContentLength, int64(size))
	}
}

func TestRanges(t *testing.T) {
	g := start(t)
	for _, size := range []int{1000, large} {
		data := noise(1, size)
		g.put("key", data)
		for spec, want := range map[string][2]int{
			"0-0": {0, 1}, "17-600": {17, 601}, "999-": {999, size}, "-5": {size - 5, size}, "33-99999999": {33, size},
		} {
			got, out, err := g.read(sdk.GetObjectInput{Key: new("key"), Range: new("bytes=" + spec)})
			check(t, err)
			same(t, bytes.Equal(got, data[want[0]:want[1]]), true)
			same(t, *out.ContentRange, fmt.Sprintf("bytes %d-%d/%d", want[0], want[1]-1, size))
		}
		same(t, code(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("key"), Range: new(fmt.Sprintf("bytes=%d-", size))})), "InvalidRange")
	}
}

func TestHeadersMetadataAndTags(t *testing.T) {
	g := start(t)
	metadata := map[string]string{"mtime": "1700000000.5", "note": "größe \xff"}
	must(g.PutObject(ctx, &sdk.PutObjectInput{
		Bucket: bucket, Key: new("key"), Body: strings.NewReader("text"), Metadata: metadata, Tagging: new("a=1&b=2"),
		ContentType: new("multipart/form-data; boundary=x"), ContentEncoding: new("gzip"), CacheControl: new("no-cache"),
		ContentDisposition: new("inline"), ContentLanguage: new("de"),
	}, g.overTLS()))
	g = g.crash()

	head := must(g.HeadObject(ctx, &sdk.HeadObjectInput{Bucket: bucket, Key: new("key")}))
	same(t, maps.Equal(head.Metadata, metadata), true)
	same(t, strings.Join([]string{*head.ContentType, *head.ContentEncoding, *head.CacheControl, *head.ContentDisposition, *head.ContentLanguage}, "|"),
		"multipart/form-data; boundary=x|gzip|no-cache|inline|de")
	same(t, *g.expect("key", []byte("text")).TagCount, 2)

	tags := func() []types.Tag {
		return must(g.GetObjectTagging(ctx, &sdk.GetObjectTaggingInput{Bucket: bucket, Key: new("key")})).TagSet
	}
	must(g.PutObjectTagging(ctx, &sdk.PutObjectTaggingInput{
		Bucket: bucket, Key: new("key"), Tagging: &types.Tagging{TagSet: []types.Tag{{Key: new("c"), Value: new("3")}}},
	}))
	same(t, *tags()[0].Key+*tags()[0].Value, "c3")
	must(g.DeleteObjectTagging(ctx, &sdk.DeleteObjectTaggingInput{Bucket: bucket, Key: new("key")}))
	same(t, len(tags()), 0)

	_, out, err := g.read(sdk.GetObjectInput{Key: new("key"), ResponseContentDisposition: new("a\r\nX-Amz-Meta-Forged: b")})
	check(t, err)
	same(t, maps.Equal(out.Metadata, metadata), true)
}

func TestChecksumsInHeadersAndTrailers(t *testing.T) {
	g := start(t)
	for transport, option := range map[string]func(*sdk.Options){"header": func(*sdk.Options) {}, "trailer": g.overTLS()} {
		for _, algorithm := range []types.ChecksumAlgorithm{"CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"} {
			for _, size := range []int{0, 100, large} {
				key, data := fmt.Sprint(transport, algorithm, size), noise(2, size)
				var body io.Reader = bytes.NewReader(data)
				if transport == "trailer" {
					body = struct{ io.Reader }{body} // which the SDK cannot read twice
				}
				put := must(g.PutObject(ctx, &sdk.PutObjectInput{
					Bucket: bucket, Key: &key, Body: body, ContentLength: new(int64(size)), ChecksumAlgorithm: algorithm,
				}, option))

				// The SDK checks the body against the checksum that comes with it.
				got, out, err := g.read(sdk.GetObjectInput{Key: &key, ChecksumMode: types.ChecksumModeEnabled})
				check(t, err)
				putAlgorithm, putChecksum := givenChecksum(put)
				gotAlgorithm, gotChecksum := givenChecksum(out)
				if !bytes.Equal(got, data) || putAlgorithm != algorithm || gotAlgorithm != algorithm || gotChecksum != putChecksum || out.ContentEncoding != nil {
					t.Errorf("%s: put %s %s, got %s %s", key, putAlgorithm, putChecksum, gotAlgorithm, gotChecksum)
				}
			}
		}
	}
}

func TestConditions(t *testing.T) {
	g := start(t)
	write := func(text string, ifMatch, ifNoneMatch *string) string {
		return code(g.PutObject(ctx, &sdk.PutObjectInput{
			Bucket: bucket, Key: new("key"), Body: strings.NewReader(text), IfMatch: ifMatch, IfNoneMatch: ifNoneMatch,
		}))
	}
	same(t, write("none", new(etagOf(nil)), nil), "NoSuchKey")
	codes := make([]string, 16)
	var racing sync.WaitGroup
	for i := range codes {
		racing.Go(func() { codes[i] = write("first", nil, new("*")) })
	}
	racing.Wait()
	same(t, strings.Join(codes, ""), strings.Repeat("PreconditionFailed", len(codes)-1))
	same(t, write("wrong", new(etagOf(nil)), nil), "PreconditionFailed")
	same(t, write("second", new(etagOf([]byte("first"))), nil), "")

	out := g.expect("key", []byte("second"))
	earlier := out.LastModified.Add(-time.Second)
	for want, inputs := range map[string][]sdk.GetObjectInput{
		"":                   {{IfMatch: out.ETag}, {IfUnmodifiedSince: out.LastModified}, {IfModifiedSince: &earlier}},
		"NotModified":        {{IfNoneMatch: out.ETag}, {IfModifiedSince: out.LastModified}},
		"PreconditionFailed": {{IfMatch: new(etagOf(nil))}, {IfUnmodifiedSince: &earlier}},
	} {
		for _, in := range inputs {
			in.Key = new("key")
			got, _, err := g.read(in)
			same(t, code(got, err), want)
		}
	}
	same(t, code(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("key"), IfMatch: new(etagOf(nil))})), "PreconditionFailed")
	g.expect("key", []byte("second"))
}

func TestCopyMovesNoBytesAndOutlivesItsSource(t *testing.T) {
	g := start(t)
	data := noise(1, large)
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("a+b c"), Body: bytes.NewReader(data), Metadata: map[string]string{"m": "old"}}))
	source := new(*bucket + "/a+b%20c")

	before := g.store.Counters()
	copied := must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: source}))
	same(t, *copied.CopyObjectResult.ETag, etagOf(data))
	if after := g.store.Counters(); after.ReadBytes != before.ReadBytes || after.PutBytes-before.PutBytes > 1000 {
		t.Errorf("a copy went from %+v to %+v", before, after)
	}
	must(g.CopyObject(ctx, &sdk.CopyObjectInput{
		Bucket: bucket, Key: new("changed"), CopySource: source, ChecksumAlgorithm: types.ChecksumAlgorithmSha256,
		MetadataDirective: types.MetadataDirectiveReplace, Metadata: map[string]string{"m": "new"},
	}))
	same(t, code(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("x"), CopySource: source, CopySourceIfNoneMatch: new(etagOf(data))})), "PreconditionFailed")
	must(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("a+b c")}))
	same(t, code(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("x"), CopySource: source})), "NoSuchKey")

	same(t, g.held()/large, 1)
	g = g.crash()
	same(t, g.expect("copy", data).Metadata["m"], "old")
	changed := g.expect("changed", data)
	same(t, changed.Metadata["m"], "new")
	same(t, changed.ChecksumSHA256 != nil, true)
}

func TestDeletingABucketFreesItsSpace(t *testing.T) {
	g := start(t)
	ids := []types.ObjectIdentifier{{Key: new("never written")}, {Key: new("0"), VersionId: new("7")}}
	for i := range 20 {
		g.put(fmt.Sprint(i), noise(1, large/(i+1)))
		ids = append(ids, types.ObjectIdentifier{Key: new(fmt.Sprint(i))})
	}
	g.uploadPart(g.createUpload("unfinished"), 1, noise(1, large))
	same(t, code(g.DeleteBucket(ctx, &sdk.DeleteBucketInput{Bucket: bucket})), "BucketNotEmpty")

	loud := must(g.DeleteObjects(ctx, &sdk.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{Objects: ids[:10]}}))
	same(t, len(loud.Deleted), 9)
	same(t, *loud.Errors[0].Code, "InvalidArgument")
	quiet := must(g.DeleteObjects(ctx, &sdk.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{Objects: ids[10:], Quiet: new(true)}}))
	same(t, len(quiet.Deleted)+len(quiet.Errors), 0)
	must(g.DeleteBucket(ctx, &sdk.DeleteBucketInput{Bucket: bucket}))

	if held := g.held(); held > 500 {
		t.Errorf("the seats still hold %d bytes", held)
	}
	same(t, code(g.HeadBucket(ctx, &sdk.HeadBucketInput{Bucket: bucket})), "NotFound")
	same(t, code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("key"), Body: bytes.NewReader(noise(1, large))})), "NoSuchBucket")
	same(t, code(g.GetBucketVersioning(ctx, &sdk.GetBucketVersioningInput{Bucket: bucket})), "NoSuchBucket")
}

func TestAnyRegion(t *testing.T) {
	g := attach(t, start(t).store.Twin())
	for _, region := range []string{"us-east-1", "eu-central-1", "auto", "home"} {
		in := func(o *sdk.Options) { o.Region = region }
		must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: &region, CreateBucketConfiguration: &types.CreateBucketConfiguration{
			LocationConstraint: types.BucketLocationConstraint(region),
		}}, in))
		same(t, code(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: &region}, in)), "BucketAlreadyOwnedByYou")
		same(t, *must(g.HeadBucket(ctx, &sdk.HeadBucketInput{Bucket: bucket}, in)).BucketRegion, region)
	}
	var names []string
	for pages := sdk.NewListBucketsPaginator(g, &sdk.ListBucketsInput{MaxBuckets: aws.Int32(2)}); pages.HasMorePages(); {
		for _, b := range must(pages.NextPage(ctx)).Buckets {
			names = append(names, *b.Name)
		}
	}
	same(t, strings.Join(names, " "), "auto eu-central-1 home my.bucket-1 us-east-1")
}

func TestPresignedURLs(t *testing.T) {
	g := start(t)
	presign := sdk.NewPresignClient(g.Client, sdk.WithPresignClientFromClientOptions(func(o *sdk.Options) { o.Region = "elsewhere" }))
	key, data := "a b/c+d%", noise(1, large)
	do := func(method, link string, body []byte) (int, []byte) {
		response, err := http.DefaultClient.Do(must(http.NewRequest(method, link, bytes.NewReader(body))))
		check(t, err)
		defer response.Body.Close()
		return response.StatusCode, must(io.ReadAll(response.Body))
	}
	upload := must(presign.PresignPutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: &key})).URL
	download := must(presign.PresignGetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: &key})).URL

	status, _ := do(http.MethodPut, upload, data)
	same(t, status, http.StatusOK)
	for _, refused := range [][2]string{
		{http.MethodPut, download}, {http.MethodDelete, upload}, {http.MethodPut, upload + "&x-amz-meta-a=b"},
		{http.MethodGet, strings.Replace(download, "a%20b", "other", 1)}, {http.MethodGet, strings.Split(download, "?")[0]},
	} {
		status, _ := do(refused[0], refused[1], nil)
		same(t, status, http.StatusForbidden)
	}
	status, got := do(http.MethodGet, download, nil)
	same(t, status == http.StatusOK && bytes.Equal(got, data), true)

	// A link to upload must not serve to copy, nor to set anything else.
	g.put("private", []byte("private"))
	for name, value := range map[string]string{copySource: *bucket + "/private", "X-Amz-Meta-A": "b"} {
		r := must(http.NewRequest(http.MethodPut, upload, nil))
		r.Header.Set(name, value)
		same(t, g.send(wire(r, 0, nil)), "AccessDenied")
	}
	g.expect(key, data)

	// Other SDKs put headers in the query.
	r := must(http.NewRequest(http.MethodPut, g.url+"/"+*bucket+"/copy?X-Amz-Expires=60&x-amz-meta-m=new&x-amz-metadata-directive=REPLACE"+
		"&x-amz-copy-source="+url.QueryEscape(*bucket+"/"+url.PathEscape(key)), nil))
	copying, _, err := v4.NewSigner().PresignHTTP(ctx, aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}, r, unsigned, "s3", "auto", time.Now())
	check(t, err)
	do(http.MethodPut, copying, nil)
	same(t, g.expect("copy", data).Metadata["m"], "new")
}

func TestSeatsSeeNoMarker(t *testing.T) {
	g, marker := start(t), "marker-7f3a"
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: &marker}))
	for _, n := range []int{1, 100_000} {
		must(g.PutObject(ctx, &sdk.PutObjectInput{
			Bucket: &marker, Key: new(fmt.Sprint(marker, n)), Body: strings.NewReader(strings.Repeat(marker, n)),
			Metadata: map[string]string{marker: marker}, Tagging: new("a=" + marker),
		}))
	}
	for range 2 { // in the log, and then in a checkpoint
		seen := fmt.Append(nil, must(g.store.Pins(ctx, stripe.Query{Space: catalog.Space})))
		for _, payload := range g.store.Payloads() {
			seen = append(seen, payload...)
		}
		same(t, len(seen) > 100_000*len(marker), true)
		same(t, bytes.Contains(seen, []byte(marker)), false)
		g.held()
	}
}
