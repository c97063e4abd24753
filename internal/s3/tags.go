package s3

import (
	"context"
	"slices"
	"strings"

	"github.com/gofiber/fiber/v3"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"
)

// parseTags reads the header x-amz-tagging.
func parseTags(text string) (fields, error) {
	tags, err := vgw.ParseObjectTags(text)
	if len(tags) > maxTags {
		return nil, s3err.GetAPIError(s3err.ErrObjectTaggingLimited)
	}
	return toFields(tags), err
}

// sortedTags orders an answer's tags by their keys. versitygw takes them from a map.
func sortedTags(next controllers.Controller) controllers.Controller {
	return func(c fiber.Ctx) (*controllers.Response, error) {
		response, err := next(c)
		if out, ok := response.Data.(s3response.Tagging); ok {
			slices.SortFunc(out.TagSet.Tags, func(a, b s3response.Tag) int { return strings.Compare(a.Key, b.Key) })
		}
		return response, err
	}
}

// announceTagged leaves out the id that a request has given, which versitygw repeats by itself.
func (f found) announceTagged(ctx context.Context, id string) error {
	f.versioned = f.versioned && (id == "" || f.Marker)
	return f.announce(requestOf(ctx), id)
}

func (b *backend) GetObjectTagging(ctx context.Context, bucket, key, id string) (map[string]string, error) {
	f, err := b.viewVersion(bucket, key, id)
	if err != nil {
		return nil, err
	}
	return f.Tags.strings(), f.announceTagged(ctx, id)
}

func (b *backend) PutObjectTagging(ctx context.Context, bucket, key, id string, tags map[string]string) error {
	f, err := b.amend(bucket, key, id, func(_ *history, v *version) error {
		v.Tags = toFields(tags)
		return nil
	})
	if err != nil {
		return err
	}
	return f.announceTagged(ctx, id)
}

func (b *backend) DeleteObjectTagging(ctx context.Context, bucket, key, version string) error {
	return b.PutObjectTagging(ctx, bucket, key, version, nil)
}
