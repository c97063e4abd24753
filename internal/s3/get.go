package s3

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strconv"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/fxamacker/cbor/v2"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// satisfies judges conditions by whole seconds, which is all that HTTP shows.
func (a attributes) satisfies(conditions vgw.PreConditions) error {
	if since := conditions.IfUnmodeSince; since != nil {
		// versitygw takes that very second for a modification.
		conditions.IfUnmodeSince = new(since.Add(time.Nanosecond))
	}
	return vgw.EvaluatePreconditions(a.etag(), a.modified().Truncate(time.Second), conditions)
}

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
	parts := object.Parts
	if len(parts) == 0 {
		parts = []part{{Size: size}}
	}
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
func describeObject(ctx context.Context, object item, in *sdk.GetObjectInput) (*sdk.GetObjectOutput, catalog.Data, error) {
	if err := callerOf(ctx).mayRead(object.attributes); err != nil {
		return nil, nil, err
	}
	err := object.satisfies(vgw.PreConditions{
		IfMatch: in.IfMatch, IfNoneMatch: in.IfNoneMatch, IfModSince: in.IfModifiedSince, IfUnmodeSince: in.IfUnmodifiedSince,
	})
	if err != nil {
		// A 304 must say what has not been modified.
		requestOf(ctx).Response.Header.Set("ETag", object.etag())
		return nil, nil, err
	}
	s, err := object.choose(*in.Range, in.PartNumber)
	if err != nil {
		return nil, nil, err
	}
	kept := func(name cbor.ByteString) *string { return utils.GetStringPtr(string(object.Headers[name])) }
	out := &sdk.GetObjectOutput{
		ContentLength: &s.length, AcceptRanges: new("bytes"), ETag: new(object.etag()), LastModified: new(object.modified()),
		Metadata: object.Metadata.strings(), ContentType: cmp.Or(kept(contentType), new("binary/octet-stream")),
		CacheControl: kept(cacheControl), ContentDisposition: kept(contentDisposition), ContentEncoding: kept(contentEncoding),
		ContentLanguage: kept(contentLanguage), ExpiresString: kept(expires),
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
	if in.ChecksumMode == types.ChecksumModeEnabled && s.length == object.data.Size() {
		out.ChecksumType = object.checksumType()
		setChecksum(out, object.Algorithm, object.Checksum)
	}
	return out, object.data.Slice(s.offset, s.length), nil
}

func (b *backend) GetObject(ctx context.Context, in *sdk.GetObjectInput) (*sdk.GetObjectOutput, error) {
	object, release, err := b.holdObject(*in.Bucket, *in.Key)
	if err != nil {
		return nil, err
	}
	out, data, err := describeObject(ctx, object, in)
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
	object, err := b.viewObject(*in.Bucket, *in.Key)
	if err != nil {
		return nil, err
	}
	get, _, err := describeObject(ctx, object, &sdk.GetObjectInput{
		Range: in.Range, PartNumber: in.PartNumber, ChecksumMode: in.ChecksumMode, IfMatch: in.IfMatch,
		IfNoneMatch: in.IfNoneMatch, IfModifiedSince: in.IfModifiedSince, IfUnmodifiedSince: in.IfUnmodifiedSince,
	})
	if err != nil {
		return nil, err
	}
	out := &sdk.HeadObjectOutput{
		ContentLength: get.ContentLength, ContentRange: get.ContentRange, AcceptRanges: get.AcceptRanges,
		ETag: get.ETag, LastModified: get.LastModified, Metadata: get.Metadata, ContentType: get.ContentType,
		CacheControl: get.CacheControl, ContentDisposition: get.ContentDisposition, ContentEncoding: get.ContentEncoding,
		ContentLanguage: get.ContentLanguage, ExpiresString: get.ExpiresString,
		TagCount: get.TagCount, PartsCount: get.PartsCount, ChecksumType: get.ChecksumType,
	}
	algorithm, checksum := givenChecksum(get)
	setChecksum(out, algorithm, checksum)
	return out, nil
}

func (b *backend) GetObjectAttributes(ctx context.Context, in *sdk.GetObjectAttributesInput) (out s3response.GetObjectAttributesResponse, _ error) {
	object, err := b.viewObject(*in.Bucket, *in.Key)
	if err != nil {
		return out, err
	}
	// versitygw would write this date in a form that HTTP does not have.
	requestOf(ctx).Response.Header.SetLastModified(object.modified())
	out.ETag, out.ObjectSize = new(utils.TrimQuotes(object.etag())), new(object.data.Size())
	out.StorageClass = types.StorageClassStandard
	if object.Algorithm != "" {
		out.Checksum = &types.Checksum{ChecksumType: object.checksumType()}
		setChecksum(out.Checksum, object.Algorithm, object.Checksum)
	}
	if len(object.Parts) == 0 {
		return out, nil
	}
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
