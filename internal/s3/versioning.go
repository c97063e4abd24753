package s3

import (
	"encoding/xml"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// versioningLevel is the swarm's format level from which the catalog is closed to gateways that
// know none of the settings below, and would delete what those protect.
const versioningLevel = 2

// bucketFields are the attributes of a bucket.
type bucketFields struct {
	// Versioning is "" until it is first set, and never again.
	Versioning types.BucketVersioningStatus `cbor:"bv,omitempty"`
	// Locking, once set, stays. So does versioning then.
	Locking bool `cbor:"bl,omitempty"`
	// A new version that asks for no retention gets this one, for so many days or years.
	DefaultMode  types.ObjectLockRetentionMode `cbor:"bm,omitempty"`
	DefaultDays  int32                         `cbor:"bd,omitempty"`
	DefaultYears int32                         `cbor:"by,omitempty"`
}

// withLocking is a bucket that is made with object lock.
var withLocking = bucketFields{Locking: true, Versioning: types.BucketVersioningStatusEnabled}

// needsLevel2 refuses a feature while the swarm's format level is too low for it.
func (b *bucketStore) needsLevel2(what string) error {
	if b.swarm.Level() < versioningLevel {
		return invalidRequest("%s needs format level 2: upgrade every storage node, then run `avidp2p swarm upgrade` on the admin's node", what)
	}
	return nil
}

func (b *bucketStore) viewSettings(bucket string) (bucketFields, error) {
	view, err := b.catalog.View()
	if err != nil {
		return bucketFields{}, err
	}
	found, err := readBucket(view, bucket)
	return found.bucketFields, err
}

func (b *bucketStore) changeSettings(bucket string, edit func(*bucketFields) error) error {
	return b.catalog.Update(func(txn *catalog.Txn) error {
		found, err := readBucket(txn.View, bucket)
		if err == nil {
			err = edit(&found.bucketFields)
		}
		txn.Put(bucketPrefix+bucket, found.encode(), nil)
		return err
	})
}

// versionCalls answers the calls about versioning, locks and lifecycle rules, which versitygw's
// controllers would not get right.
type versionCalls struct{ *bucketStore }

func (b versionCalls) getVersioning(c fiber.Ctx) (*controllers.Response, error) {
	settings, err := b.viewSettings(c.Params("bucket"))
	var out s3response.GetBucketVersioningOutput
	if settings.Versioning != "" {
		out.Status = &settings.Versioning
	}
	return &controllers.Response{Data: out}, err
}

func (b versionCalls) putVersioning(c fiber.Ctx) (*controllers.Response, error) {
	var in struct {
		Status    types.BucketVersioningStatus
		MfaDelete types.MFADelete
		Other     unknownElements `xml:",any"`
	}
	if xml.Unmarshal(c.BodyRaw(), &in) != nil || in.Status != types.BucketVersioningStatusEnabled && in.Status != types.BucketVersioningStatusSuspended {
		return nil, errMalformedXML
	}
	if in.MfaDelete != "" && in.MfaDelete != types.MFADeleteDisabled {
		return nil, notImplemented("MFA delete")
	}
	if err := in.Other.refuse("a bucket's versioning"); err != nil {
		return nil, err
	}
	return &controllers.Response{}, b.setVersioning(c.Params("bucket"), in.Status)
}

func (b *bucketStore) setVersioning(bucket string, status types.BucketVersioningStatus) error {
	if err := b.needsLevel2("versioning"); err != nil {
		return err
	}
	return b.changeSettings(bucket, func(settings *bucketFields) error {
		if settings.Versioning = status; settings.Locking && status != types.BucketVersioningStatusEnabled {
			return apiError(http.StatusConflict, "InvalidBucketState", "a bucket with object lock cannot suspend its versioning")
		}
		return nil
	})
}

// unknownElements gathers what an XML body asks for beyond what its type reads.
type unknownElements []struct{ XMLName xml.Name }

func (u unknownElements) refuse(where string) error {
	if len(u) > 0 {
		return notImplemented(u[0].XMLName.Local + " in " + where)
	}
	return nil
}
