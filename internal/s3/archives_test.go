package s3

import (
	"net/http"
	"strings"
	"testing"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func TestAFormerArchiveKeepsItsFurtherKeysAndPublicReads(t *testing.T) {
	const formerKey = "FORMER"
	former, g := start(t), attach(t, stripetest.New(4))
	key := former.newKey("nightly", api.S3Write).key
	must(former.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: new(
		`{"Statement": [{"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::` + *bucket + `/*"}]}`)}))
	readAnonymously := func() int {
		status, _, _ := exchange(g.newRequest(http.MethodGet, "/"+*bucket+"/key", ""))
		return status
	}

	g.server.ExpectFormer(formerKey)
	same(t, readAnonymously(), http.StatusServiceUnavailable)
	g.server.formers.set(formerKey, former.server)
	must(g.as(key).PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("key"), Body: strings.NewReader("text")}))
	former.expect("key", []byte("text"))
	same(t, readAnonymously(), http.StatusOK)

	// A private bucket of the current archive does not show the former one through.
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: bucket}))
	same(t, readAnonymously(), http.StatusForbidden)

	if keys := must(g.server.Keys(ctx)).Keys; len(keys) != 1 || !keys[0].Former {
		t.Errorf("the keys are %+v", keys)
	}
	must(g.server.RemoveKey(ctx, key.Name))
	same(t, g.as(key).tryPut("other", "text"), "InvalidAccessKeyId")
}
