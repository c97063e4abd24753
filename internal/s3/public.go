package s3

import (
	"bytes"
	"encoding/xml"
	"net/http"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// What anyone may read without a key: that which a bucket's policy or an ACL allows.

var errUnsigned = denied("the request is not signed, and asks for nothing that is public: use an S3 client, with the keys from `avidp2p s3 credentials`")

var policySetting = setting{
	name: "policy", missing: s3err.GetAPIError(s3err.ErrNoSuchBucketPolicy), contentType: fiber.MIMEApplicationJSON, status: http.StatusNoContent,
	parse: func(g *gatekeeper, c fiber.Ctx) ([]byte, error) {
		document := bytes.TrimPrefix(c.BodyRaw(), []byte("\ufeff"))
		if _, err := access.ParsePolicy(document, c.Params("bucket")); err != nil {
			return nil, err
		}
		return document, g.mayPublish(c)
	},
}

// mayPublish refuses to make something public that would not be, or for a key that may not.
func (g *gatekeeper) mayPublish(c fiber.Ctx) error {
	if who := callerOf(c.RequestCtx()); who.Right < access.Write {
		return denied("the key %s has %s access, and making anything public needs write", who.Name, who.Right)
	}
	if g.privateReads {
		return denied("nothing can be public while the gateway has private_reads = true in its config.toml")
	}
	return g.needsLevel2("public access")
}

// authorizeAnyone asks no seat, so that a refused stranger causes no traffic in the swarm.
// Nor does one learn which buckets exist.
func (g *gatekeeper) authorizeAnyone(c fiber.Ctx, r route, who *caller) error {
	if g.privateReads || r.public == "" {
		return errUnsigned
	}
	view, err := g.catalog.Peek()
	if err != nil {
		return err
	}
	asked := access.Request{Action: r.public, Bucket: c.Params("bucket"), Key: keyOf(c)}
	if c.Query("versionId") != "" {
		asked.Action = asked.Action.OfVersion()
	}
	if r.target == onBucket && r.method == http.MethodGet && c.Request().URI().QueryArgs().Has("prefix") {
		asked.Prefix = new(c.Query("prefix"))
	}
	if who.byPolicy, err = allowedToAnyone(view, asked); who.byPolicy || err != nil {
		return err
	}
	if r.public != access.GetObject {
		return errUnsigned
	}

	object, err := findVersion(view, asked.Bucket, asked.Key, c.Query("versionId"))
	if err == nil && object.Public {
		return aclsCount(view, asked.Bucket, errUnsigned)
	}
	// That a key does not exist is told only to those who could list it.
	listing := access.Request{Action: access.ListBucket, Bucket: asked.Bucket, Prefix: &asked.Key}
	if listed, _ := allowedToAnyone(view, listing); listed && err != nil && s3Error(err).BaseError().Code == "NoSuchKey" {
		return errNoSuchKey
	}
	return errUnsigned
}

func allowedToAnyone(view catalog.View, asked access.Request) (bool, error) {
	if asked.Action == access.ListBucket || asked.Action == access.ListBucketVersions {
		// A bucket has no such ACL while ACLs are turned off.
		if acl, err := aclSetting.read(view, asked.Bucket); acl != nil || err != nil {
			return err == nil, err
		}
	}
	document, err := policySetting.read(view, asked.Bucket)
	if document == nil || err != nil {
		return false, err
	}
	policy, err := access.ParsePolicy(document, asked.Bucket)
	return policy.Allows(asked), err
}

// mayRead judges the very object that is about to be served. A private one may have
// taken the place of the public one that authorizeAnyone saw.
func (who *caller) mayRead(object attributes) error {
	if who.anonymous() && !who.byPolicy && !object.Public {
		return errUnsigned
	}
	return nil
}

func (g *gatekeeper) policyStatus(c fiber.Ctx) (*controllers.Response, error) {
	view, err := g.viewBucket(c.Params("bucket"))
	if err != nil {
		return nil, err
	}
	var status struct {
		XMLName  xml.Name `xml:"http://s3.amazonaws.com/doc/2006-03-01/ PolicyStatus"`
		IsPublic bool
	}
	for _, s := range []setting{policySetting, aclSetting} {
		document, err := s.read(view, c.Params("bucket"))
		if err != nil {
			return nil, err
		}
		status.IsPublic = status.IsPublic || document != nil && !g.privateReads
	}
	return &controllers.Response{Data: status}, nil
}
