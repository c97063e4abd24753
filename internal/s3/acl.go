package s3

import (
	"encoding/xml"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// An ACL is either private or public-read. As in S3, the second lets anyone get an
// object, or list a bucket; it does not pass from a bucket to its objects.

const aclHeader = "X-Amz-Acl"

// aclSetting is there while the bucket's ACL is public-read.
var aclSetting = setting{name: "acl"}

var errACLsOff = apiError(http.StatusBadRequest, "AccessControlListNotSupported",
	"the bucket's ownership is BucketOwnerEnforced, which turns ACLs off: use a bucket policy")

// ownershipSetting says whether ACLs are turned off. There is one owner in any case.
var ownershipSetting = setting{
	name: "ownershipControls", missing: s3err.GetAPIError(s3err.ErrOwnershipControlsNotFound),
	parse: func(_ *gatekeeper, c fiber.Ctx) ([]byte, error) {
		var controls ownershipControls
		if xml.Unmarshal(c.BodyRaw(), &controls) != nil || len(controls.Rules) != 1 {
			return nil, errMalformedXML
		}
		return ownershipDocument(controls.Rules[0])
	},
	check: func(view catalog.View, bucket string, document []byte) error {
		if acl, err := aclSetting.read(view, bucket); acl == nil || !turnsACLsOff(document) {
			return err
		}
		return s3err.GetAPIError(s3err.ErrInvalidBucketAclWithObjectOwnership)
	},
}

type ownershipControls struct {
	XMLName xml.Name                `xml:"OwnershipControls"`
	Rules   []types.ObjectOwnership `xml:"Rule>ObjectOwnership"`
}

func ownershipDocument(rule types.ObjectOwnership) ([]byte, error) {
	for _, known := range rule.Values() {
		if rule == known {
			return xml.Marshal(ownershipControls{Rules: []types.ObjectOwnership{rule}})
		}
	}
	return nil, s3err.GetInvalidArgObjectOwnership(string(rule))
}

func turnsACLsOff(ownership []byte) bool {
	off, _ := ownershipDocument(types.ObjectOwnershipBucketOwnerEnforced)
	return string(ownership) == string(off)
}

// aclsCount returns refusal if the bucket has turned ACLs off.
func aclsCount(view catalog.View, bucket string, refusal error) error {
	ownership, err := ownershipSetting.read(view, bucket)
	if turnsACLsOff(ownership) {
		return refusal
	}
	return err
}

// checkACLHeader runs for every request that has a canned ACL.
func (g *gatekeeper) checkACLHeader(c fiber.Ctx) error {
	if public, err := access.ParseCannedACL(c.Get(aclHeader)); !public {
		return err
	}
	if err := g.mayPublish(c); err != nil {
		return err
	}
	return g.precheck(func(view catalog.View) error { return aclsCount(view, c.Params("bucket"), errACLsOff) })
}

// wantsPublic reads a request that sets an ACL.
func (g *gatekeeper) wantsPublic(c fiber.Ctx) (bool, error) {
	canned, document := c.Get(aclHeader), c.BodyRaw()
	switch {
	case canned != "" && len(document) > 0:
		return false, apiError(http.StatusBadRequest, "UnexpectedContent", "give the ACL either in x-amz-acl or in the body")
	case canned != "":
		return access.ParseCannedACL(canned)
	}
	public, err := access.ParseACL(document, g.owner)
	if public {
		err = g.mayPublish(c)
	}
	return public, err
}

func (g *gatekeeper) getBucketACL(c fiber.Ctx) (*controllers.Response, error) {
	view, err := g.viewBucket(c.Params("bucket"))
	if err != nil {
		return nil, err
	}
	acl, err := aclSetting.read(view, c.Params("bucket"))
	return &controllers.Response{Data: access.DescribeACL(g.owner, acl != nil)}, err
}

func (g *gatekeeper) putBucketACL(c fiber.Ctx) (*controllers.Response, error) {
	public, err := g.wantsPublic(c)
	if err != nil {
		return nil, err
	}
	bucket := c.Params("bucket")
	return &controllers.Response{}, g.catalog.Update(func(txn *catalog.Txn) error {
		if err := findBucket(txn.View, bucket); err != nil {
			return err
		}
		if !public {
			aclSetting.write(txn, bucket, nil)
			return nil
		}
		aclSetting.write(txn, bucket, []byte(access.PublicRead))
		return aclsCount(txn.View, bucket, errACLsOff)
	})
}

func (g *gatekeeper) getObjectACL(c fiber.Ctx) (*controllers.Response, error) {
	view, err := g.catalog.View()
	if err != nil {
		return nil, err
	}
	object, err := findVersion(view, c.Params("bucket"), keyOf(c), c.Query("versionId"))
	if err != nil {
		return nil, err
	}
	ownership, err := ownershipSetting.read(view, c.Params("bucket"))
	return &controllers.Response{Data: access.DescribeACL(g.owner, object.Public && !turnsACLsOff(ownership))}, err
}

func (g *gatekeeper) putObjectACL(c fiber.Ctx) (*controllers.Response, error) {
	public, err := g.wantsPublic(c)
	if err != nil {
		return nil, err
	}
	bucket, key := c.Params("bucket"), keyOf(c)
	_, err = g.amend(bucket, key, c.Query("versionId"), func(h *history, v *version) error {
		if v.Public = public; public {
			return aclsCount(h.view, bucket, errACLsOff)
		}
		return nil
	})
	return &controllers.Response{}, err
}
