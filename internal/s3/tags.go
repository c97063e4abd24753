package s3

import (
	"context"

	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// parseTags reads the header x-amz-tagging.
func parseTags(text string) (fields, error) {
	tags, err := vgw.ParseObjectTags(text)
	if len(tags) > maxTags {
		return nil, s3err.GetAPIError(s3err.ErrObjectTaggingLimited)
	}
	return toFields(tags), err
}

func (b *backend) GetObjectTagging(_ context.Context, bucket, key, _ string) (map[string]string, error) {
	object, err := b.viewObject(bucket, key)
	return object.Tags.strings(), err
}

func (b *backend) PutObjectTagging(_ context.Context, bucket, key, _ string, tags map[string]string) error {
	return b.catalog.Update(func(txn *catalog.Txn) error {
		object, err := findObject(txn.View, bucket, key)
		if err != nil {
			return err
		}
		object.Tags = toFields(tags)
		txn.Put(objectPrefix(bucket)+key, object.encode(), object.data)
		return nil
	})
}

func (b *backend) DeleteObjectTagging(ctx context.Context, bucket, key, version string) error {
	return b.PutObjectTagging(ctx, bucket, key, version, nil)
}
