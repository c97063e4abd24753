package s3

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/credentials"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/s3/signature"
)

// holder is a gateway as the holder of a further key sees it.
type holder struct {
	*gateway
	key api.S3Key
}

func (g *gateway) newKey(name, right string, buckets ...string) holder {
	return g.as(must(g.server.CreateKey(ctx, api.S3KeyRequest{Name: name, Access: right, Buckets: buckets})))
}

func (g *gateway) as(key api.S3Key) holder {
	other := *g
	other.Client = sdk.New(g.Options(), func(o *sdk.Options) {
		o.Credentials, o.HTTPSignerV4, o.AuthSchemes = credentials.NewStaticCredentialsProvider(key.AccessKey, key.SecretKey, ""), v4.NewSigner(), nil
	})
	return holder{&other, key}
}

func (g *gateway) tryPut(key, text string) string {
	return code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: &key, Body: strings.NewReader(text)}))
}

// beginUpload starts an upload and gives it one part. It returns the request that completes it.
func (g *gateway) beginUpload(key, text string) *sdk.CompleteMultipartUploadInput {
	id := must(g.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: bucket, Key: &key})).UploadId
	part := must(g.UploadPart(ctx, &sdk.UploadPartInput{Bucket: bucket, Key: &key, UploadId: id, PartNumber: new(int32(1)), Body: strings.NewReader(text)}))
	return &sdk.CompleteMultipartUploadInput{
		Bucket: bucket, Key: &key, UploadId: id,
		MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.ETag}}},
	}
}

// entries returns all that the catalog holds.
func (g *gateway) entries() (all []string) {
	for entry, err := range must(g.server.backend.catalog.View()).From("") {
		check(g.t, err)
		all = append(all, entry.Key+"="+string(entry.Meta))
	}
	return all
}

// example returns a request for a route, on the object "key" and its upload id.
func example(r route, id string) (path string, headers []string) {
	path = map[target]string{onService: "/", onBucket: "/" + *bucket, onObject: "/" + *bucket + "/key"}[r.target]
	var query []string
	for name := range strings.FieldsSeq(r.needs) {
		query = append(query, name+map[string]string{"uploadId": "=" + id, "partNumber": "=1", "list-type": "=2"}[name])
	}
	if len(query) > 0 {
		path += "?" + strings.Join(query, "&")
	}
	if r.copies {
		headers = []string{copySource, *bucket + "/other"}
	}
	return path, headers
}

// TestEveryCallAgainstEveryKey takes the calls from the server, so it covers new ones too.
func TestEveryCallAgainstEveryKey(t *testing.T) {
	g := start(t)
	g.put("key", []byte("old"))
	g.put("other", []byte("other"))
	id := *g.beginUpload("key", "part").UploadId
	reader, appender, outsider := g.newKey("r", api.S3Read), g.newKey("a", api.S3Append, *bucket), g.newKey("w", api.S3Write, "elsewhere")
	before := g.entries()

	for _, r := range g.server.routes {
		if r.form {
			continue
		}
		path, headers := example(r, id)
		reads := r.method == http.MethodGet || r.method == http.MethodHead
		refused := func(status int, answer string) bool {
			return status == http.StatusForbidden && (r.method == http.MethodHead || strings.Contains(answer, "<Code>AccessDenied<"))
		}
		if status, answer := g.plain(r.method, path, "", headers...); !refused(status, answer) {
			t.Errorf("anyone: %s %s got %d", r.method, path, status)
		}
		if status, answer := outsider.signedV2(r.method, path, "", headers...); refused(status, answer) != (r.target != onService) {
			t.Errorf("a key to another bucket: %s %s got %d", r.method, path, status)
		}
		if status, answer := reader.signedV2(r.method, path, "", headers...); refused(status, answer) == reads {
			t.Errorf("a read key: %s %s got %d", r.method, path, status)
		}
		if r.method == http.MethodPost && r.needs == "uploads" {
			continue // it would begin an upload, which is harmless
		}
		makesBucket := r.method == http.MethodPut && r.target == onBucket && r.needs == ""
		if status, answer := appender.signedV2(r.method, path, "", headers...); refused(status, answer) == (reads || makesBucket) {
			t.Errorf("an append key: %s %s got %d", r.method, path, status)
		}
	}
	if after := g.entries(); !slices.Equal(after, before) {
		t.Errorf("the catalog held\n%q\nand holds\n%q", before, after)
	}
}

