package s3

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

func (g *gateway) versioning(status types.BucketVersioningStatus) string {
	return code(g.PutBucketVersioning(ctx, &sdk.PutBucketVersioningInput{Bucket: bucket, VersioningConfiguration: &types.VersioningConfiguration{Status: status}}))
}

// putVersion returns the version's id.
func (g *gateway) putVersion(key string, data []byte, changes ...func(*sdk.PutObjectInput)) string {
	g.t.Helper()
	in := &sdk.PutObjectInput{Bucket: bucket, Key: &key, Body: bytes.NewReader(data)}
	for _, change := range changes {
		change(in)
	}
	out, err := g.PutObject(ctx, in)
	check(g.t, err)
	if out.VersionId == nil {
		return nullID
	}
	return *out.VersionId
}

func (g *gateway) expectVersion(key, id string, want []byte) *sdk.GetObjectOutput {
	g.t.Helper()
	got, out, err := g.read(sdk.GetObjectInput{Key: &key, VersionId: &id})
	check(g.t, err)
	if !bytes.Equal(got, want) {
		g.t.Fatalf("version %s of %q has other bytes", id, key)
	}
	return out
}

func (g *gateway) deleteVersion(key, id string, bypass bool) string {
	return code(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: &key, VersionId: &id, BypassGovernanceRetention: &bypass}))
}

// history lists one version to a page, as "KEY ID", with "*" for the latest and "-" for a marker.
func (g *gateway) history(each ...func(key, id string)) (lines []string) {
	add := func(key, id *string, latest *bool, marker string) {
		lines = append(lines, *key+" "+*id+map[bool]string{true: "*"}[*latest]+marker)
		for _, f := range each {
			f(*key, *id)
		}
	}
	for pages := sdk.NewListObjectVersionsPaginator(g, &sdk.ListObjectVersionsInput{Bucket: bucket, MaxKeys: aws.Int32(1)}); pages.HasMorePages(); {
		page := must(pages.NextPage(ctx))
		for _, v := range page.Versions {
			add(v.Key, v.VersionId, v.IsLatest, "")
		}
		for _, v := range page.DeleteMarkers {
			add(v.Key, v.VersionId, v.IsLatest, "-")
		}
	}
	return lines
}

type modelVersion struct {
	id   string
	data []byte // nil for a marker
}

// versionModel holds the versions of each key, newest first.
type versionModel map[string][]modelVersion

func (m versionModel) remove(key, id string) {
	m[key] = slices.DeleteFunc(m[key], func(v modelVersion) bool { return v.id == id })
}

func (m versionModel) add(key string, v modelVersion) {
	m.remove(key, v.id)
	m[key] = slices.Insert(m[key], 0, v)
}

func (m versionModel) check(g *gateway, keys []string) {
	g.t.Helper()
	var lines, visible []string
	for _, key := range keys {
		for i, v := range m[key] {
			lines = append(lines, key+" "+v.id+map[bool]string{true: "*"}[i == 0]+map[bool]string{true: "-"}[v.data == nil])
			if v.data != nil {
				g.expectVersion(key, v.id, v.data)
			}
		}
		if len(m[key]) > 0 && m[key][0].data != nil {
			g.expect(key, m[key][0].data)
			visible = append(visible, key)
		} else {
			same(g.t, code(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: &key})), "NoSuchKey")
		}
	}
	same(g.t, strings.Join(g.history(), "\n"), strings.Join(lines, "\n"))
	same(g.t, fmt.Sprint(g.listAll(sdk.ListObjectsV2Input{})), fmt.Sprint(visible))
}

