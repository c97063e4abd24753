package s3

import (
	"cmp"
	"context"
	"encoding/xml"
	"maps"
	"net/http"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// setting is a document that a bucket may have and that no write depends on. Each is
// an entry of its own in the catalog, so that a put does not read it.
type setting struct {
	// name is the query parameter of its calls.
	name    string
	missing error
	// parse returns the document to store, and check may refuse it as it is stored.
	parse func(*gatekeeper, fiber.Ctx) ([]byte, error)
	check func(view catalog.View, bucket string, document []byte) error
	// These are XML and 200 unless set.
	contentType string
	status      int
}

func settingPrefix(bucket string) string { return "s" + bucket + "/" }

const settingVersion = 1

type storedSetting struct {
	Version  uint   `cbor:"v"`
	Document []byte `cbor:"d"`
}

// read returns nil if the bucket has no such document.
func (s setting) read(view catalog.View, bucket string) ([]byte, error) {
	entry, err := view.Get(settingPrefix(bucket) + s.name)
	if err != nil || entry == nil {
		return nil, err
	}
	stored, err := codec.Unmarshal[storedSetting](entry.Meta, 2*maxSettingBytes)
	if err = cmp.Or(err, codec.CheckVersion(stored.Version, settingVersion)); err != nil {
		return nil, fault.Invalid.Errorf("cannot read the %s of the bucket %s in the S3 catalog: %w", s.name, bucket, err)
	}
	return stored.Document, nil
}

// write removes the document if it is nil.
func (s setting) write(txn *catalog.Txn, bucket string, document []byte) {
	if key := settingPrefix(bucket) + s.name; document == nil {
		txn.Delete(key)
	} else {
		txn.Put(key, codec.Marshal(storedSetting{settingVersion, document}), nil)
	}
}

func deleteSettings(txn *catalog.Txn, bucket string) error {
	for entry, err := range under(txn.View, settingPrefix(bucket), "") {
		if err != nil {
			return err
		}
		txn.Delete(entry.Key)
	}
	return nil
}

func (g *gatekeeper) settingRoutes(s setting) []route {
	store := func(c fiber.Ctx, document []byte, status int) (*controllers.Response, error) {
		bucket := c.Params("bucket")
		return &controllers.Response{MetaOpts: &controllers.MetaOptions{Status: status}}, g.catalog.Update(func(txn *catalog.Txn) error {
			s.write(txn, bucket, document)
			if err := findBucket(txn.View, bucket); err != nil || s.check == nil {
				return err
			}
			return s.check(txn.View, bucket, document)
		})
	}
	get := func(c fiber.Ctx) (*controllers.Response, error) {
		view, err := g.viewBucket(c.Params("bucket"))
		if err != nil {
			return nil, err
		}
		document, err := s.read(view, c.Params("bucket"))
		if document == nil {
			return nil, cmp.Or(err, s.missing)
		}
		c.Response().Header.SetContentType(cmp.Or(s.contentType, fiber.MIMEApplicationXML))
		return &controllers.Response{Data: document}, nil
	}
	put := func(c fiber.Ctx) (*controllers.Response, error) {
		document, err := s.parse(g, c)
		if err == nil && len(document) > maxSettingBytes {
			err = s3err.GetMaxMessageLengthExceeded(maxSettingBytes)
		}
		if err = cmp.Or(err, g.needsLevel2("a bucket's "+s.name)); err != nil {
			return nil, err
		}
		return store(c, document, s.status)
	}
	remove := func(c fiber.Ctx) (*controllers.Response, error) { return store(c, nil, http.StatusNoContent) }
	return []route{
		{method: http.MethodGet, target: onBucket, needs: s.name, controller: get},
		{method: http.MethodPut, target: onBucket, needs: s.name, controller: put},
		{method: http.MethodDelete, target: onBucket, needs: s.name, controller: remove},
	}
}

var taggingSetting = setting{
	name: "tagging", missing: s3err.GetAPIError(s3err.ErrBucketTaggingNotFound), status: http.StatusNoContent,
	parse: func(_ *gatekeeper, c fiber.Ctx) ([]byte, error) { return bucketTags(c.BodyRaw()) },
}

// bucketTags returns the tags in order, or nil if there are none.
func bucketTags(document []byte) ([]byte, error) {
	tags, err := utils.ParseTagging(document, utils.TagLimitBucket)
	if len(tags) == 0 {
		return nil, err
	}
	var sorted s3response.Tagging
	for _, key := range slices.Sorted(maps.Keys(tags)) {
		sorted.TagSet.Tags = append(sorted.TagSet.Tags, s3response.Tag{Key: key, Value: tags[key]})
	}
	return xml.Marshal(sorted)
}

var corsSetting = setting{
	name: "cors", missing: s3err.GetAPIError(s3err.ErrNoSuchCORSConfiguration),
	parse: func(_ *gatekeeper, c fiber.Ctx) ([]byte, error) {
		rules, err := auth.ParseCORSOutput(c.BodyRaw())
		if err != nil || len(rules.Rules) > maxCORSRules {
			return nil, errMalformedXML
		}
		if err := rules.Validate(); err != nil {
			return nil, err
		}
		return xml.Marshal(rules)
	},
}

// GetBucketCors is asked for every request that has an Origin, signed or not, and so
// asks no seat and does not tell whether the bucket exists.
func (b *backend) GetBucketCors(_ context.Context, bucket string) ([]byte, error) {
	view, err := b.catalog.Peek()
	if err != nil {
		return nil, err
	}
	document, err := corsSetting.read(view, bucket)
	if document == nil {
		return nil, cmp.Or(err, corsSetting.missing)
	}
	return document, nil
}

// firstSettings are those that a request gives the bucket which it creates.
type firstSettings struct{ acl, ownership, tags []byte }

type firstSettingsKey struct{}

func (g *gatekeeper) parseFirstSettings(c fiber.Ctx) (first firstSettings, err error) {
	// A swarm is in every location, so the one that the body asks for is dropped.
	var configuration s3response.CreateBucketConfiguration
	if body := c.BodyRaw(); len(body) > 0 && xml.Unmarshal(body, &configuration) != nil {
		return first, errMalformedXML
	}
	if len(configuration.TagSet) > 0 {
		var given s3response.Tagging
		for _, tag := range configuration.TagSet {
			given.TagSet.Tags = append(given.TagSet.Tags, s3response.Tag{Key: aws.ToString(tag.Key), Value: aws.ToString(tag.Value)})
		}
		document, _ := xml.Marshal(given) // it holds only strings
		first.tags, err = bucketTags(document)
		if err = cmp.Or(err, g.needsLevel2("a bucket's tagging")); err != nil {
			return first, err
		}
	}
	if c.Get(aclHeader) == access.PublicRead {
		first.acl = []byte(access.PublicRead)
	}
	// At level 1 no ACL can be public, so each kind of ownership means the same.
	if rule := c.Get("X-Amz-Object-Ownership"); rule != "" && g.needsLevel2("") == nil {
		first.ownership, err = ownershipDocument(types.ObjectOwnership(rule))
	}
	if first.acl != nil && turnsACLsOff(first.ownership) {
		err = s3err.GetAPIError(s3err.ErrInvalidBucketAclWithObjectOwnership)
	}
	return first, err
}

// withFirstSettings carries a new bucket's settings past versitygw, which has rules of
// its own for them.
func (g *gatekeeper) withFirstSettings(create controllers.Controller) controllers.Controller {
	return func(c fiber.Ctx) (*controllers.Response, error) {
		first, err := g.parseFirstSettings(c)
		if err != nil {
			return nil, err
		}
		c.RequestCtx().SetUserValue(firstSettingsKey{}, first)
		c.Request().ResetBody()
		c.Request().Header.Del(aclHeader)
		return create(c)
	}
}

func putFirstSettings(ctx context.Context, txn *catalog.Txn, bucket string) {
	first, _ := ctx.Value(firstSettingsKey{}).(firstSettings)
	aclSetting.write(txn, bucket, first.acl)
	ownershipSetting.write(txn, bucket, first.ownership)
	taggingSetting.write(txn, bucket, first.tags)
}
