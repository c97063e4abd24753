package s3

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// An upload and each of its parts are entries of the catalog, so they are as
// durable as objects.

func (b *backend) CreateMultipartUpload(ctx context.Context, in s3response.CreateMultipartUploadInput) (out s3response.InitiateMultipartUploadResult, _ error) {
	upload, err := labelsOf(requestOf(ctx))
	if err != nil {
		return out, err
	}
	upload.Algorithm, upload.Composite = in.ChecksumAlgorithm, in.ChecksumType == types.ChecksumTypeComposite
	now, err := b.now()
	if err != nil {
		return out, err
	}
	upload.Millis = now.UnixMilli()
	// Uploads of one key are listed by id, and are to be listed by age.
	id := fmt.Sprintf("%016x%s", now.UnixNano(), rand.Text()) + callerOf(ctx).uploadMark()
	out.Bucket, out.Key, out.UploadId = *in.Bucket, *in.Key, id
	created := item{attributes: upload}
	if err := b.commit(uploadKey(*in.Bucket, *in.Key, id), created, lockable(*in.Bucket, upload.lockFields)); err != nil {
		return out, err
	}
	b.announceEncryption(requestOf(ctx), nil)
	if view, err := b.catalog.Peek(); err == nil {
		announceAbortion(requestOf(ctx), view, *in.Bucket, *in.Key, created)
	}
	return out, nil
}

// openUpload also returns a check that the upload is still open.
func (b *backend) openUpload(bucket, key, id string) (upload item, check func(catalog.View) error, err error) {
	err = b.precheck(func(view catalog.View) (err error) {
		upload, err = findUpload(view, bucket, key, id)
		return err
	})
	return upload, func(view catalog.View) error {
		_, err := findUpload(view, bucket, key, id)
		return err
	}, err
}

func (b *backend) UploadPart(ctx context.Context, in *sdk.UploadPartInput) (*sdk.UploadPartOutput, error) {
	upload, check, err := b.openUpload(*in.Bucket, *in.Key, *in.UploadId)
	if err != nil {
		return nil, err
	}
	algorithm := cmp.Or(in.ChecksumAlgorithm, upload.Algorithm)
	if upload.Algorithm != "" && algorithm != upload.Algorithm {
		return nil, s3err.GetChecksumTypeMismatchErr(upload.Algorithm, algorithm)
	}
	received, release, err := b.receive(requestOf(ctx), in.Body, *in.ContentLength, algorithm, upload.Class)
	if err != nil {
		return nil, err
	}
	defer release()
	if err := b.commit(partKey(*in.UploadId, *in.PartNumber), received, check); err != nil {
		return nil, err
	}
	b.announceEncryption(requestOf(ctx), received.data)
	out := &sdk.UploadPartOutput{ETag: new(received.etag())}
	setChecksum(out, received.Algorithm, received.Checksum)
	return out, nil
}

func (b *backend) ListParts(ctx context.Context, in *sdk.ListPartsInput) (out s3response.ListPartsResult, _ error) {
	view, err := b.catalog.View()
	if err != nil {
		return out, err
	}
	upload, err := findUpload(view, *in.Bucket, *in.Key, *in.UploadId)
	if err != nil {
		return out, err
	}
	after, err := strconv.Atoi(cmp.Or(*in.PartNumberMarker, "0"))
	if err != nil {
		return out, invalidArgument("part-number-marker is not a number")
	}
	announceAbortion(requestOf(ctx), view, *in.Bucket, *in.Key, upload)
	owner := s3response.Owner{ID: b.gate.owner, DisplayName: b.gate.owner}
	out = s3response.ListPartsResult{
		Bucket: *in.Bucket, Key: *in.Key, UploadID: *in.UploadId, Owner: owner, Initiator: s3response.Initiator(owner),
		ChecksumAlgorithm: upload.Algorithm, ChecksumType: upload.checksumType(), StorageClass: upload.storageClass(),
		PartNumberMarker: after, NextPartNumberMarker: after, MaxParts: int(*in.MaxParts),
	}
	for entry, err := range under(view, partPrefix(*in.UploadId), partKey(*in.UploadId, int32(min(after, maxParts)+1))) {
		if err != nil {
			return out, err
		}
		if out.IsTruncated = len(out.Parts) == out.MaxParts; out.IsTruncated {
			break
		}
		stored, err := decode(entry)
		if err != nil {
			return out, err
		}
		listed := s3response.Part{
			PartNumber: int(partNumber(entry.Key)), ETag: stored.etag(), Size: stored.data.Size(), LastModified: stored.modified(),
		}
		setChecksum(&listed, stored.Algorithm, stored.Checksum)
		out.Parts, out.NextPartNumberMarker = append(out.Parts, listed), listed.PartNumber
	}
	return out, nil
}

func (b *backend) AbortMultipartUpload(_ context.Context, in *sdk.AbortMultipartUploadInput) error {
	return b.catalog.Update(func(txn *catalog.Txn) error {
		upload, err := findUpload(txn.View, *in.Bucket, *in.Key, *in.UploadId)
		if err != nil {
			return err
		}
		if began := in.IfMatchInitiatedTime; began != nil && began.Unix() != upload.modified().Unix() {
			return s3err.GetAPIError(s3err.ErrPreconditionFailed)
		}
		return deleteUpload(txn, uploadKey(*in.Bucket, *in.Key, *in.UploadId))
	})
}

// deleteUpload takes the upload's key in the catalog.
func deleteUpload(txn *catalog.Txn, key string) error {
	txn.Delete(key)
	_, id, _ := strings.Cut(key, "\x00")
	return deleteParts(txn, id)
}

func deleteParts(txn *catalog.Txn, id string) error {
	for entry, err := range under(txn.View, partPrefix(id), "") {
		if err != nil {
			return err
		}
		txn.Delete(entry.Key)
	}
	return nil
}