func TestVersionsFollowAModel(t *testing.T) {
	keys := []string{"a", "a!", "a/b"}
	for seed := range uint64(3) {
		g, r, model, status := start(t), rand.New(rand.NewPCG(seed, 0)), versionModel{}, types.BucketVersioningStatus("")
		for step := range 60 {
			switch key, draw := keys[r.IntN(len(keys))], r.IntN(10); {
			case draw < 5:
				data := noise(r.Uint64(), 1+r.IntN(50))
				id := g.putVersion(key, data)
				same(t, id == nullID, status != types.BucketVersioningStatusEnabled)
				model.add(key, modelVersion{id, data})
			case draw == 5 && step > 6:
				status = []types.BucketVersioningStatus{"Enabled", "Enabled", "Suspended"}[r.IntN(3)]
				same(t, g.versioning(status), "")
			default: // several deletions of one key at once
				in := &sdk.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{}}
				for range 1 + r.IntN(3) {
					id := types.ObjectIdentifier{Key: &key}
					if len(model[key]) > 0 && r.IntN(3) > 0 {
						id.VersionId = new(model[key][r.IntN(min(3, len(model[key])))].id)
					}
					in.Delete.Objects = append(in.Delete.Objects, id)
				}
				out := must(g.DeleteObjects(ctx, in))
				same(t, len(out.Deleted), len(in.Delete.Objects))
				for _, deleted := range out.Deleted {
					switch {
					case deleted.VersionId != nil:
						model.remove(key, *deleted.VersionId)
					case status == "":
						model.remove(key, nullID)
					default:
						model.add(key, modelVersion{id: *deleted.DeleteMarkerVersionId})
					}
				}
			}
			if step%15 == 7 {
				model.check(g, keys)
			}
		}
		g = g.crash()
		g.held()
		model.check(g, keys)

		// Clean-up code deletes each page before it asks for the next.
		g.history(func(key, id string) { same(t, g.deleteVersion(key, id, false), "") })
		same(t, code(g.DeleteBucket(ctx, &sdk.DeleteBucketInput{Bucket: bucket})), "")
		same(t, len(g.entries()), 0)
	}
}

func TestAnswersAboutDeleteMarkers(t *testing.T) {
	g := start(t)
	same(t, g.versioning("Enabled"), "")
	id := g.putVersion("dir/key", []byte("data"))
	marker := *must(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("dir/key")})).VersionId
	for query, status := range map[string]int{
		"": 404, "?versionId=" + marker: 405, "?tagging": 404, "?tagging&versionId=" + marker: 405,
	} {
		response := g.answer(http.MethodGet, "/dir/key"+query)
		same(t, response.StatusCode, status)
		same(t, response.Header.Get("x-amz-delete-marker"), "true")
	}
	same(t, code(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("other"), VersionId: &id})), "NoSuchVersion")
	same(t, code(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("dir/key"), VersionId: new("3")})), "InvalidArgument")
	same(t, code(g.DeleteBucket(ctx, &sdk.DeleteBucketInput{Bucket: bucket})), "BucketNotEmpty")
	listed := must(g.ListObjectVersions(ctx, &sdk.ListObjectVersionsInput{Bucket: bucket, Delimiter: new("/")}))
	same(t, len(listed.CommonPrefixes), 1)

	restore := func(id string) (*sdk.CopyObjectOutput, error) {
		return g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("dir/key"), CopySource: new(*bucket + "/dir/key?versionId=" + id)})
	}
	same(t, code(restore(marker)), "InvalidRequest")
	same(t, *must(restore(id)).CopySourceVersionId, id)
	g.expect("dir/key", []byte("data"))
}

type responseHead struct {
	StatusCode int
	Header     http.Header
}

// answer sends a signed request for a path under the bucket.
func (g *gateway) answer(method, path string, headers ...string) responseHead {
	response, err := http.DefaultTransport.RoundTrip(g.sign(method, "/"+*bucket+path, unsigned, headers...))
	check(g.t, err)
	response.Body.Close()
	return responseHead{response.StatusCode, response.Header}
}

