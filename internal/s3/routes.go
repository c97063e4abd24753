package s3

import (
	"bytes"
	"net/http"
	"slices"
	"strings"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/signature"
)

// target is what a request's path names.
type target int

const (
	onService target = iota
	onBucket
	onObject
)

// route is one supported call.
type route struct {
	method string
	target target
	// The call has all the query parameters in needs, and may have those in takes.
	needs, takes string
	copies       bool
	// streams means that the body is an object's data.
	streams bool
	// form means that the body is an HTML form, which has the signature.
	form bool
	// adds means that an append key may make the call.
	adds bool
	// public is what a policy must allow for anyone to make the call, or "" if none can.
	public     access.Action
	controller controllers.Controller
}

func (b *backend) controllers() controllers.S3ApiController {
	return controllers.New(b, auth.IAMServiceSingle{}, nil, nil, nil, false, true, "", maxParts)
}

func (b *backend) routes() []route {
	c, v := b.controllers(), versionCalls{b.bucketStore}
	const (
		get, head, put = http.MethodGet, http.MethodHead, http.MethodPut
		post, remove   = http.MethodPost, http.MethodDelete
		listing        = "prefix delimiter encoding-type "
		reading        = "versionId partNumber response-cache-control response-content-disposition " +
			"response-content-encoding response-content-language response-content-type response-expires"
	)
	calls := []route{
		{method: get, target: onService, takes: "prefix max-buckets continuation-token bucket-region", controller: c.ListBuckets},

		{method: put, target: onBucket, adds: true, controller: b.gate.withFirstSettings(c.CreateBucket)},
		{method: head, target: onBucket, public: access.ListBucket, controller: c.HeadBucket},
		{method: remove, target: onBucket, controller: c.DeleteBucket},
		{method: get, target: onBucket, needs: "location", public: access.GetBucketLocation, controller: c.GetBucketLocation},
		{method: get, target: onBucket, needs: "versioning", controller: v.getVersioning},
		{method: put, target: onBucket, needs: "versioning", controller: v.putVersioning},
		{method: get, target: onBucket, needs: "versions", takes: listing + "key-marker version-id-marker max-keys", public: access.ListBucketVersions, controller: b.listVersions},
		{method: get, target: onBucket, needs: "object-lock", controller: v.getLockConfiguration},
		{method: put, target: onBucket, needs: "object-lock", controller: v.putLockConfiguration},
		{method: get, target: onBucket, needs: "lifecycle", controller: v.getLifecycle},
		{method: put, target: onBucket, needs: "lifecycle", controller: v.putLifecycle},
		{method: remove, target: onBucket, needs: "lifecycle", controller: v.deleteLifecycle},
		{method: get, target: onBucket, takes: listing + "marker max-keys", public: access.ListBucket, controller: c.ListObjects},
		{method: get, target: onBucket, needs: "list-type", takes: listing + "continuation-token start-after max-keys fetch-owner", public: access.ListBucket, controller: c.ListObjectsV2},
		{method: get, target: onBucket, needs: "uploads", takes: listing + "key-marker upload-id-marker max-uploads", controller: c.ListMultipartUploads},
		{method: post, target: onBucket, needs: "delete", controller: b.deleteObjects},

		{method: put, target: onObject, streams: true, adds: true, controller: c.PutObject},
		{method: put, target: onObject, copies: true, adds: true, controller: anySource(c.CopyObject)},
		{method: get, target: onObject, takes: reading, public: access.GetObject, controller: c.GetObject},
		{method: head, target: onObject, takes: reading, public: access.GetObject, controller: c.HeadObject},
		{method: remove, target: onObject, takes: "versionId", controller: c.DeleteObject},
		{method: get, target: onObject, needs: "attributes", takes: "versionId", controller: withPartsCount(c.GetObjectAttributes)},
		{method: get, target: onObject, needs: "tagging", takes: "versionId", public: access.GetObjectTagging, controller: sortedTags(c.GetObjectTagging)},
		{method: put, target: onObject, needs: "tagging", takes: "versionId", controller: c.PutObjectTagging},
		{method: remove, target: onObject, needs: "tagging", takes: "versionId", controller: c.DeleteObjectTagging},
		{method: get, target: onObject, needs: "retention", takes: "versionId", controller: v.getRetention},
		{method: put, target: onObject, needs: "retention", takes: "versionId", controller: v.putRetention},
		{method: get, target: onObject, needs: "legal-hold", takes: "versionId", controller: v.getLegalHold},
		{method: put, target: onObject, needs: "legal-hold", takes: "versionId", controller: v.putLegalHold},

		{method: post, target: onObject, needs: "uploads", adds: true, controller: c.CreateMultipartUpload},
		{method: put, target: onObject, needs: "uploadId partNumber", streams: true, adds: true, controller: c.UploadPart},
		{method: put, target: onObject, needs: "uploadId partNumber", copies: true, adds: true, controller: anySource(c.UploadPartCopy)},
		{method: get, target: onObject, needs: "uploadId", takes: "max-parts part-number-marker", controller: c.ListParts},
		{method: post, target: onObject, needs: "uploadId", adds: true, controller: locatedByHost(c.CompleteMultipartUpload)},
		{method: remove, target: onObject, needs: "uploadId", adds: true, controller: c.AbortMultipartUpload},

		{method: post, target: onBucket, form: true, adds: true, controller: c.PutObject},
		{method: get, target: onBucket, needs: "acl", controller: b.gate.getBucketACL},
		{method: put, target: onBucket, needs: "acl", controller: b.gate.putBucketACL},
		{method: get, target: onObject, needs: "acl", takes: "versionId", controller: b.gate.getObjectACL},
		{method: put, target: onObject, needs: "acl", takes: "versionId", controller: b.gate.putObjectACL},
		{method: get, target: onBucket, needs: "policyStatus", controller: b.gate.policyStatus},
		{method: get, target: onBucket, needs: "encryption", controller: b.inBucket(b.getEncryption)},
		{method: put, target: onBucket, needs: "encryption", controller: b.inBucket(b.putEncryption)},
		{method: remove, target: onBucket, needs: "encryption", controller: b.inBucket(deleteEncryption)},
	}
	for _, s := range []setting{policySetting, corsSetting, taggingSetting, ownershipSetting} {
		calls = append(calls, b.gate.settingRoutes(s)...)
	}
	return calls
}

