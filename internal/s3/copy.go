package s3

import (
	"cmp"
	"context"
	"crypto/md5"
	"errors"
	"io"
	"net/url"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// A copy refers to the data of its source, so none is stored again.

const copySource = "X-Amz-Copy-Source"

type sourceKey struct{}

// anySource carries x-amz-copy-source past versitygw, which takes keys for paths
// and refuses those such as "..".
func anySource(next controllers.Controller) controllers.Controller {
	return func(c fiber.Ctx) (*controllers.Response, error) {
		c.RequestCtx().SetUserValue(sourceKey{}, strings.TrimPrefix(c.Get(copySource), "/"))
		c.Request().Header.Set(copySource, "bucket/key")
		return next(c)
	}
}

// holdSource finds the object that x-amz-copy-source names, and holds its data.
func (b *backend) holdSource(ctx context.Context, conditions vgw.PreConditions) (_ item, release func(), _ error) {
	source := ctx.Value(sourceKey{}).(string)
	path, version, _ := strings.Cut(source, "?versionId=")
	if version != "" && version != "null" {
		return item{}, nil, errNoVersions
	}
	path, err := url.PathUnescape(path)
	if err != nil {
		return item{}, nil, s3err.GetInvalidArgumentErr(s3err.InvalidArgCopySourceEncoding, source)
	}
	bucket, key, _ := strings.Cut(path, "/")
	object, release, err := b.holdObject(bucket, key)
	if err != nil {
		return item{}, nil, err
	}
	if err = object.satisfies(conditions); err != nil {
		release()
		if errors.Is(err, s3err.GetAPIError(s3err.ErrNotModified)) {
			err = s3err.GetAPIError(s3err.ErrPreconditionFailed)
		}
		return item{}, nil, err
	}
	return object, release, nil
}

// digest reads held data for its MD5, and its checksum if there is an algorithm.
func (b *backend) digest(data catalog.Data, algorithm types.ChecksumAlgorithm) (attributes, error) {
	reader, err := b.catalog.Read(b.ctx, data)
	if err != nil {
		return attributes{}, err
	}
	defer reader.Close()
	checked, err := checksumReader(reader, cmp.Or(algorithm, "none"), "")
	if err != nil {
		return attributes{}, err
	}
	hash := md5.New()
	if _, err := io.Copy(hash, checked); err != nil {
		return attributes{}, err
	}
	return attributes{MD5: hash.Sum(nil), Algorithm: algorithm, Checksum: checked.Sum()}, nil
}

func (b *backend) CopyObject(ctx context.Context, in s3response.CopyObjectInput) (out s3response.CopyObjectOutput, _ error) {
	request := requestOf(ctx)
	labels, err := labelsOf(request)
	if err != nil {
		return out, err
	}
	object, release, err := b.holdSource(ctx, vgw.PreConditions{
		IfMatch: in.CopySourceIfMatch, IfNoneMatch: in.CopySourceIfNoneMatch,
		IfModSince: in.CopySourceIfModifiedSince, IfUnmodeSince: in.CopySourceIfUnmodifiedSince,
	})
	if err != nil {
		return out, err
	}
	defer release()
	if in.ChecksumAlgorithm != "" && in.ChecksumAlgorithm != object.Algorithm {
		whole, err := b.digest(object.data, in.ChecksumAlgorithm)
		if err != nil {
			return out, err
		}
		whole.Headers, whole.Metadata, whole.Tags = object.Headers, object.Metadata, object.Tags
		object.attributes = whole
	}
	if in.MetadataDirective == types.MetadataDirectiveReplace {
		object.Headers, object.Metadata = labels.Headers, labels.Metadata
	}
	if in.TaggingDirective == types.TaggingDirectiveReplace {
		object.Tags = labels.Tags
	}
	object.attributes = object.now()
	object.Upload, object.Public = "", labels.Public
	if err := b.commit(objectPrefix(*in.Bucket)+*in.Key, object, writable(request, *in.Bucket, *in.Key)); err != nil {
		return out, err
	}
	out.CopyObjectResult = &s3response.CopyObjectResult{
		ETag: new(object.etag()), LastModified: new(object.modified()), ChecksumType: object.checksumType(),
	}
	setChecksum(out.CopyObjectResult, object.Algorithm, object.Checksum)
	return out, nil
}

// knownDigest spares a read if the range is the whole of one original upload.
func (object item) knownDigest(offset, length int64, algorithm types.ChecksumAlgorithm) (attributes, bool) {
	if algorithm != "" && algorithm != object.Algorithm {
		return attributes{}, false
	}
	parts := object.Parts
	if len(parts) == 0 {
		parts = []part{{Size: object.data.Size(), MD5: object.MD5, Checksum: object.Checksum}}
	}
	for _, p := range parts {
		if offset == 0 && p.Size == length {
			known := attributes{MD5: p.MD5}
			if algorithm != "" {
				known.Algorithm, known.Checksum = algorithm, p.Checksum
			}
			return known, true
		}
		offset -= p.Size
	}
	return attributes{}, false
}

func (b *backend) UploadPartCopy(ctx context.Context, in *sdk.UploadPartCopyInput) (out s3response.CopyPartResult, _ error) {
	upload, check, err := b.openUpload(*in.Bucket, *in.Key, *in.UploadId)
	if err != nil {
		return out, err
	}
	source, release, err := b.holdSource(ctx, vgw.PreConditions{
		IfMatch: in.CopySourceIfMatch, IfNoneMatch: in.CopySourceIfNoneMatch,
		IfModSince: in.CopySourceIfModifiedSince, IfUnmodeSince: in.CopySourceIfUnmodifiedSince,
	})
	if err != nil {
		return out, err
	}
	defer release()
	offset, length, err := vgw.ParseCopySourceRange(source.data.Size(), *in.CopySourceRange)
	if err != nil {
		return out, err
	}
	copied := item{data: source.data.Slice(offset, length)}
	if length = copied.data.Size(); length > maxPutBytes {
		return out, s3err.GetCopySourceObjectTooLargeErr(maxPutBytes)
	}
	digest, known := source.knownDigest(offset, length, upload.Algorithm)
	if !known {
		if digest, err = b.digest(copied.data, upload.Algorithm); err != nil {
			return out, err
		}
	}
	copied.attributes = digest.now()
	if err := b.commit(partKey(*in.UploadId, *in.PartNumber), copied, check); err != nil {
		return out, err
	}
	out.ETag, out.LastModified = new(copied.etag()), copied.modified()
	setChecksum(&out, copied.Algorithm, copied.Checksum)
	return out, nil
}