func TestVersion2SignsWhateverSelectsACall(t *testing.T) {
	for _, r := range start(t).server.routes {
		for name := range strings.FieldsSeq(r.needs) {
			if !signature.SignedByV2(name) && name != "list-type" {
				t.Errorf("whoever has a URL can add %s to it", name)
			}
		}
	}
}

func TestAnAppendKeyAdds(t *testing.T) {
	g := start(t)
	a, second := g.newKey("a", api.S3Append, *bucket, "later"), g.newKey("b", api.S3Append)
	a.put("put", noise(1, large))
	must(a.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new(*bucket + "/put")}))
	must(a.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new("later")}))
	upload, late := a.beginUpload("parts", "mine"), a.beginUpload("late", "mine")
	same(t, code(second.CompleteMultipartUpload(ctx, upload)), "AccessDenied")
	for range 2 { // the answer to the first may be lost
		must(a.CompleteMultipartUpload(ctx, upload))
	}
	g.put("late", []byte("first"))
	same(t, code(a.CompleteMultipartUpload(ctx, late)), "AccessDenied")
	must(a.AbortMultipartUpload(ctx, &sdk.AbortMultipartUploadInput{Bucket: bucket, Key: late.Key, UploadId: late.UploadId}))

	same(t, a.tryPut("put", "again"), "AccessDenied")
	same(t, code(a.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("put"), IfMatch: new("*")})), "AccessDenied")
	same(t, code(a.CopyObject(ctx, &sdk.CopyObjectInput{
		Bucket: bucket, Key: new("put"), CopySource: new(*bucket + "/put"), MetadataDirective: types.MetadataDirectiveReplace,
	})), "AccessDenied")
	same(t, code(a.CopyObject(ctx, &sdk.CopyObjectInput{
		Bucket: bucket, Key: new("shown"), CopySource: new(*bucket + "/put"), ACL: types.ObjectCannedACLPublicRead,
	})), "AccessDenied")
	status, _ := a.postForm(a.formV2("put"), "again")
	same(t, status, http.StatusForbidden)
	status, _ = a.postForm(a.formV2("posted"), "new")
	same(t, status, http.StatusNoContent)
	for key, want := range map[string][]byte{"put": noise(1, large), "copy": noise(1, large), "parts": []byte("mine"), "late": []byte("first"), "posted": []byte("new")} {
		a.expect(key, want)
	}
}

func TestAnAppendKeyLeavesVersionsAlone(t *testing.T) {
	g := start(t)
	a := g.newKey("a", api.S3Append)
	g.put("deleted", []byte("the null version"))
	for _, status := range []types.BucketVersioningStatus{types.BucketVersioningStatusEnabled, types.BucketVersioningStatusSuspended} {
		must(g.PutBucketVersioning(ctx, &sdk.PutBucketVersioningInput{Bucket: bucket, VersioningConfiguration: &types.VersioningConfiguration{Status: status}}))
		if status == types.BucketVersioningStatusEnabled {
			must(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("deleted")}))
		}
		same(t, a.tryPut(string(status), "new"), "")
		before := g.entries()
		same(t, a.tryPut(string(status), "again"), "AccessDenied")
		same(t, a.tryPut("deleted", "again"), "AccessDenied")
		same(t, code(a.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("deleted"), VersionId: new("null")})), "AccessDenied")
		same(t, slices.Equal(g.entries(), before), true)
	}
}

