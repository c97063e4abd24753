package s3

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

var (
	publicPrefix = strings.ReplaceAll(`{"Version": "2012-10-17", "Statement": [
		{"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::B/pub/*"},
		{"Effect": "Allow", "Principal": {"AWS": ["*"]}, "Action": ["s3:ListBucket"], "Resource": ["arn:aws:s3:::B"],
		 "Condition": {"StringLike": {"s3:prefix": "pub/*"}}}]}`, ":B", ":"+*bucket)
	someTags  = &types.Tagging{TagSet: []types.Tag{{Key: new("z"), Value: new("1")}, {Key: new("a"), Value: new("")}}}
	someRules = &types.CORSConfiguration{CORSRules: []types.CORSRule{{
		AllowedOrigins: []string{"https://*.example.org"}, AllowedMethods: []string{"GET", "PUT"}, AllowedHeaders: []string{"x-amz-*"},
	}}}
)

// anyoneGets checks the status of unsigned requests for paths in the bucket.
func (g *gateway) anyoneGets(status int, paths ...string) {
	g.t.Helper()
	for _, path := range paths {
		if got, answer := g.plain(http.MethodGet, "/"+*bucket+path, ""); got != status {
			g.t.Errorf("GET %s got %d %.200s, want %d", path, got, answer, status)
		}
	}
}

func TestAPolicyMakesAPrefixPublic(t *testing.T) {
	g := start(t)
	for _, key := range []string{"pub/a", "public", "private/../pub/a", "pub/../private"} {
		g.put(key, []byte(key))
	}
	same(t, code(g.GetBucketPolicy(ctx, &sdk.GetBucketPolicyInput{Bucket: bucket})), "NoSuchBucketPolicy")
	g.anyoneGets(http.StatusForbidden, "/pub/a")
	must(g.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: &publicPrefix}))
	deny := strings.Replace(publicPrefix, "Allow", "Deny", 1)
	same(t, code(g.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: &deny})), "NotImplemented")

	g = g.crash()
	same(t, *must(g.GetBucketPolicy(ctx, &sdk.GetBucketPolicyInput{Bucket: bucket})).Policy, publicPrefix)
	same(t, *must(g.GetBucketPolicyStatus(ctx, &sdk.GetBucketPolicyStatusInput{Bucket: bucket})).PolicyStatus.IsPublic, true)
	g.anyoneGets(http.StatusOK, "/pub/a", "/pub/../private", "?prefix=pub/", "?list-type=2&prefix=pub/a")
	g.anyoneGets(http.StatusNotFound, "/pub/absent")
	g.anyoneGets(http.StatusForbidden, "/public", "/absent", "/private/../pub/a", "/pub/a?versionId=null", "/pub/a?acl", "/pub/a?tagging",
		"", "?prefix=pub", "?prefix=&prefix=pub/", "?policy", "?uploads&prefix=pub/")
	g.anyoneGets(http.StatusBadRequest, "/pub/a?response-content-type=text/html")
	answers(t, http.StatusOK, "pub/a")(g.plain(http.MethodGet, "/pub/a", "", "Host", *bucket+".localhost"))
	answers(t, http.StatusForbidden, "AccessDenied")(g.plain(http.MethodPut, "/"+*bucket+"/pub/a", "x"))
	answers(t, http.StatusForbidden, "AccessDenied")(g.plain(http.MethodDelete, "/"+*bucket+"/pub/a", ""))
	answers(t, http.StatusForbidden, "AccessDenied")(g.plain(http.MethodGet, "/absent/pub/a", ""))

	must(g.DeleteBucketPolicy(ctx, &sdk.DeleteBucketPolicyInput{Bucket: bucket}))
	g.anyoneGets(http.StatusForbidden, "/pub/a", "?prefix=pub/")
}

