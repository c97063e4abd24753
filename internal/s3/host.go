package s3

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/signature"
)

// A client names the bucket either in the path or in the host name, and the
// request does not say which. Only the Host header counts here: the signature
// covers it, and does not cover X-Forwarded-Host.

// host is what a request's Host header says.
type host struct {
	name string
	// bucket is set if name is BUCKET.DOMAIN.
	bucket string
	// foreign means that the settings do not explain name. It may be a proxy's, or
	// hold a bucket.
	foreign bool
	// resource is the path as it was sent, behind the bucket if that is in the name.
	resource string
}

type hostKey struct{}

func hostOf(c fiber.Ctx) host {
	h, _ := c.RequestCtx().UserValue(hostKey{}).(host)
	return h
}

// hostNames knows the endpoint's own names, and what signed requests have shown
// about others. What it learns only ever leads to a refusal.
type hostNames struct {
	domains []string
	own     []string // includes domains

	mu sync.Mutex
	// proxies have served a bucket in the path. withBucket have been used as if
	// they were a bucket. Both hold the latest maxHostNames.
	proxies, withBucket []string
}

func newHostNames(domains, others []string) *hostNames {
	n := new(hostNames)
	for _, domain := range domains {
		n.domains = append(n.domains, plainHost(domain))
	}
	// Of two domains that fit a name, the longer one is meant.
	slices.SortFunc(n.domains, func(a, b string) int { return len(b) - len(a) })
	for _, name := range slices.Concat(domains, others, []string{"localhost"}) {
		n.own = append(n.own, plainHost(name))
	}
	return n
}

// plainHost drops the port, a final dot and the case, none of which changes a name.
func plainHost(header string) string {
	if name, _, err := net.SplitHostPort(header); err == nil {
		header = name
	}
	return strings.ToLower(strings.TrimRight(strings.Trim(header, "[]"), "."))
}

func (n *hostNames) isOwn(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil || slices.Contains(n.own, name)
}

func (n *hostNames) parse(header string) host {
	name := plainHost(header)
	if n.isOwn(name) {
		return host{name: name}
	}
	for _, domain := range n.domains {
		if bucket, ok := strings.CutSuffix(name, "."+domain); ok && bucket != "" {
			if n.endsInEndpoint(bucket, domain) {
				break
			}
			return host{name: name, bucket: bucket}
		}
	}
	return host{name: name, foreign: true}
}

// endsInEndpoint reports whether the end of what looks like a bucket may belong to
// the endpoint's name. "s3" is too short for a bucket, and is what people call a proxy.
func (n *hostNames) endsInEndpoint(bucket, domain string) bool {
	for more := true; more; _, bucket, more = strings.Cut(bucket, ".") {
		if bucket == "s3" || n.isOwn(bucket+"."+domain) {
			return true
		}
	}
	return false
}

// intoPath moves a bucket from the host name to the path, where the router and
// versitygw look for it.
func (n *hostNames) intoPath(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(request *fasthttp.RequestCtx) {
		h := n.parse(string(request.Request.Header.Host()))
		if h.resource = string(request.URI().PathOriginal()); h.bucket != "" {
			h.resource = "/" + h.bucket + h.resource
			request.URI().SetPath(h.resource)
		}
		request.SetUserValue(hostKey{}, h)
		next(request)
	}
}

// remember adds name to one of n's lists, and reports whether it is new there.
func (n *hostNames) remember(list *[]string, name string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.Contains(*list, name) {
		return false
	}
	*list = append((*list)[max(0, len(*list)+1-maxHostNames):], name)
	return true
}

// holdsBucket reports whether a foreign name shows that it starts with a bucket,
// whether or not that bucket exists.
func (n *hostNames) holdsBucket(name string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.Contains(n.withBucket, name) {
		return true
	}
	for _, bucket := range bucketsIn(name) {
		rest := strings.TrimPrefix(name[len(bucket):], ".")
		if rest != "" && (n.isOwn(rest) || slices.Contains(n.proxies, rest) || strings.HasPrefix(rest, "s3.") || strings.HasPrefix(rest, "s3-")) {
			return true
		}
	}
	return false
}

// bucketsIn returns the buckets that a host name could start with. A name with
// dots could also be a bucket as a whole, as it is behind a CNAME.
func bucketsIn(name string) (buckets []string) {
	for end := range min(len(name), maxBucketBytes) + 1 {
		whole := end == len(name)
		if (whole && strings.Contains(name, ".") || !whole && name[end] == '.') && utils.IsValidBucketName(name[:end]) {
			buckets = append(buckets, name[:end])
		}
	}
	return buckets
}

