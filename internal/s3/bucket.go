package s3

import (
	"cmp"
	"context"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

func (b *backend) CreateBucket(ctx context.Context, in *sdk.CreateBucketInput, _ []byte) error {
	var created attributes
	if *in.ObjectLockEnabledForBucket {
		if err := b.needsLevel2("object lock"); err != nil {
			return err
		}
		created.bucketFields = withLocking
	}
	return b.catalog.Update(func(txn *catalog.Txn) error {
		if findBucket(txn.View, *in.Bucket) == nil {
			return s3err.GetBucketErr(s3err.ErrBucketAlreadyOwnedByYou, *in.Bucket)
		}
		// Every label of a host name starts and ends with a letter or digit. Buckets that
		// were made without this rule stay usable.
		if name := *in.Bucket; strings.Contains(name, "..") || strings.Contains(name, ".-") || strings.Contains(name, "-.") {
			return s3err.GetBucketErr(s3err.ErrInvalidBucketName, name)
		}
		txn.Put(bucketPrefix+*in.Bucket, created.now().encode(), nil)
		putFirstSettings(ctx, txn, *in.Bucket)
		return nil
	})
}

func (b *backend) HeadBucket(_ context.Context, in *sdk.HeadBucketInput) (*sdk.HeadBucketOutput, error) {
	_, err := b.viewBucket(*in.Bucket)
	return &sdk.HeadBucketOutput{}, err
}

// DeleteBucket first aborts the bucket's uploads, one to a transaction, because
// all of them together might not fit in one.
func (b *backend) DeleteBucket(_ context.Context, bucket string) error {
	for deleted := false; !deleted; {
		err := b.catalog.Update(func(txn *catalog.Txn) error {
			if err := findBucket(txn.View, bucket); err != nil {
				return err
			}
			if object, err := first(txn.View, objectPrefix(bucket)); err != nil {
				return err
			} else if object != nil {
				return s3err.GetBucketErr(s3err.ErrBucketNotEmpty, bucket)
			}
			if version, err := first(txn.View, versionPrefix(bucket)); err != nil {
				return err
			} else if version != nil {
				return s3err.GetBucketErr(s3err.ErrVersionedBucketNotEmpty, bucket)
			}
			upload, err := first(txn.View, uploadPrefix(bucket))
			if deleted = upload == nil; !deleted {
				return deleteUpload(txn, upload.Key)
			}
			txn.Delete(bucketPrefix + bucket)
			txn.Delete(lifecyclePrefix + bucket)
			return cmp.Or(err, deleteSettings(txn, bucket))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *backend) ListBuckets(ctx context.Context, in s3response.ListBucketsInput) (s3response.ListAllMyBucketsResult, error) {
	result := s3response.ListAllMyBucketsResult{Owner: s3response.CanonicalUser{ID: b.gate.owner, DisplayName: b.gate.owner}, Prefix: in.Prefix}
	view, err := b.catalog.View()
	if err != nil {
		return result, err
	}
	buckets := &result.Buckets.Bucket
	for entry, err := range under(view, bucketPrefix+in.Prefix, bucketPrefix+in.ContinuationToken+"\x00") {
		if err != nil {
			return result, err
		}
		if !callerOf(ctx).Reaches(strings.TrimPrefix(entry.Key, bucketPrefix)) {
			continue
		}
		if len(*buckets) == int(in.MaxBuckets) {
			result.ContinuationToken = (*buckets)[len(*buckets)-1].Name
			break
		}
		bucket, err := decode(entry)
		if err != nil {
			return result, err
		}
		*buckets = append(*buckets, s3response.ListAllMyBucketsEntry{
			Name: strings.TrimPrefix(entry.Key, bucketPrefix), CreationDate: bucket.modified(),
		})
	}
	return result, nil
}
