package s3

import (
	"encoding/xml"
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"
)

// versitygw's own controllers check a lock before they call the backend, and another request
// could come in between. These check it in the transaction that makes the change.

type lockConfiguration struct {
	XMLName           xml.Name `xml:"ObjectLockConfiguration"`
	ObjectLockEnabled types.ObjectLockEnabled
	Default           *types.DefaultRetention `xml:"Rule>DefaultRetention"`
}

func (b versionCalls) getLockConfiguration(c fiber.Ctx) (*controllers.Response, error) {
	settings, err := b.viewSettings(c.Params("bucket"))
	if err != nil {
		return nil, err
	}
	if !settings.Locking {
		return nil, s3err.GetAPIError(s3err.ErrObjectLockConfigurationNotFound)
	}
	out := lockConfiguration{ObjectLockEnabled: types.ObjectLockEnabledEnabled}
	if settings.DefaultDays != 0 {
		out.Default = &types.DefaultRetention{Mode: settings.DefaultMode, Days: &settings.DefaultDays}
	} else if settings.DefaultYears != 0 {
		out.Default = &types.DefaultRetention{Mode: settings.DefaultMode, Years: &settings.DefaultYears}
	}
	return &controllers.Response{Data: out}, nil
}

func (b versionCalls) putLockConfiguration(c fiber.Ctx) (*controllers.Response, error) {
	var in lockConfiguration
	if xml.Unmarshal(c.BodyRaw(), &in) != nil || in.ObjectLockEnabled != types.ObjectLockEnabledEnabled {
		return nil, errMalformedXML
	}
	rule := types.DefaultRetention{}
	if in.Default != nil {
		rule = *in.Default
		if rule.Mode != compliance && rule.Mode != governance || (rule.Days == nil) == (rule.Years == nil) {
			return nil, errMalformedXML
		}
		days := int64(aws.ToInt32(rule.Days)) + 365*int64(aws.ToInt32(rule.Years))
		if days < 1 || days > maxRetentionDays {
			return nil, apiError(http.StatusBadRequest, "InvalidRetentionPeriod", "a default retention lasts from one day to 100 years")
		}
	}
	if err := b.needsLevel2("object lock"); err != nil {
		return nil, err
	}
	return &controllers.Response{}, b.changeSettings(c.Params("bucket"), func(settings *bucketFields) error {
		if settings.Versioning != types.BucketVersioningStatusEnabled {
			return s3err.GetAPIError(s3err.ErrObjectLockConfigurationNotAllowed)
		}
		settings.Locking = true
		settings.DefaultMode, settings.DefaultDays, settings.DefaultYears = rule.Mode, aws.ToInt32(rule.Days), aws.ToInt32(rule.Years)
		return nil
	})
}

// viewLock returns the lock of the version that a request names.
func (b versionCalls) viewLock(c fiber.Ctx) (lockFields, error) {
	bucket, key := c.Params("bucket"), keyOf(c)
	view, err := b.catalog.View()
	if err == nil {
		err = lockable(bucket, lockFields{Mode: governance})(view)
	}
	if err != nil {
		return lockFields{}, err
	}
	f, err := lookUp(view, bucket, key, c.Query("versionId"))
	if err != nil {
		return lockFields{}, err
	}
	return f.lockFields, f.announce(c.RequestCtx(), c.Query("versionId"))
}

// errNoLock has S3's status. Clients take versitygw's for a failure.
var errNoLock = apiError(http.StatusNotFound, "NoSuchObjectLockConfiguration", "The specified object does not have a ObjectLock configuration")

type retention struct {
	XMLName         xml.Name `xml:"Retention"`
	Mode            types.ObjectLockRetentionMode
	RetainUntilDate *time.Time
}

func (b versionCalls) getRetention(c fiber.Ctx) (*controllers.Response, error) {
	lock, err := b.viewLock(c)
	if err == nil && lock.Mode == "" {
		err = errNoLock
	}
	return &controllers.Response{Data: retention{Mode: lock.Mode, RetainUntilDate: new(lock.until())}}, err
}

// putRetention takes an empty retention for a request to remove the present one.
func (b versionCalls) putRetention(c fiber.Ctx) (*controllers.Response, error) {
	var in retention
	if xml.Unmarshal(c.BodyRaw(), &in) != nil || (in.Mode == "") != (in.RetainUntilDate == nil) || in.Mode != "" && in.Mode != compliance && in.Mode != governance {
		return nil, errMalformedXML
	}
	if in.Mode != "" {
		if err := checkUntil(*in.RetainUntilDate); err != nil {
			return nil, err
		}
	}
	bucket, key := c.Params("bucket"), keyOf(c)
	f, err := b.setRetention(bucket, key, c.Query("versionId"), in.Mode, aws.ToTime(in.RetainUntilDate), bypassesGovernance(c.RequestCtx()))
	if err != nil {
		return nil, err
	}
	return &controllers.Response{}, f.announce(c.RequestCtx(), "")
}

func (b versionCalls) getLegalHold(c fiber.Ctx) (*controllers.Response, error) {
	lock, err := b.viewLock(c)
	if err == nil && lock.Hold == "" {
		err = errNoLock
	}
	return &controllers.Response{Data: s3response.GetObjectLegalHoldResult{Status: lock.Hold}}, err
}

func (b versionCalls) putLegalHold(c fiber.Ctx) (*controllers.Response, error) {
	var in types.ObjectLockLegalHold
	if xml.Unmarshal(c.BodyRaw(), &in) != nil || !isHoldStatus(in.Status) {
		return nil, errMalformedXML
	}
	bucket, key := c.Params("bucket"), keyOf(c)
	f, err := b.amend(bucket, key, c.Query("versionId"), func(h *history, v *version) error {
		if v.Hold = in.Status; !h.settings.Locking {
			return errNoLocking
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &controllers.Response{}, f.announce(c.RequestCtx(), "")
}
