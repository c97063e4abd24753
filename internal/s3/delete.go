package s3

import (
	"context"
	"encoding/xml"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// delete removes the version that id names. If it names none, it hides the key behind a marker,
// or removes it where there has never been versioning. It succeeds on what does not exist, as S3 does.
func (h *history) delete(id types.ObjectIdentifier, now time.Time, bypass bool) (types.DeletedObject, error) {
	deleted, named := types.DeletedObject{Key: id.Key, VersionId: id.VersionId}, aws.ToString(id.VersionId)
	if err := checkVersionID(named); err != nil {
		return deleted, err
	}
	v, err := h.find(named)
	if err == nil && named == "" && isConditional(id) {
		v, err = h.newest(func(v version) bool { return !v.Marker })
	}
	if err == nil && v != nil {
		err = v.deletable(id)
	}
	switch {
	case err != nil:
		return deleted, err
	case named == "" && h.versioned() && (v != nil || !isConditional(id)):
		v = new(version)
		*v, err = h.add(item{attributes: attributes{versionFields: versionFields{Marker: true}}}, now)
	case v != nil:
		err = h.remove(*v, now, bypass)
	}
	if err == nil && v != nil && v.Marker {
		deleted.DeleteMarker, deleted.DeleteMarkerVersionId = new(true), new(v.shownID())
	}
	return deleted, err
}

// deletion is the outcome for one key or version.
type deletion struct {
	types.DeletedObject
	err error
}

// deleteAll returns an outcome for each id. A deletion can move a version of many parts, so it
// may take several transactions.
func (b *bucketStore) deleteAll(bucket string, ids []types.ObjectIdentifier, bypass bool) ([]deletion, error) {
	var keys []string
	byKey := map[string][]int{}
	for i, id := range ids {
		key := aws.ToString(id.Key)
		if byKey[key] = append(byKey[key], i); len(byKey[key]) == 1 {
			keys = append(keys, key)
		}
	}
	outcomes := make([]deletion, len(ids))
	return outcomes, b.changeEach(bucket, keys, func(txn *catalog.Txn, h *history) error {
		for _, i := range byKey[h.key] {
			if outcomes[i].err = checkNamedKey(h.key); outcomes[i].err == nil {
				outcomes[i].DeletedObject, outcomes[i].err = h.delete(ids[i], h.now, bypass)
			}
			if outcomes[i].err == nil && aws.ToString(ids[i].VersionId) != "" {
				txn.Frees()
			}
		}
		return nil
	})
}

// checkNamedKey is for a key that does not come from a path.
func checkNamedKey(key string) error {
	if key == "" {
		return invalidArgument("the key is missing")
	}
	return checkKey(key)
}

func bypassesGovernance(request *fasthttp.RequestCtx) bool {
	return strings.EqualFold(header(request, "x-amz-bypass-governance-retention"), "true")
}

// conditionsOfDelete reads the headers itself, because versitygw drops a condition that it
// cannot read, and the object would then go regardless.
func conditionsOfDelete(request *fasthttp.RequestCtx) (id types.ObjectIdentifier, err error) {
	id.ETag = new(headerList(request, "If-Match"))
	if text := header(request, "x-amz-if-match-size"); text != "" {
		size, err := strconv.ParseInt(text, 10, 64)
		if id.Size = &size; err != nil {
			return id, invalidArgument("x-amz-if-match-size is not a number")
		}
	}
	if id.LastModifiedTime, err = parseDate(header(request, "x-amz-if-match-last-modified-time")); err != nil {
		return id, invalidArgument("x-amz-if-match-last-modified-time is not a date")
	}
	return id, nil
}

// parseDate returns nil for "".
func parseDate(text string) (*time.Time, error) {
	if text == "" {
		return nil, nil
	}
	date, err := http.ParseTime(text)
	if err != nil {
		date, err = time.Parse(time.RFC3339, text)
	}
	return &date, err
}

func (b *backend) DeleteObject(ctx context.Context, in *sdk.DeleteObjectInput) (*sdk.DeleteObjectOutput, error) {
	id, err := conditionsOfDelete(requestOf(ctx))
	if err != nil {
		return nil, err
	}
	id.Key, id.VersionId = in.Key, in.VersionId
	outcomes, err := b.deleteAll(*in.Bucket, []types.ObjectIdentifier{id}, bypassesGovernance(requestOf(ctx)))
	if err != nil {
		return nil, err
	}
	out := &sdk.DeleteObjectOutput{VersionId: in.VersionId, DeleteMarker: outcomes[0].DeleteMarker}
	if out.DeleteMarker != nil {
		out.VersionId = outcomes[0].DeleteMarkerVersionId
	}
	return out, outcomes[0].err
}

// deleteObjects reads the body itself: versitygw overlooks Quiet, and fails on the dates that SDKs send.
func (b *backend) deleteObjects(c fiber.Ctx) (*controllers.Response, error) {
	var in struct {
		Quiet   bool
		Objects []struct {
			types.ObjectIdentifier
			LastModifiedTime string
		} `xml:"Object"`
	}
	if xml.Unmarshal(c.BodyRaw(), &in) != nil || len(in.Objects) > maxDeletes {
		return nil, errMalformedXML
	}
	ids := make([]types.ObjectIdentifier, len(in.Objects))
	for i, object := range in.Objects {
		var err error
		ids[i] = object.ObjectIdentifier
		if ids[i].LastModifiedTime, err = parseDate(object.LastModifiedTime); err != nil {
			return nil, errMalformedXML
		}
	}
	outcomes, err := b.deleteAll(c.Params("bucket"), ids, bypassesGovernance(c.RequestCtx()))
	if err != nil {
		return nil, err
	}
	var result s3response.DeleteResult
	for i, outcome := range outcomes {
		if outcome.err != nil {
			result.Error = append(result.Error, s3err.ObjectDeleteError(ids[i].Key, ids[i].VersionId, s3Error(outcome.err)))
		} else if !in.Quiet {
			result.Deleted = append(result.Deleted, outcome.DeletedObject)
		}
	}
	return &controllers.Response{Data: result}, nil
}