// needsBucket reports whether a call on the path "/" makes sense only with a
// bucket in the host name. It leaves out HEAD and the first version of listing,
// which some clients also send to the endpoint itself.
func needsBucket(c fiber.Ctx) bool {
	query := c.Request().URI().QueryArgs()
	return query.Has("list-type") || query.Has("location") ||
		slices.Contains([]string{http.MethodPut, http.MethodPost, http.MethodDelete}, c.Method())
}

// needsKey reports whether an SDK has labelled a call as one on an object.
func needsKey(c fiber.Ctx) bool {
	call := c.Query("x-id")
	return strings.HasSuffix(call, "Object") || strings.HasSuffix(call, "MultipartUpload") || strings.HasPrefix(call, "UploadPart")
}

// teaches reports whether what a request shows about its host name is remembered. That
// can get the name refused, so no stranger and no key that only reads may bring it about.
func teaches(signer signature.Signer, who *caller) bool {
	return signer.CoversHost && who.Right > access.Read
}

// checkForeignHost refuses a request whose foreign host name may hold the bucket.
// Reading its path as BUCKET/KEY would then overwrite, delete or serve another
// bucket's object. Any other name is taken for a proxy's.
func (s *Server) checkForeignHost(c fiber.Ctx, name string, on target, learn bool) error {
	refuse := func() error {
		if learn {
			s.hosts.remember(&s.hosts.withBucket, name)
		}
		return errForeignHost(name)
	}
	inPath := c.Params("bucket")
	if inPath == "" && needsBucket(c) || on == onBucket && needsKey(c) {
		return refuse()
	}
	if s.hosts.holdsBucket(name) {
		return errForeignHost(name)
	}
	// Only this gateway makes buckets, so it need not ask the swarm for them.
	view, err := s.backend.catalog.Peek()
	if err != nil {
		return err
	}
	// A proxy may be called after a bucket. A request that comes to that bucket by
	// either reading, or says that it wants none, is still served, until another
	// shows a client that means the name as the bucket: its keys may start with that name too.
	listsBuckets := inPath == "" && c.Query("x-id") == "ListBuckets"
	for _, bucket := range bucketsIn(name) {
		if bucket != inPath && !listsBuckets && findBucket(view, bucket) == nil {
			return refuse()
		}
	}
	if learn && s.hosts.remember(&s.hosts.proxies, name) {
		s.backend.log.Info("taking an S3 host name for a proxy's; add it to s3_domains if it is", "host", name)
	}
	return nil
}

// refuseUnrouted answers a request that names no call. To a client with the bucket in a
// foreign host name it may be a good one, such as for the key "My Cat.jpg", and that must
// be remembered. Only a signed request counts, so that a stranger has no name refused.
func (s *Server) refuseUnrouted(c fiber.Ctx, body *rawBody, why error) error {
	h := hostOf(c)
	if !h.foreign {
		return why
	}
	if path, err := url.PathUnescape(string(c.Request().URI().PathOriginal())); err == nil {
		c.Path(path)
	}
	length := c.Request().Header.ContentLength()
	signer, err := s.authenticate(c, body, length > 0 || length == chunked) // so that no body is read
	if err != nil || signer.ID == "" {
		return why
	}
	who, err := s.backend.gate.admit(c, signer)
	if err != nil {
		return why
	}
	return cmp.Or(s.checkForeignHost(c, h.name, onObject, teaches(signer, who)), why)
}

func errForeignHost(name string) error {
	return invalidRequest("the host name %.253s may hold a bucket, but is not under s3_domains: add the endpoint's own name, "+
		"without any bucket, to s3_domains in the gateway's config.toml, or make the client use path style", name)
}

// objectURL returns the URL of a key in the request's bucket.
func objectURL(c fiber.Ctx, key string) string {
	u := url.URL{Scheme: "http", Host: string(c.Request().Header.Host()), Path: "/" + key}
	if hostOf(c).bucket == "" {
		u.Path = "/" + c.Params("bucket") + u.Path
	}
	if overTLS(c.RequestCtx().Conn()) || c.Get(fiber.HeaderXForwardedProto) == "https" {
		u.Scheme = "https"
	}
	return u.String()
}

// locatedByHost corrects the URL of a completed upload, to which versitygw always
// adds the bucket.
func locatedByHost(complete controllers.Controller) controllers.Controller {
	return func(c fiber.Ctx) (*controllers.Response, error) {
		response, err := complete(c)
		if err == nil {
			if result, ok := response.Data.(s3response.CompleteMultipartUploadResult); ok && result.Location != nil {
				*result.Location = objectURL(c, keyOf(c))
			}
		}
		return response, err
	}
}