func TestACLs(t *testing.T) {
	g := start(t)
	const public, private = types.ObjectCannedACLPublicRead, types.ObjectCannedACLPrivate
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("shown"), ACL: public}))
	must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new(*bucket + "/shown")}))
	g.anyoneGets(http.StatusOK, "/shown")
	g.anyoneGets(http.StatusForbidden, "/copy", "/absent", "", "/shown?acl")

	shown := must(g.GetObjectAcl(ctx, &sdk.GetObjectAclInput{Bucket: bucket, Key: new("shown")}))
	grants := &types.AccessControlPolicy{Owner: shown.Owner, Grants: shown.Grants}
	must(g.PutObjectAcl(ctx, &sdk.PutObjectAclInput{Bucket: bucket, Key: new("copy"), AccessControlPolicy: grants}))
	must(g.PutObjectAcl(ctx, &sdk.PutObjectAclInput{Bucket: bucket, Key: new("shown"), ACL: private}))
	g.anyoneGets(http.StatusOK, "/copy")
	g.anyoneGets(http.StatusForbidden, "/shown")

	must(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, ACL: types.BucketCannedACLPublicRead}))
	same(t, len(must(g.GetBucketAcl(ctx, &sdk.GetBucketAclInput{Bucket: bucket})).Grants), 2)
	g.anyoneGets(http.StatusOK, "", "?list-type=2")
	g.anyoneGets(http.StatusNotFound, "/absent")
	g.anyoneGets(http.StatusForbidden, "/shown")
	off := &sdk.PutBucketOwnershipControlsInput{Bucket: bucket, OwnershipControls: &types.OwnershipControls{
		Rules: []types.OwnershipControlsRule{{ObjectOwnership: types.ObjectOwnershipBucketOwnerEnforced}},
	}}
	same(t, code(g.PutBucketOwnershipControls(ctx, off)), "InvalidBucketAclWithObjectOwnership")
	must(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, ACL: types.BucketCannedACLPrivate}))
	must(g.PutBucketOwnershipControls(ctx, off))
	g.anyoneGets(http.StatusForbidden, "", "/copy")
	same(t, code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("new"), ACL: public})), "AccessControlListNotSupported")
	same(t, code(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, AccessControlPolicy: grants})), "AccessControlListNotSupported")
	must(g.DeleteBucketOwnershipControls(ctx, &sdk.DeleteBucketOwnershipControlsInput{Bucket: bucket}))
	g.anyoneGets(http.StatusOK, "/copy")
	g.put("copy", []byte("a new object is private"))
	g.anyoneGets(http.StatusForbidden, "/copy")

	grants.Grants[0].Permission = types.PermissionWrite
	same(t, code(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, AccessControlPolicy: grants})), "NotImplemented")
	same(t, code(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, ACL: "public-ready"})), "InvalidArgument")
}

func TestOldVersionsAreNotPublicWithTheNew(t *testing.T) {
	g := start(t)
	must(g.PutBucketVersioning(ctx, &sdk.PutBucketVersioningInput{
		Bucket: bucket, VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	}))
	old := must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("pub/a")})).VersionId
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("pub/a"), ACL: types.ObjectCannedACLPublicRead}))
	must(g.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: &publicPrefix}))
	g.anyoneGets(http.StatusForbidden, "/pub/a?versionId="+*old, "/pub/a?versionId="+*old+"&versionId=", "?versions&prefix=pub/")
	g.anyoneGets(http.StatusBadRequest, "/pub/a?versionId=&versionId="+*old)
	must(g.PutObjectAcl(ctx, &sdk.PutObjectAclInput{Bucket: bucket, Key: new("pub/a"), VersionId: old, ACL: types.ObjectCannedACLPublicRead}))
	g.anyoneGets(http.StatusOK, "/pub/a?versionId="+*old)
}

func TestAPrivateObjectNeverPassesForThePublicOneBeforeIt(t *testing.T) {
	g := start(t)
	i := slices.IndexFunc(g.server.routes, func(r route) bool { return r.method == http.MethodGet && r.target == onObject && r.needs == "" })
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("key"), ACL: types.ObjectCannedACLPublicRead}))
	get := g.server.routes[i].controller
	g.server.routes[i].controller = func(c fiber.Ctx) (*controllers.Response, error) {
		same(t, g.tryPut("key", "secret"), "")
		return get(c)
	}
	g.anyoneGets(http.StatusForbidden, "/key")
}

