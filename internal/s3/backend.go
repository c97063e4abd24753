package s3

import (
	"cmp"
	"context"
	"iter"
	"reflect"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/valyala/fasthttp"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// backend is what versitygw's controllers call. They fill in every pointer of
// an input but the optional conditions and checksums, and the context that they
// pass is the request itself.
type backend struct {
	vgw.BackendUnsupported
	*bucketStore
	gate       *gatekeeper
	encrypt    bool
	heartbeats *heartbeats
}

// GetBucketVersioning and GetObjectLockConfiguration are asked before every write, for a check
// of locks that is not atomic. These answers leave that check to the write's transaction.

func (*backend) GetBucketVersioning(context.Context, string) (s3response.GetBucketVersioningOutput, error) {
	return s3response.GetBucketVersioningOutput{}, nil
}

func (*backend) GetObjectLockConfiguration(context.Context, string) ([]byte, error) {
	return nil, s3err.GetAPIError(s3err.ErrObjectLockConfigurationNotFound)
}

func requestOf(ctx context.Context) *fasthttp.RequestCtx { return ctx.(*fasthttp.RequestCtx) }

func header(request *fasthttp.RequestCtx, name string) string {
	return string(request.Request.Header.Peek(name))
}

func findBucket(view catalog.View, bucket string) error {
	entry, err := view.Get(bucketPrefix + bucket)
	if err == nil && entry == nil {
		return s3err.GetBucketErr(s3err.ErrNoSuchBucket, bucket)
	}
	return err
}

func findObject(view catalog.View, bucket, key string) (item, error) {
	return find(view, bucket, objectPrefix(bucket)+key, errNoSuchKey)
}

// findVersion takes "" for the latest version, and refuses a delete marker.
func findVersion(view catalog.View, bucket, key, id string) (item, error) {
	f, err := lookUp(view, bucket, key, id)
	if err == nil && f.Marker {
		err = errMarker(id)
	}
	return f.item, err
}

func findUpload(view catalog.View, bucket, key, id string) (item, error) {
	return find(view, bucket, uploadKey(bucket, key, id), s3err.GetNoSuchUploadErr(id))
}

func find(view catalog.View, bucket, key string, missing error) (item, error) {
	if err := findBucket(view, bucket); err != nil {
		return item{}, err
	}
	entry, err := view.Get(key)
	if entry == nil {
		return item{}, cmp.Or(err, missing)
	}
	return decode(entry)
}

// under yields the entries with a prefix, from the key start on.
func under(view catalog.View, prefix, start string) iter.Seq2[*catalog.Entry, error] {
	return func(yield func(*catalog.Entry, error) bool) {
		for entry, err := range view.From(max(prefix, start)) {
			if err == nil && !strings.HasPrefix(entry.Key, prefix) || !yield(entry, err) {
				return
			}
		}
	}
}

func first(view catalog.View, prefix string) (*catalog.Entry, error) {
	for entry, err := range under(view, prefix, "") {
		return entry, err
	}
	return nil, nil
}

// checksumField returns the field for an algorithm in one of the many types
// that have a field for each.
func checksumField[T any](holder *T, algorithm types.ChecksumAlgorithm) (field **string, ok bool) {
	value := reflect.ValueOf(holder).Elem().FieldByName("Checksum" + string(algorithm))
	if !value.IsValid() {
		return nil, false
	}
	return reflect.TypeAssert[**string](value.Addr())
}

func setChecksum[T any](holder *T, algorithm types.ChecksumAlgorithm, checksum string) {
	if field, ok := checksumField(holder, algorithm); ok && checksum != "" {
		*field = &checksum
	}
}

// givenChecksum returns the checksum that a client put in holder, if any.
func givenChecksum[T any](holder *T) (types.ChecksumAlgorithm, string) {
	for _, algorithm := range types.ChecksumAlgorithm("").Values() {
		if field, ok := checksumField(holder, algorithm); ok && *field != nil && **field != "" {
			return algorithm, **field
		}
	}
	return "", ""
}
