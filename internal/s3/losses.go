package s3

import (
	"context"
	"strings"

	"github.com/avidp2p/avidp2p/avid"
)

// ObjectsUnder names up to limit objects and old versions that have data under some pins, as
// BUCKET/KEY. It looks at every key.
func (s *Server) ObjectsUnder(ctx context.Context, pins []avid.PinID, limit int) (map[avid.PinID][]string, error) {
	users, err := s.backend.catalog.Users(ctx, pins)
	objects := map[avid.PinID][]string{}
	for pin, keys := range users {
		for _, key := range keys {
			name, version, _ := strings.Cut(key[1:], "\x00")
			bucket, _, _ := strings.Cut(name, "/")
			if strings.HasPrefix(key, versionPrefix(bucket)) {
				name += " (version " + version + ")"
			} else if !strings.HasPrefix(key, objectPrefix(bucket)) {
				continue
			}
			if limit--; limit >= 0 {
				objects[pin] = append(objects[pin], name)
			}
		}
	}
	return objects, err
}
