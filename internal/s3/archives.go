package s3

import (
	"maps"
	"regexp"
	"slices"
	"sync"

	"github.com/gofiber/fiber/v3"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// formers holds the servers of the archives that a node had before it imported keys, by their
// main access keys. They have no socket, and get the requests that name those keys. One is nil
// until it is known whether that archive has buckets.
type formers struct {
	mu      sync.Mutex
	servers map[string]*Server
}

// ExpectFormer makes requests with an access key wait for SetFormer.
func (s *Server) ExpectFormer(accessKey string) { s.formers.set(accessKey, nil) }

// SetFormer hands the requests with an access key to another server, which must not Serve, and
// which the caller closes after this one. Nil means that the key has no buckets.
func (s *Server) SetFormer(accessKey string, other *Server) {
	if other == nil {
		s.formers.mu.Lock()
		defer s.formers.mu.Unlock()
		delete(s.formers.servers, accessKey)
		return
	}
	other.requests, other.metrics, other.backend.heartbeats = s.requests, s.metrics, s.backend.heartbeats
	s.formers.set(accessKey, other)
}

// Formers returns the servers that SetFormer has added.
func (s *Server) Formers() []*Server {
	s.formers.mu.Lock()
	defer s.formers.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(s.formers.servers)), func(other *Server) bool { return other == nil })
}

func (f *formers) set(accessKey string, server *Server) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.servers == nil {
		f.servers = map[string]*Server{}
	}
	f.servers[accessKey] = server
}

// namedKey finds the access key in a header or a query, for either version of the signature.
var namedKey = regexp.MustCompile(`(?:Credential=|AWSAccessKeyId=|^AWS )(\w+)`)

// of only chooses a server. That server checks the signature.
func (f *formers) of(c fiber.Ctx) (_ *Server, isFormer bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.servers) == 0 {
		return nil, false
	}
	for _, text := range [][]byte{c.Request().Header.Peek(fiber.HeaderAuthorization), c.Request().URI().QueryString()} {
		if match := namedKey.FindSubmatch(text); match != nil {
			server, ok := f.servers[string(match[1])]
			return server, ok
		}
	}
	return nil, false
}

// dispatch passes a request to the server of the archive whose key it names.
func (s *Server) dispatch(c fiber.Ctx) error {
	switch other, isFormer := s.formers.of(c); {
	case !isFormer:
		return s.handle(c)
	case other != nil:
		return other.handle(c)
	}
	c.Response().SetConnectionClose() // the body stays unread
	return s.respond(c, nil, fault.Unavailable.Errorf("the buckets of this former key are not loaded yet; if that lasts, see the daemon's log"))
}

// HasBuckets reports whether there is a bucket. It fails until the catalog is loaded.
func (s *Server) HasBuckets() (bool, error) {
	view, err := s.backend.catalog.View()
	if err != nil {
		return false, err
	}
	for _, err := range under(view, bucketPrefix, bucketPrefix) {
		return err == nil, err
	}
	return false, nil
}
