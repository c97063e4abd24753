package gateway

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/avidp2p/avidp2p/internal/object"
)

// scope is the file or folder that a reader came in by: a whole object, or what a
// shared link leads to. A reply takes its names, URLs and ETag from here, and not
// from the object, so that it tells nothing of what lies above.
type scope struct {
	// The URL of the top is route and then key, which is a CID or a link's secret.
	route, key string
	// top is its path within the object.
	top string
	// name is what the top is called, if not by its key.
	name string
}

// pathOf returns the way from the top to an object below it.
func (s scope) pathOf(o *object.Object) string {
	return strings.TrimPrefix(strings.TrimPrefix(o.Path, s.top), "/")
}

// titleOf returns the top's name, followed by that way.
func (s scope) titleOf(o *object.Object) string {
	return strings.TrimSuffix(cmp.Or(s.name, s.key)+"/"+s.pathOf(o), "/")
}

func (s scope) etagOf(o *object.Object) string {
	path := s.pathOf(o)
	if path == "" {
		return `"` + s.key + `"`
	}
	hash := sha256.Sum256([]byte(path))
	return fmt.Sprintf(`"%s-%x"`, s.key, hash[:16])
}