func TestOnlyTheMainKeyLiftsALock(t *testing.T) {
	g, vault, key := start(t), new("vault"), new("key")
	w := g.newKey("w", api.S3Write)
	must(w.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: vault, ObjectLockEnabledForBucket: new(true)}))
	id := must(w.PutObject(ctx, &sdk.PutObjectInput{
		Bucket: vault, Key: key, ObjectLockMode: types.ObjectLockModeGovernance, ObjectLockRetainUntilDate: new(time.Now().Add(time.Hour)),
	})).VersionId
	retain := func(who *gateway, period time.Duration) string {
		return code(who.PutObjectRetention(ctx, &sdk.PutObjectRetentionInput{Bucket: vault, Key: key, BypassGovernanceRetention: new(true), Retention: &types.ObjectLockRetention{
			Mode: types.ObjectLockRetentionModeGovernance, RetainUntilDate: new(time.Now().Add(period)),
		}}))
	}
	hold := func(who *gateway, status types.ObjectLockLegalHoldStatus) string {
		return code(who.PutObjectLegalHold(ctx, &sdk.PutObjectLegalHoldInput{Bucket: vault, Key: key, LegalHold: &types.ObjectLockLegalHold{Status: status}}))
	}
	bypass := &sdk.DeleteObjectInput{Bucket: vault, Key: key, VersionId: id, BypassGovernanceRetention: new(true)}
	same(t, retain(w.gateway, 2*time.Hour), "")
	same(t, retain(w.gateway, time.Minute), "AccessDenied")
	same(t, code(w.DeleteObject(ctx, bypass)), "AccessDenied")
	link := must(sdk.NewPresignClient(w.Client).PresignDeleteObject(ctx, bypass)).URL
	same(t, strings.Contains(strings.ToLower(link), "bypass-governance-retention=true"), true)
	answers(t, http.StatusForbidden, "bypass governance")(g.plain(http.MethodDelete, strings.TrimPrefix(link, g.url), ""))
	same(t, hold(w.gateway, "ON"), "")
	same(t, hold(w.gateway, "OFF"), "AccessDenied")
	same(t, hold(g, "OFF")+code(g.DeleteObject(ctx, bypass)), "")
}

func TestOneOfRacingAppendsWins(t *testing.T) {
	g := start(t)
	a := g.newKey("a", api.S3Append)
	for round := range 10 {
		key, results := fmt.Sprint(round), make([]string, 8)
		var racers sync.WaitGroup
		for i := range results {
			racers.Go(func() { results[i] = a.tryPut(key, fmt.Sprint(i)) })
		}
		racers.Wait()
		g.expect(key, fmt.Append(nil, slices.Index(results, "")))
		same(t, strings.Count(strings.Join(results, " "), "AccessDenied"), len(results)-1)
	}
}

// pausedPut starts a put, and returns once the gateway has taken most of its body.
func (h holder) pausedPut(key string) (finish func() int) {
	const size = 8 * large // more than the sockets hold
	body, feed := io.Pipe()
	r := must(http.NewRequest(http.MethodPut, h.url+"/"+*bucket+"/"+key, body))
	r.ContentLength = size
	h.signV2(r)
	status := make(chan int)
	go func() { answer, _, _ := exchange(r); status <- answer }()
	must(feed.Write(make([]byte, size-1)))
	return func() int {
		must(feed.Write([]byte{0}))
		feed.Close()
		return <-status
	}
}

func TestRightsAreCheckedAgainWithTheCommit(t *testing.T) {
	heavy(t)
	g := start(t)
	finish := g.newKey("a", api.S3Append).pausedPut("key")
	g.put("key", []byte("first"))
	same(t, finish(), http.StatusForbidden)

	finish = g.newKey("w", api.S3Write).pausedPut("key")
	must(g.server.RemoveKey(ctx, "w"))
	same(t, finish(), http.StatusForbidden)
	g.expect("key", []byte("first"))
}