func TestPrivateReadsOverruleAllElse(t *testing.T) {
	g := start(t)
	must(g.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: &publicPrefix}))
	shown := &sdk.PutObjectInput{Bucket: bucket, Key: new("pub/a"), ACL: types.ObjectCannedACLPublicRead}
	must(g.PutObject(ctx, shown))
	g.server.backend.gate.privateReads = true
	g.anyoneGets(http.StatusForbidden, "/pub/a", "?prefix=pub/")
	same(t, code(g.PutObject(ctx, shown)), "AccessDenied")
	same(t, code(g.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: &publicPrefix})), "AccessDenied")
}

func TestCORS(t *testing.T) {
	g := start(t)
	const origin = "https://app.example.org"
	path := "/" + *bucket + "/key?uploads&X-Amz-Signature=stale"
	ask := func(origin, method string) (int, http.Header) {
		status, header, _ := exchange(g.newRequest(http.MethodOptions, path, "",
			"Origin", origin, "Access-Control-Request-Method", method, "Access-Control-Request-Headers", "X-Amz-Date"))
		return status, header
	}
	status, _ := ask(origin, "PUT")
	same(t, status, http.StatusForbidden)
	must(g.PutBucketCors(ctx, &sdk.PutBucketCorsInput{Bucket: bucket, CORSConfiguration: someRules}))
	same(t, fmt.Sprint(must(g.GetBucketCors(ctx, &sdk.GetBucketCorsInput{Bucket: bucket})).CORSRules), fmt.Sprint(someRules.CORSRules))
	status, header := ask(origin, "PUT")
	same(t, fmt.Sprint(status, " ", header.Get("Access-Control-Allow-Origin"), " ", header.Get("Access-Control-Allow-Headers")), "200 "+origin+" x-amz-date")
	for _, refused := range [][2]string{{origin, "DELETE"}, {"https://example.com", "PUT"}} {
		status, header = ask(refused[0], refused[1])
		same(t, fmt.Sprint(status, header.Get("Access-Control-Allow-Origin")), "403")
	}
	// A rule lets a page see the answer, and gives it no right.
	status, header, _ = exchange(g.newRequest(http.MethodGet, "/"+*bucket+"/key", "", "Origin", origin))
	same(t, fmt.Sprint(status, header.Get("Access-Control-Allow-Origin")), "403"+origin)
	many := &types.CORSConfiguration{CORSRules: slices.Repeat(someRules.CORSRules, maxCORSRules+1)}
	same(t, code(g.PutBucketCors(ctx, &sdk.PutBucketCorsInput{Bucket: bucket, CORSConfiguration: many})), "MalformedXML")
}

func TestSettingsComeAndGoWithTheirBucket(t *testing.T) {
	g, other := start(t), new("other")
	before := g.entries()
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{
		Bucket: other, ACL: types.BucketCannedACLPublicRead, CreateBucketConfiguration: &types.CreateBucketConfiguration{Tags: someTags.TagSet},
	}))
	same(t, code(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: other})), "BucketAlreadyOwnedByYou")
	answers(t, http.StatusOK, "ListBucketResult")(g.plain(http.MethodGet, "/other", ""))
	tags := must(g.GetBucketTagging(ctx, &sdk.GetBucketTaggingInput{Bucket: other})).TagSet
	same(t, *tags[0].Key+*tags[1].Key+*tags[1].Value, "az1")
	must(g.DeleteBucketTagging(ctx, &sdk.DeleteBucketTaggingInput{Bucket: other}))
	same(t, code(g.GetBucketTagging(ctx, &sdk.GetBucketTaggingInput{Bucket: other})), "NoSuchTagSet")
	must(g.PutBucketTagging(ctx, &sdk.PutBucketTaggingInput{Bucket: other, Tagging: someTags}))
	must(g.DeleteBucket(ctx, &sdk.DeleteBucketInput{Bucket: other}))
	same(t, code(g.PutBucketTagging(ctx, &sdk.PutBucketTaggingInput{Bucket: other, Tagging: someTags})), "NoSuchBucket")
	same(t, slices.Equal(g.entries(), before), true)
}