// findRoute matches the query exactly. S3 tells calls apart by it alone, so
// overlooking a parameter could turn a rename into a write of nothing.
func findRoute(routes []route, c fiber.Ctx, on target) (route, error) {
	var names []string
	method, copies := c.Method(), c.Get(copySource) != ""
	presignedV2 := utils.IsPresignedURLAuthV2(c)
	for name := range c.Request().URI().QueryArgs().All() {
		copies = copies || strings.EqualFold(string(name), copySource)
		// These sign a URL, or annotate it.
		if !bytes.HasPrefix(bytes.ToLower(name), []byte("x-")) && (!presignedV2 || !signature.InURLV2(string(name))) {
			names = append(names, string(name))
		}
	}
	for _, r := range routes {
		if r.method == method && r.target == on && r.copies == copies &&
			subset(strings.Fields(r.needs), names) && subset(names, strings.Fields(r.needs+" "+r.takes)) {
			return r, nil
		}
	}
	return route{}, notImplemented(strings.TrimSpace("this call: " + method + " " + strings.Join(names, ", ")))
}

func subset(some, all []string) bool {
	return !slices.ContainsFunc(some, func(name string) bool { return !slices.Contains(all, name) })
}

// unsupportedHeaders are prefixes of headers that ask for a promise which would
// not be kept.
var unsupportedHeaders = []string{
	"x-amz-grant-", "x-amz-object-lock-", "x-amz-write-offset-bytes", "x-amz-website-redirect-location",
	"x-amz-server-side-encryption-", "x-amz-copy-source-server-side-encryption-",
}

func (b *backend) checkHeaders(c fiber.Ctx) error {
	if err := checkEncryptionHeaders(c); err != nil {
		return err
	}
	for rawName, rawValue := range c.Request().Header.All() {
		name, value := strings.ToLower(string(rawName)), string(rawValue)
		supported := true
		switch name {
		case "x-amz-acl":
			if err := b.gate.checkACLHeader(c); err != nil {
				return err
			}
		case "x-amz-server-side-encryption":
			supported = value == "AES256" && b.encrypt
		case "x-amz-bucket-object-lock-enabled":
			supported = strings.EqualFold(value, "false") || strings.EqualFold(value, "true")
		case "x-amz-object-lock-mode", "x-amz-object-lock-retain-until-date", "x-amz-object-lock-legal-hold":
		case "x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner":
			if value != b.gate.owner {
				return denied("the bucket's owner is the access key from `avidp2p s3 credentials`")
			}
		default:
			supported = !slices.ContainsFunc(unsupportedHeaders, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
		}
		if !supported {
			return notImplemented("the header " + name + " as given")
		}
	}
	if query := c.Request().URI().QueryArgs(); query.Has("versionId") && len(query.Peek("versionId")) == 0 {
		return invalidArgument("the version id is empty")
	}
	return checkVersionID(c.Query("versionId"))
}

// inBucket is for a controller that does not look for the bucket itself.
func (b *backend) inBucket(next controllers.Controller) controllers.Controller {
	return func(c fiber.Ctx) (*controllers.Response, error) {
		if _, err := b.viewBucket(c.Params("bucket")); err != nil {
			return nil, err
		}
		return next(c)
	}
}

// verifyXML checks the checksums of a body that is not an object's data. Those
// of a request that completes an upload describe the object instead.
func verifyXML(c fiber.Ctx) error {
	if len(c.BodyRaw()) == 0 || c.Query("uploadId") != "" {
		return nil
	}
	return middlewares.VerifyChecksums(false, false, false)(c)
}