func TestConditionsTakeListsAndRanges(t *testing.T) {
	g := start(t)
	g.put("key", []byte("0123456789"))
	etag, date := etagOf([]byte("0123456789")), g.answer(http.MethodHead, "/key").Header.Get("Last-Modified")
	for _, c := range []struct {
		method  string
		headers []string
		status  int
	}{
		{"GET", []string{"If-Match", `"a", ` + etag}, 200},
		{"GET", []string{"If-Match", `"a", W/` + etag}, 412},
		{"HEAD", []string{"If-None-Match", `"a", W/` + etag}, 304},
		{"GET", []string{"If-None-Match", `"a", "b"`}, 200},
		{"GET", []string{"Range", "bytes=2-", "If-Range", etag}, 206},
		{"GET", []string{"Range", "bytes=2-", "If-Range", date}, 206},
		{"GET", []string{"Range", "bytes=2-", "If-Range", `"other"`}, 200},
		{"GET", []string{"Range", "bytes=20-", "If-Range", "W/" + etag}, 200},
		{"HEAD", []string{"Range", "bytes=2-", "If-Range", "Mon, 01 Jan 2001 00:00:00 GMT"}, 200},
		{"PUT", []string{"If-None-Match", `"a", ` + etag}, 412},
		{"PUT", []string{"If-Match", `"a", "b"`}, 412},
		{"DELETE", []string{"If-Match", `"a", "b"`}, 412},
		{"DELETE", []string{"x-amz-if-match-size", "ten"}, 400},
		{"DELETE", []string{"x-amz-if-match-last-modified-time", "Thu, 01 Jan 2201 00:00:00 GMT"}, 412},
		{"PUT", []string{"X-Amz-Copy-Source", *bucket + "/key"}, 400},
		{"PUT", []string{"X-Amz-Copy-Source", *bucket + "/key", "X-Amz-Metadata-Directive", "REPLACE", "X-Amz-Copy-Source-If-Match", `"a", ` + etag}, 200},
		{"GET", []string{"Range", "bytes=10-"}, 416},
		{"PUT", []string{"If-Match", `"a", ` + etag, "If-None-Match", `"b"`}, 200},
	} {
		response := g.answer(c.method, "/key", c.headers...)
		if response.StatusCode != c.status {
			t.Errorf("%s %q: got %d, want %d", c.method, c.headers, response.StatusCode, c.status)
		}
		if c.status == 416 {
			same(t, response.Header.Get("Content-Range"), "bytes */10")
		}
	}
	written := g.expect("key", nil).LastModified
	for i, date := range []time.Time{written.Add(-time.Hour), *written} {
		out := must(g.DeleteObjects(ctx, &sdk.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{Objects: []types.ObjectIdentifier{{Key: new("key"), LastModifiedTime: &date}}}}))
		same(t, len(out.Deleted), i)
	}
}

func TestAnObjectIsDescribedInFull(t *testing.T) {
	g, key := start(t), new("key")
	u := must(g.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{
		Bucket: bucket, Key: key, ChecksumAlgorithm: "CRC32", Tagging: new("d=1&b=2&e=3&a=4&c=5"), ServerSideEncryption: "AES256",
	}))
	parts := []types.CompletedPart{g.uploadPart(u, 1, make([]byte, minPartBytes)), g.uploadPart(u, 2, []byte("tail"))}
	done := must(g.CompleteMultipartUpload(ctx, completion(u, parts...)))
	_, second, err := g.read(sdk.GetObjectInput{Key: key, PartNumber: aws.Int32(2), ChecksumMode: "ENABLED"})
	check(t, err)
	same(t, *second.ChecksumCRC32, *parts[1].ChecksumCRC32)
	same(t, fmt.Sprint(u.ServerSideEncryption, done.ServerSideEncryption, second.ServerSideEncryption), "AES256AES256AES256")
	described := must(g.GetObjectAttributes(ctx, &sdk.GetObjectAttributesInput{Bucket: bucket, Key: key, ObjectAttributes: []types.ObjectAttributes{"ObjectParts", "ObjectSize"}}))
	same(t, fmt.Sprint(*described.ObjectParts.TotalPartsCount, len(described.ObjectParts.Parts), *described.ObjectSize), fmt.Sprint(2, 2, minPartBytes+4))
	var order string
	for _, tag := range must(g.GetObjectTagging(ctx, &sdk.GetObjectTaggingInput{Bucket: bucket, Key: key})).TagSet {
		order += *tag.Key
	}
	same(t, order, "abcde")
}

func TestTheStorageClassPicksTheClass(t *testing.T) {
	g, data := start(t), noise(1, large)
	g.put("usual", data)
	g.putVersion("full", data, func(in *sdk.PutObjectInput) { in.StorageClass = "FULL_REDUNDANCY" })
	for _, class := range []types.StorageClass{"", "STANDARD_IA"} {
		must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy of " + string(class)), CopySource: new(*bucket + "/full"), StorageClass: class}))
	}
	u := must(g.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: bucket, Key: new("parts"), StorageClass: "FULL_REDUNDANCY"}))
	g.uploadPart(u, 1, data)
	stored := map[string]int{}
	for _, pin := range g.pins("s3") {
		if pin.Name == "data" {
			stored[must(g.store.Header(ctx, pin.Root)).Class().String()]++
		}
	}
	same(t, fmt.Sprint(stored), "map[compact:2 standard:2]")
	same(t, g.expect("copy of STANDARD_IA", data).StorageClass, "STANDARD_IA")
	same(t, must(g.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: bucket})).Contents[0].StorageClass, "FULL_REDUNDANCY")
	same(t, code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("x"), StorageClass: "PAPER"})), "InvalidStorageClass")
}
