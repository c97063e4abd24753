package s3

import (
	"cmp"
	"context"
	"crypto/md5"
	"errors"
	"io"
	"net/url"
	"strings"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// A copy refers to the data of its source, so none is stored again unless the copy asks for
// another class.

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

// sourceOf reads x-amz-copy-source.
func sourceOf(ctx context.Context) (bucket, key, id string, _ error) {
	source := ctx.Value(sourceKey{}).(string)
	path, id, named := strings.Cut(source, "?versionId=")
	path, err := url.PathUnescape(path)
	if err != nil {
		return "", "", "", s3err.GetInvalidArgumentErr(s3err.InvalidArgCopySourceEncoding, source)
	}
	if bucket, key, _ = strings.Cut(path, "/"); bucket == "" || named && id == "" {
		return "", "", "", invalidArgument("x-amz-copy-source is BUCKET/KEY, or BUCKET/KEY?versionId=ID")
	}
	return bucket, key, id, checkNamedKey(key)
}

// holdSource finds the version that x-amz-copy-source names, and holds its data.
func (b *backend) holdSource(ctx context.Context, modifiedSince, unmodifiedSince *time.Time) (_ found, release func(), _ error) {
	bucket, key, id, err := sourceOf(ctx)
	if err != nil {
		return found{}, nil, err
	}
	source, release, err := b.holdVersion(bucket, key, id)
	if err != nil {
		return found{}, nil, err
	}
	switch err = source.satisfies(requestOf(ctx), copySource+"-", modifiedSince, unmodifiedSince); {
	case source.Marker && id == "":
		err = errNoSuchKey
	case source.Marker:
		err = invalidRequest("the source of a copy cannot be a delete marker")
	case errors.Is(err, s3err.GetAPIError(s3err.ErrNotModified)):
		err = s3err.GetAPIError(s3err.ErrPreconditionFailed)
	}
	if err != nil {
		release()
		return found{}, nil, err
	}
	if source.versioned {
		requestOf(ctx).Response.Header.Set("x-amz-copy-source-version-id", source.shownID())
	}
	return source, release, nil
}

// changesNothing reports whether a copy would put an object onto itself as it is.
func changesNothing(ctx context.Context, in s3response.CopyObjectInput, labels attributes) bool {
	bucket, key, id, _ := sourceOf(ctx)
	return bucket == *in.Bucket && key == *in.Key && id == "" && labels.lockFields == lockFields{} &&
		in.MetadataDirective != types.MetadataDirectiveReplace && in.TaggingDirective != types.TaggingDirectiveReplace &&
		in.StorageClass == "" && in.ChecksumAlgorithm == "" && header(requestOf(ctx), "x-amz-server-side-encryption") == ""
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
	check := writable(request, *in.Bucket, *in.Key)
	if err := b.precheckWrite(*in.Bucket, labels, check); err != nil {
		return out, err
	}
	source, release, err := b.holdSource(ctx, in.CopySourceIfModifiedSince, in.CopySourceIfUnmodifiedSince)
	if err != nil {
		return out, err
	}
	defer release()
	if changesNothing(ctx, in, labels) {
		return out, s3err.GetAPIError(s3err.ErrInvalidCopyDest)
	}
	digest := source.attributes
	if in.ChecksumAlgorithm != "" && in.ChecksumAlgorithm != source.Algorithm {
		if digest, err = b.digest(source.data, in.ChecksumAlgorithm); err != nil {
			return out, err
		}
	}
	copied := item{attributes: labels.withDigest(digest)}
	if in.MetadataDirective != types.MetadataDirectiveReplace {
		copied.Headers, copied.Metadata = source.Headers, source.Metadata
	}
	if in.TaggingDirective != types.TaggingDirectiveReplace {
		copied.Tags = source.Tags
	}
	if in.StorageClass == "" {
		copied.Class = source.Class
	}
	if copied.data, release, err = b.dataForCopy(request, source.item, copied.Class); err != nil {
		return out, err
	}
	defer release()
	object, err := b.addVersion(*in.Bucket, *in.Key, copied, check)
	if err != nil {
		return out, err
	}
	b.announceWrite(request, object)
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
	for _, p := range object.partsOrWhole() {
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
	source, release, err := b.holdSource(ctx, in.CopySourceIfModifiedSince, in.CopySourceIfUnmodifiedSince)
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
	if copied.data, release, err = b.dataForCopy(requestOf(ctx), item{source.attributes, copied.data}, upload.Class); err != nil {
		return out, err
	}
	defer release()
	copied.attributes = digest.now()
	if err := b.commit(partKey(*in.UploadId, *in.PartNumber), copied, check); err != nil {
		return out, err
	}
	b.announceEncryption(requestOf(ctx), copied.data)
	out.ETag, out.LastModified = new(copied.etag()), copied.modified()
	setChecksum(&out, copied.Algorithm, copied.Checksum)
	return out, nil
}