func TestAKeyStaysInItsBuckets(t *testing.T) {
	g := start(t)
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new("secrets")}))
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: new("secrets"), Key: new("x"), Body: bytes.NewReader([]byte("secret"))}))
	w := g.newKey("w", api.S3Write, *bucket)
	upload := w.beginUpload("stolen", "part")
	for _, source := range []string{
		"secrets/x", "/secrets/x", "secrets%2Fx", "%73ecrets/x", "secrets/x?versionId=null", "//secrets/x", "secrets/absent",
		*bucket + "/../secrets/x", *bucket + "?/secrets/x", *bucket + "%2F..%2Fsecrets/x",
	} {
		for _, got := range []string{
			code(w.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("stolen"), CopySource: &source})),
			code(w.UploadPartCopy(ctx, &sdk.UploadPartCopyInput{Bucket: bucket, Key: upload.Key, UploadId: upload.UploadId, PartNumber: new(int32(1)), CopySource: &source})),
		} {
			if got == "" || !strings.HasPrefix(source, *bucket) && got != "AccessDenied" {
				t.Errorf("a copy from %s got %q", source, got)
			}
		}
	}
	listed := must(w.ListBuckets(ctx, nil)).Buckets
	if len(listed) != 1 || *listed[0].Name != *bucket {
		t.Errorf("the key sees %d buckets", len(listed))
	}
	same(t, w.tryPut("key", "1")+w.tryPut("key", "2"), "")
	must(w.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("key")}))
}

func TestKeysLiveInTheSwarm(t *testing.T) {
	g := start(t)
	kept, removed := g.newKey("kept", api.S3Write, "b-2", *bucket, "b-2"), g.newKey("removed", api.S3Write)
	url := must(sdk.NewPresignClient(removed.Client).PresignGetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("key")})).URL
	removed.put("key", nil)
	status, _ := g.plain(http.MethodGet, strings.TrimPrefix(url, g.url), "")
	same(t, status, http.StatusOK)
	must(g.server.RemoveKey(ctx, "removed"))
	status, _ = g.plain(http.MethodGet, strings.TrimPrefix(url, g.url), "")
	same(t, status, http.StatusForbidden)

	g = g.crash()
	same(t, g.as(kept.key).tryPut("key", "x"), "")
	same(t, g.as(removed.key).tryPut("key", "x"), "InvalidAccessKeyId")
	want := kept.key
	want.SecretKey, want.Buckets = "", []string{"b-2", *bucket}
	same(t, fmt.Sprint(must(g.server.Keys(ctx)).Keys), fmt.Sprint([]api.S3Key{want}))

	for _, r := range []api.S3KeyRequest{
		{Name: "", Access: api.S3Read}, {Name: "a/b", Access: api.S3Read}, {Name: "a"}, {Name: "a", Access: access.Main.String()},
		{Name: "a", Access: api.S3Read, Buckets: []string{""}}, {Name: "a", Access: api.S3Read, Buckets: []string{"photos/2020"}},
	} {
		_, err := g.server.CreateKey(ctx, r)
		same(t, fault.KindOf(err), fault.Malformed)
	}
	_, err := g.server.CreateKey(ctx, api.S3KeyRequest{Name: "kept", Access: api.S3Read})
	same(t, fault.KindOf(err), fault.Conflict)
	_, err = g.server.RemoveKey(ctx, "removed")
	same(t, fault.KindOf(err), fault.NotFound)

	check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
		for i := range access.MaxKeys - 1 {
			key := must(access.NewKey(api.S3KeyRequest{Name: fmt.Sprint(i), Access: api.S3Read}, time.Now()))
			txn.Put(accessKeyPrefix+key.ID, key.Encode(), nil)
		}
		return nil
	}))
	_, err = g.server.CreateKey(ctx, api.S3KeyRequest{Name: "one-more", Access: api.S3Read})
	same(t, fault.KindOf(err), fault.TooLarge)
}
