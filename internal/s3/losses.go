package s3

import (
	"context"
	"strings"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// ObjectsUnder names up to limit objects and old versions that have data under some pins, as
// BUCKET/KEY. It looks at every key.
func (s *Server) ObjectsUnder(ctx context.Context, pins []avid.PinID, limit int) (map[avid.PinID][]string, error) {
	users, err := s.backend.catalog.Users(ctx, pins)
	objects := map[avid.PinID][]string{}
	for pin, keys := range users {
		for _, key := range keys {
			name, ok := objectName(key)
			if !ok {
				continue
			}
			if limit--; limit >= 0 {
				objects[pin] = append(objects[pin], name)
			}
		}
	}
	return objects, err
}

// objectName returns false for a key of the catalog that is no object's and no version's.
func objectName(key string) (string, bool) {
	name, version, _ := strings.Cut(key[min(1, len(key)):], "\x00")
	bucket, _, _ := strings.Cut(name, "/")
	if strings.HasPrefix(key, versionPrefix(bucket)) {
		return name + " (version " + version + ")", true
	}
	return name, strings.HasPrefix(key, objectPrefix(bucket))
}

// describeEntry names an entry that has data, for a message.
func describeEntry(key string) string {
	if name, ok := objectName(key); ok {
		return name
	} else if strings.HasPrefix(key, catalog.KeptKey) {
		return "an entry that `avidp2p s3 recover` has set aside"
	}
	return "a part of an unfinished multipart upload"
}
