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
// main access keys. They have no socket, and get requests from serverFor. One is nil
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
func (s *Server) Formers() (servers []*Server) {
	formers := s.formers.all()
	for _, key := range slices.Sorted(maps.Keys(formers)) {
		if formers[key] != nil {
			servers = append(servers, formers[key])
		}
	}
	return servers
}

func (f *formers) all() map[string]*Server {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.servers)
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

func accessKeyOf(c fiber.Ctx) string {
	for _, text := range [][]byte{c.Request().Header.Peek(fiber.HeaderAuthorization), c.Request().URI().QueryString()} {
		if match := namedKey.FindSubmatch(text); match != nil {
			return string(match[1])
		}
	}
	return ""
}

// serverFor returns the server of the archive that has a request's access key. A public read or a
// form names none, and goes by its bucket. The result is nil if that archive may be one that is not
// loaded yet. This only chooses a server, which then checks the signature.
func (s *Server) serverFor(c fiber.Ctx) *Server {
	formers := s.formers.all()
	if len(formers) == 0 {
		return s
	}
	id := accessKeyOf(c)
	if other, ok := formers[id]; ok {
		return other
	}
	entry := accessKeyPrefix + id
	if id == "" {
		entry = bucketPrefix + c.Params("bucket")
	}
	if id == s.backend.gate.owner {
		return s
	} else if has, err := s.has(entry); has || err != nil {
		return s
	}
	chosen := s
	for _, key := range slices.Sorted(maps.Keys(formers)) {
		if other := formers[key]; other == nil {
			chosen = nil
		} else if has, _ := other.has(entry); has {
			return other
		}
	}
	return chosen
}

func (s *Server) has(key string) (bool, error) {
	view, err := s.backend.catalog.Peek()
	if err != nil {
		return false, err
	}
	entry, err := view.Get(key)
	return entry != nil, err
}

// dispatch passes a request to the server of its archive.
func (s *Server) dispatch(c fiber.Ctx) error {
	if server := s.serverFor(c); server != nil {
		return server.handle(c)
	}
	c.Response().SetConnectionClose() // the body stays unread
	return s.respond(c, nil, fault.Unavailable.Errorf("the buckets of this node's former keys are not loaded yet; if that lasts, see the daemon's log"))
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
