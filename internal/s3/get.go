package s3

import (
	"cmp"
	"context"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"strconv"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/fxamacker/cbor/v2"
	"github.com/gofiber/fiber/v3"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// selection is the bytes of an object that a request asks for.
type selection struct {
	offset, length int64
	partial        bool
}

func (object item) choose(byteRange string, number *int32) (s selection, err error) {
	size := object.data.Size()
	if number == nil {
		s.offset, s.length, s.partial, err = vgw.ParseObjectRange(size, byteRange)
		return s, err
	}
	parts := object.partsOrWhole()
	if int(*number) > len(parts) {
		return s, s3err.GetInvalidPartNumberRangeErr(int32(len(parts)), *number)
	}
	for _, before := range parts[:*number-1] {
		s.offset += before.Size
	}
	s.length = parts[*number-1].Size
	s.partial = s.length > 0
	return s, nil
}

// describeObject gives the answer to a GET, but for the bytes themselves.
func (b *backend) describeObject(ctx context.Context, f found, in *sdk.GetObjectInput) (*sdk.GetObjectOutput, catalog.Data, error) {
	request, object := requestOf(ctx), f.item
	if err := callerOf(ctx).mayRead(object.attributes); err != nil {
		return nil, nil, err
	}
	if err := f.announce(request, *in.VersionId); err != nil {
		return nil, nil, err
	}
	response := &request.Response.Header
	if err := object.satisfies(request, "", in.IfModifiedSince, in.IfUnmodifiedSince); err != nil {
		// A 304 must say what has not been modified, and for how long it may be kept.
		response.Set("ETag", object.etag())
		response.SetLastModified(object.modified())
		for _, name := range []string{cacheControl, expires} {
			if value := object.Headers[cbor.ByteString(name)]; value != "" && s3Error(err).StatusCode() == http.StatusNotModified {
				response.Set(name, string(value))
			}
		}
		return nil, nil, err
	}
	byteRange := *in.Range
	if !object.mayResume(request) {
		byteRange = ""
	}
	s, err := object.choose(byteRange, in.PartNumber)
	if err != nil {
		response.Set("Content-Range", fmt.Sprintf("bytes */%d", object.data.Size()))
		return nil, nil, err
	}
	b.announceEncryption(request, object.data)
	announceExpiry(request, f)
	kept := func(name cbor.ByteString) *string { return utils.GetStringPtr(string(object.Headers[name])) }
	out := &sdk.GetObjectOutput{
		ContentLength: &s.length, AcceptRanges: new("bytes"), ETag: new(object.etag()), LastModified: new(object.modified()),
		Metadata: object.Metadata.strings(), ContentType: cmp.Or(kept(contentType), new("binary/octet-stream")),
		CacheControl: kept(cacheControl), ContentDisposition: kept(contentDisposition), ContentEncoding: kept(contentEncoding),
		ContentLanguage: kept(contentLanguage), ExpiresString: kept(expires), StorageClass: object.Class,
		ObjectLockMode: types.ObjectLockMode(object.Mode), ObjectLockLegalHoldStatus: object.Hold,
	}
	if object.Mode != "" {
		out.ObjectLockRetainUntilDate = new(object.until())
	}
	if len(object.Tags) > 0 {
		out.TagCount = new(int32(len(object.Tags)))
	}
	if in.PartNumber != nil && len(object.Parts) > 0 {
		out.PartsCount = new(int32(len(object.Parts)))
	}
	if s.partial {
		out.ContentRange = new(fmt.Sprintf("bytes %d-%d/%d", s.offset, s.offset+s.length-1, object.data.Size()))
	}
	if in.ChecksumMode == types.ChecksumModeEnabled && (in.PartNumber != nil || s.length == object.data.Size()) {
		checksum := object.Checksum
		if in.PartNumber != nil {
			checksum = object.partsOrWhole()[*in.PartNumber-1].Checksum
		}
		out.ChecksumType = object.checksumType()
		setChecksum(out, object.Algorithm, checksum)
	}
	return out, object.data.Slice(s.offset, s.length), nil
}

func (b *backend) GetObject(ctx context.Context, in *sdk.GetObjectInput) (*sdk.GetObjectOutput, error) {
	object, release, err := b.holdVersion(*in.Bucket, *in.Key, *in.VersionId)
	if err != nil {
		return nil, err
	}
	out, data, err := b.describeObject(ctx, object, in)
	var reader *catalog.Reader
	if err == nil {
		reader, err = b.catalog.Read(b.ctx, data)
	}
	if err != nil {
		release()
		return nil, err
	}
	out.Body = &download{reader, release, b}
	return out, nil
}

// download is a response's body. Its length has been announced, so when it
// fails the server breaks the connection and no client takes it for whole.
type download struct {
	*catalog.Reader
	release func()
	backend *backend
}

func (d *download) WriteTo(w io.Writer) (int64, error) {
	n, err := d.backend.heartbeats.download(w, d.Reader)
	// An error without a kind is the connection's, and a client may hang up.
	if fault.KindOf(err) != fault.Other {
		d.backend.log.Warn("an S3 download was cut off", "error", err)
	}
	return n, err
}

func (d *download) Close() error {
	d.Reader.Close()
	d.release()
	return nil
}

func (b *backend) HeadObject(ctx context.Context, in *sdk.HeadObjectInput) (*sdk.HeadObjectOutput, error) {
	object, err := b.viewVersion(*in.Bucket, *in.Key, *in.VersionId)
	if err != nil {
		return nil, err
	}
	get, _, err := b.describeObject(ctx, object, &sdk.GetObjectInput{
		Range: in.Range, PartNumber: in.PartNumber, ChecksumMode: in.ChecksumMode, VersionId: in.VersionId,
		IfModifiedSince: in.IfModifiedSince, IfUnmodifiedSince: in.IfUnmodifiedSince,
	})
	if err != nil {
		return nil, err
	}
	out := &sdk.HeadObjectOutput{
		ContentLength: get.ContentLength, ContentRange: get.ContentRange, AcceptRanges: get.AcceptRanges,
		ETag: get.ETag, LastModified: get.LastModified, Metadata: get.Metadata, ContentType: get.ContentType,
		CacheControl: get.CacheControl, ContentDisposition: get.ContentDisposition, ContentEncoding: get.ContentEncoding,
		ContentLanguage: get.ContentLanguage, ExpiresString: get.ExpiresString,
		TagCount: get.TagCount, PartsCount: get.PartsCount, ChecksumType: get.ChecksumType, StorageClass: get.StorageClass,
		ObjectLockMode: get.ObjectLockMode, ObjectLockRetainUntilDate: get.ObjectLockRetainUntilDate, ObjectLockLegalHoldStatus: get.ObjectLockLegalHoldStatus,
	}
	algorithm, checksum := givenChecksum(get)
	setChecksum(out, algorithm, checksum)
	return out, nil
}

func (b *backend) GetObjectAttributes(ctx context.Context, in *sdk.GetObjectAttributesInput) (out s3response.GetObjectAttributesResponse, _ error) {
	object, err := b.viewVersion(*in.Bucket, *in.Key, *in.VersionId)
	if err == nil {
		err = object.announce(requestOf(ctx), *in.VersionId)
	}
	if err != nil {
		return out, err
	}
	// versitygw would write this date in a form that HTTP does not have.
	requestOf(ctx).Response.Header.SetLastModified(object.modified())
	out.ETag, out.ObjectSize = new(utils.TrimQuotes(object.etag())), new(object.data.Size())
	out.StorageClass = object.storageClass()
	if object.Algorithm != "" {
		out.Checksum = &types.Checksum{ChecksumType: object.checksumType()}
		setChecksum(out.Checksum, object.Algorithm, object.Checksum)
	}
	if len(object.Parts) == 0 {
		return out, nil
	}
	requestOf(ctx).SetUserValue(partsCountKey{}, len(object.Parts))
	after, err := strconv.ParseUint(cmp.Or(*in.PartNumberMarker, "0"), 10, 16)
	if err != nil || in.MaxParts == nil {
		return out, invalidArgument("x-amz-max-parts and x-amz-part-number-marker are counts of parts")
	}
	end := min(int(after)+int(*in.MaxParts), len(object.Parts))
	out.ObjectParts = &s3response.ObjectParts{
		PartNumberMarker: int(after), NextPartNumberMarker: end, MaxParts: int(*in.MaxParts), IsTruncated: end < len(object.Parts),
	}
	for i := int(after); i < end; i++ {
		listed := types.ObjectPart{PartNumber: new(int32(i + 1)), Size: &object.Parts[i].Size}
		setChecksum(&listed, object.Algorithm, object.Parts[i].Checksum)
		out.ObjectParts.Parts = append(out.ObjectParts.Parts, listed)
	}
	return out, nil
}

type partsCountKey struct{}

// withPartsCount adds the number of an object's parts, for which versitygw has no field.
func withPartsCount(next controllers.Controller) controllers.Controller {
	type countedParts struct {
		PartsCount int
		s3response.ObjectParts
	}
	type result struct {
		XMLName xml.Name `xml:"GetObjectAttributesResponse"`
		s3response.GetObjectAttributesResponse
		ObjectParts countedParts
	}
	return func(c fiber.Ctx) (*controllers.Response, error) {
		response, err := next(c)
		if out, ok := response.Data.(s3response.GetObjectAttributesResponse); ok && out.ObjectParts != nil {
			count, _ := c.RequestCtx().UserValue(partsCountKey{}).(int)
			response.Data = result{GetObjectAttributesResponse: out, ObjectParts: countedParts{count, *out.ObjectParts}}
		}
		return response, err
	}
}