func TestDefaultEncryptionIsTheGateways(t *testing.T) {
	g := start(t)
	set := func(algorithm types.ServerSideEncryption) string {
		return code(g.PutBucketEncryption(ctx, &sdk.PutBucketEncryptionInput{Bucket: bucket, ServerSideEncryptionConfiguration: &types.ServerSideEncryptionConfiguration{
			Rules: []types.ServerSideEncryptionRule{{ApplyServerSideEncryptionByDefault: &types.ServerSideEncryptionByDefault{SSEAlgorithm: algorithm}}},
		}}))
	}
	same(t, set("AES256"), "")
	same(t, set("aws:kms"), "NotImplemented")
	answers(t, http.StatusOK, ">AES256<")(g.owner().signedV2(http.MethodGet, "/"+*bucket+"?encryption", ""))
	g.server.backend.encrypt = false
	same(t, set("AES256"), "NotImplemented")
	answers(t, http.StatusNotFound, "s3_encrypt")(g.owner().signedV2(http.MethodGet, "/"+*bucket+"?encryption", ""))
}

func TestContradictoryEncryptionIsInvalid(t *testing.T) {
	g := start(t)
	for _, in := range []sdk.PutObjectInput{
		{ServerSideEncryption: "rot13"}, {ServerSideEncryption: "AES256", SSEKMSKeyId: new("id")},
		{ServerSideEncryption: "AES256", SSECustomerAlgorithm: new("AES256")}, {SSECustomerKey: new("key")},
	} {
		in.Bucket, in.Key = bucket, new("key")
		same(t, code(g.PutObject(ctx, &in)), "InvalidArgument")
	}
	same(t, len(g.entries()), 1)
}

func TestLevel1StoresNothingNew(t *testing.T) {
	store := stripetest.New(4)
	store.SetLevel(1)
	g := attach(t, store)
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: bucket, ObjectOwnership: types.ObjectOwnershipBucketOwnerEnforced}))
	must(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, ACL: types.BucketCannedACLPrivate}))
	for i, got := range []error{
		failure(g.server.CreateKey(ctx, api.S3KeyRequest{Name: "a", Access: api.S3Read})),
		failure(g.PutBucketPolicy(ctx, &sdk.PutBucketPolicyInput{Bucket: bucket, Policy: &publicPrefix})),
		failure(g.PutBucketCors(ctx, &sdk.PutBucketCorsInput{Bucket: bucket, CORSConfiguration: someRules})),
		failure(g.PutBucketTagging(ctx, &sdk.PutBucketTaggingInput{Bucket: bucket, Tagging: someTags})),
		failure(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("key"), ACL: types.ObjectCannedACLPublicRead})),
	} {
		if got == nil || !strings.Contains(got.Error(), "avidp2p swarm upgrade") {
			t.Errorf("call %d: %v", i, got)
		}
	}
	same(t, len(g.entries()), 1)
}

func failure[T any](_ T, err error) error { return err }

func TestBucketNames(t *testing.T) {
	g := start(t)
	for _, name := range []string{"foo..bar", "foo.-bar", "foo-.bar"} {
		same(t, code(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: &name})), "InvalidBucketName")
	}
	// The first release took such names.
	check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
		txn.Put(bucketPrefix+"foo..bar", attributes{}.now().encode(), nil)
		return nil
	}))
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: new("foo..bar"), Key: new("key")}))
	same(t, code(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new("foo..bar")})), "BucketAlreadyOwnedByYou")
}

func TestVectorOfASetting(t *testing.T) {
	g := start(t)
	must(g.PutBucketAcl(ctx, &sdk.PutBucketAclInput{Bucket: bucket, ACL: types.BucketCannedACLPublicRead}))
	entry := must(must(g.server.backend.catalog.View()).Get("s" + *bucket + "/acl"))
	same(t, hex.EncodeToString(entry.Meta), "a261644b7075626c69632d72656164617601")
}
