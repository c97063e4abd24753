package s3

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/valyala/fasthttp"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// listedIn reports whether the object's ETag is in a list such as If-Match has, or the list is
// "*". Clients often leave the quotes out. Only If-None-Match lets a weak tag count.
func (a attributes) listedIn(list string, weak bool) bool {
	own := strings.Trim(a.etag(), `"`)
	for tag := range strings.SplitSeq(list, ",") {
		if tag = strings.TrimSpace(tag); weak {
			tag = strings.TrimPrefix(tag, "W/")
		}
		if tag == "*" || strings.Trim(tag, `"`) == own {
			return true
		}
	}
	return false
}

// headerList joins the values of a header that may be repeated.
func headerList(request *fasthttp.RequestCtx, name string) string {
	var values []string
	for _, value := range request.Request.Header.PeekAll(name) {
		values = append(values, string(value))
	}
	return strings.Join(values, ",")
}

// satisfies judges the conditions of a read, whose headers have a prefix if it is a copy's. It
// goes by whole seconds, which is all that HTTP shows.
func (a attributes) satisfies(request *fasthttp.RequestCtx, prefix string, modifiedSince, unmodifiedSince *time.Time) error {
	// versitygw compares one tag, so it gets one that stands for the list.
	one := func(name string, weak bool) *string {
		switch list := headerList(request, prefix+name); {
		case list == "":
			return nil
		case a.listedIn(list, weak):
			return new("*")
		}
		return new("")
	}
	conditions := vgw.PreConditions{IfMatch: one("If-Match", false), IfNoneMatch: one("If-None-Match", true), IfModSince: modifiedSince}
	if unmodifiedSince != nil {
		// versitygw takes that very second for a modification.
		conditions.IfUnmodeSince = new(unmodifiedSince.Add(time.Nanosecond))
	}
	return vgw.EvaluatePreconditions(a.etag(), a.modified().Truncate(time.Second), conditions)
}

// mayResume reports whether a range is to be served. If the client has the start of another
// version, it must get the whole of this one.
func (a attributes) mayResume(request *fasthttp.RequestCtx) bool {
	had := header(request, "If-Range")
	if date, err := http.ParseTime(had); err == nil {
		return date.Unix() == a.modified().Unix()
	}
	return had == "" || strings.Trim(had, `"`) == strings.Trim(a.etag(), `"`)
}

// writable returns a check of the bucket and of the request's conditions.
func writable(request *fasthttp.RequestCtx, bucket, key string) func(catalog.View) error {
	ifMatch, ifNoneMatch := headerList(request, "If-Match"), headerList(request, "If-None-Match")
	who := callerOf(request)
	return func(view catalog.View) error {
		if err := who.mayWrite(view, bucket, key); err != nil {
			return err
		}
		if ifMatch == "" && ifNoneMatch == "" {
			return findBucket(view, bucket)
		}
		old, err := findObject(view, bucket, key)
		switch {
		case errors.Is(err, errNoSuchKey) && ifMatch == "":
			return nil
		case err != nil:
			return err
		case ifMatch != "" && !old.listedIn(ifMatch, false):
			return s3err.GetPreconditionFailedErr(s3err.ConditionIfMatch)
		case old.listedIn(ifNoneMatch, true):
			return s3err.GetPreconditionFailedErr(s3err.ConditionIfNoneMatch)
		}
		return nil
	}
}

func isConditional(id types.ObjectIdentifier) bool {
	return aws.ToString(id.ETag) != "" || id.LastModifiedTime != nil || id.Size != nil
}

// deletable judges the conditions of a deletion.
func (object item) deletable(id types.ObjectIdentifier) error {
	if list := aws.ToString(id.ETag); list != "" && !object.listedIn(list, false) {
		return s3err.GetPreconditionFailedErr(s3err.ConditionIfMatch)
	}
	return vgw.EvaluateObjectDeletePreconditions("", object.modified(), object.data.Size(),
		vgw.ObjectDeletePreconditions{IfMatchLastModTime: id.LastModifiedTime, IfMatchSize: id.Size})
}
