package s3

import (
	"context"
	"encoding/xml"
	"net/http"
	"net/url"
	"strings"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/s3/signature"
)

// caller is who sent a request. Its Key is zero if nobody signed it.
type caller struct {
	access.Key
	// byPolicy means that the bucket's policy allows this request to anyone.
	byPolicy bool
}

type callerKey struct{}

// callerOf takes the context that a controller passes on.
func callerOf(ctx context.Context) *caller { return ctx.Value(callerKey{}).(*caller) }

func (who *caller) anonymous() bool { return who.ID == "" }

// gatekeeper decides who may do what, and answers the calls that set that.
type gatekeeper struct {
	*bucketStore
	// owner is the main access key.
	owner        string
	privateReads bool
}

// furtherKey asks no seat: only this gateway makes and removes keys, and the call
// itself notices if another has taken over.
func (g *gatekeeper) furtherKey(id string) (access.Key, error) {
	view, err := g.catalog.Peek()
	if err != nil {
		return access.Key{}, err
	}
	return findKey(view, id)
}

// admit notes who the caller is. versitygw is told that it is the owner, so that
// authorize alone decides what it may do.
func (g *gatekeeper) admit(c fiber.Ctx, signer signature.Signer) (_ *caller, err error) {
	who := new(caller)
	switch signer.ID {
	case "":
		utils.ContextKeyPublicBucket.Set(c, true)
	case g.owner:
		who.Key = access.Key{ID: g.owner, Right: access.Main}
	default:
		who.Key, err = g.furtherKey(signer.ID)
	}
	c.RequestCtx().SetUserValue(callerKey{}, who)
	utils.ContextKeyRegion.Set(c, signer.Region)
	utils.ContextKeyParsedAcl.Set(c, auth.ACL{Owner: g.owner})
	utils.ContextKeyAccount.Set(c, auth.Account{Access: g.owner, Role: auth.RoleAdmin})
	utils.ContextKeyIsRoot.Set(c, true)
	return who, err
}

// right returns what a key needs for the call. A call that changes anything needs
// Write, unless its route says that it only adds.
func (r route) right() access.Right {
	switch {
	case r.method == http.MethodGet, r.method == http.MethodHead:
		return access.Read
	case r.adds:
		return access.Append
	}
	return access.Write
}

// authorize decides all that the request alone can tell. Whether a write would replace
// something is for mayWrite.
func (g *gatekeeper) authorize(c fiber.Ctx, r route, who *caller) error {
	bucket := c.Params("bucket")
	switch {
	case who.Right == access.Main:
		return nil
	case who.anonymous():
		return g.authorizeAnyone(c, r, who)
	case r.target != onService && !who.Reaches(bucket):
		return denied("the key %s has no access to the bucket %s", who.Name, bucket)
	case who.Right < r.right():
		return denied("the key %s has %s access, and this call needs %s", who.Name, who.Right, r.right())
	case r.copies && !who.Reaches(sourceBucket(c)):
		return denied("the key %s has no access to the bucket that it copies from", who.Name)
	case r.adds && !who.ownsUpload(c):
		return denied("the key %s has append access, and so cannot change an upload that another key began", who.Name)
	case r.needs == "legal-hold" && r.method == http.MethodPut && !placesHold(c):
		return denied("only the key from `avidp2p s3 credentials` can lift a legal hold")
	}
	// Clean-up code sends this with every deletion, so it is no reason to refuse one.
	c.Request().Header.Del("X-Amz-Bypass-Governance-Retention")
	return nil
}

// sourceBucket returns "" for a source that is malformed.
func sourceBucket(c fiber.Ctx) string {
	path, _, _ := strings.Cut(strings.TrimPrefix(c.Get(copySource), "/"), "?")
	path, _ = url.PathUnescape(path)
	bucket, _, _ := strings.Cut(path, "/")
	return bucket
}

func placesHold(c fiber.Ctx) bool {
	var hold struct{ Status string }
	return xml.Unmarshal(c.BodyRaw(), &hold) == nil && hold.Status == "ON"
}

// uploadMark ends the id of each multipart upload that an append key begins. The
// gateway chooses ids, so no other upload has that ending.
func (who *caller) uploadMark() string {
	if who.Right != access.Append {
		return ""
	}
	return "." + who.ID
}

func (who *caller) ownsUpload(c fiber.Ctx) bool {
	return !c.Request().URI().QueryArgs().Has("uploadId") || strings.HasSuffix(c.Query("uploadId"), who.uploadMark())
}

// mayWrite runs in the transaction that stores an object. Transactions run one after
// another, so of two append keys that race for a name one is refused, and no write
// lands once its key has been removed. Old versions count as a use of the name: a new
// one could replace the null version, or push another under a lifecycle rule.
func (who *caller) mayWrite(view catalog.View, bucket, key string) error {
	if who.Right == access.Main {
		return nil
	}
	if current, err := findKey(view, who.ID); err != nil {
		return err
	} else if current.ID == "" {
		return s3err.GetInvalidAccessKeyIdErr(who.ID)
	}
	if who.Right >= access.Write {
		return nil
	}
	used, err := hasVersions(view, bucket, key)
	if err == nil && used {
		err = denied("the key %s has append access, and so cannot write under a name that is in use", who.Name)
	}
	return err
}
