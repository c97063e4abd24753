package s3

import (
	"context"
	"encoding/xml"
	"errors"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// deleteObject succeeds on a key that does not exist, as S3 does.
func deleteObject(txn *catalog.Txn, bucket string, id types.ObjectIdentifier) error {
	if version := aws.ToString(id.VersionId); version != "" && version != "null" {
		return errNoVersions
	}
	key := aws.ToString(id.Key)
	object, err := findObject(txn.View, bucket, key)
	if errors.Is(err, errNoSuchKey) {
		return nil
	} else if err != nil {
		return err
	}
	conditions := vgw.ObjectDeletePreconditions{IfMatchLastModTime: id.LastModifiedTime, IfMatchSize: id.Size}
	if etag := utils.TrimQuotes(aws.ToString(id.ETag)); etag != "*" {
		conditions.IfMatch = utils.GetStringPtr(etag)
	}
	if err := vgw.EvaluateObjectDeletePreconditions(object.etag(), object.modified(), object.data.Size(), conditions); err != nil {
		return err
	}
	txn.Delete(objectPrefix(bucket) + key)
	return nil
}

func (b *backend) DeleteObject(_ context.Context, in *sdk.DeleteObjectInput) (*sdk.DeleteObjectOutput, error) {
	id := types.ObjectIdentifier{Key: in.Key, ETag: in.IfMatch, LastModifiedTime: in.IfMatchLastModifiedTime, Size: in.IfMatchSize}
	return &sdk.DeleteObjectOutput{}, b.catalog.Update(func(txn *catalog.Txn) error {
		return deleteObject(txn, *in.Bucket, id)
	})
}

func (b *backend) DeleteObjects(ctx context.Context, in *sdk.DeleteObjectsInput) (result s3response.DeleteResult, _ error) {
	var options struct{ Quiet bool } // versitygw overlooks it
	if len(in.Delete.Objects) > maxDeletes || xml.Unmarshal(requestOf(ctx).Request.Body(), &options) != nil {
		return result, errMalformedXML
	}
	err := b.catalog.Update(func(txn *catalog.Txn) error {
		result = s3response.DeleteResult{}
		if err := findBucket(txn.View, *in.Bucket); err != nil {
			return err
		}
		for _, id := range in.Delete.Objects {
			if err := deleteObject(txn, *in.Bucket, id); err != nil {
				result.Error = append(result.Error, s3err.ObjectDeleteError(id.Key, id.VersionId, s3Error(err)))
			} else if !options.Quiet {
				result.Deleted = append(result.Deleted, types.DeletedObject{Key: id.Key, VersionId: id.VersionId})
			}
		}
		return nil
	})
	return result, err
}
